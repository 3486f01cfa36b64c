"""The input of the lesion U-Net: a scan's intensities as z-scores, beside what is normal at each place.

    z = (log I - log I_white) / spread        spread^2 = sd_white^2 + ((log I_gray - log I_white) / 2)^2

So the spread is the standard deviation of an even mix of the scan's own white and gray matter, in logs. Raising the
intensities to a power multiplies the top and the bottom of z alike, and changes nothing.

Two more images say what is normal at a voxel: the same place in the other hemisphere, and `normal_template.py`.

Lesions can be symmetric too, so a bright mirror image makes one less likely, but does not rule it out. A faint pair may
be only possible lesions, or be missed.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from bids_msseg.images.intensities import SD_PER_MAD
from bids_msseg.lesions.network_input import ANATOMY, INPUT_CONTRASTS, NetworkInput
from bids_msseg.lesions.normal_template import Places, Template, look_up, pattern_strength
from bids_msseg.threads import together

Contrasts = Float[np.ndarray, "3 slice x y"]

LESION_CHANNELS = 5 * len(INPUT_CONTRASTS) + len(ANATOMY) + 2
# Only CSF lies further from white matter, and there the logs are mostly noise.
LARGEST_Z = 12.0
# A voxel belongs to a tissue if the fitted atlas is this sure of it. The atlas is never as sure of the thin cortex.
SURE_WHITE, SURE_GRAY = 0.9, 0.7


class Levels(NamedTuple):
    """For each contrast, in logs: white matter's median, gray matter's less that, and white matter's robust SD."""

    white: Float[np.ndarray, "3"]
    gray: Float[np.ndarray, "3"]
    white_sd: Float[np.ndarray, "3"]

    @property
    def spread(self) -> Float[np.ndarray, "3"]:
        return np.maximum(np.hypot(self.white_sd, self.gray / 2), 1e-3).astype(np.float32)


class LesionInput(NamedTuple):
    """A box of voxels as in `NetworkInput`, but with the channels first.

    scores: the z-score in each contrast, and NaN where it is missing. mirrored: the same in the other hemisphere.
    normal: the z-score that the template expects. gray: that of gray matter.
    """

    scores: Contrasts
    mirrored: Contrasts
    normal: Contrasts
    anatomy: Float[np.ndarray, "8 slice x y"]
    sampled: Float[np.ndarray, "slice x y"]
    gray: Float[np.ndarray, "3"]
    thickness_mm: float

    def boxes(self, change: Callable[[np.ndarray], np.ndarray]) -> "LesionInput":
        """With one change, such as a crop, made to the last three axes of every array of voxels."""
        return LesionInput._make([*map(change, self[:5]), self.gray, self.thickness_mm])


def tissue_levels(network_input: NetworkInput) -> Levels:
    """Medians within the fitted atlas's tissues. Unlike the fitted Gaussians, they follow a power exactly."""
    white, gray = (_sure_of(network_input, *each) for each in (("white", SURE_WHITE), ("cortex", SURE_GRAY)))
    levels = np.zeros((3, len(INPUT_CONTRASTS)), np.float32)
    for contrast, image in enumerate(np.moveaxis(network_input.images, -1, 0)):
        in_white, in_gray = (np.log(each[each > 0], dtype=np.float32) for each in (image[white], image[gray]))
        if in_white.size and in_gray.size:
            centre = np.median(in_white)
            levels[:, contrast] = centre, np.median(in_gray) - centre, SD_PER_MAD * np.median(np.abs(in_white - centre))
    return Levels(*levels)


def _sure_of(network_input: NetworkInput, tissue: str, least: float) -> np.ndarray:
    return (network_input.anatomy[..., ANATOMY.index(tissue)] > least) & (network_input.sampled < 0.5)


def z_scores(images: Float[np.ndarray, "3 ..."], levels: Levels) -> Float[np.ndarray, "3 ..."]:
    """NaN where an image is missing."""
    scores = np.full(images.shape, np.nan, np.float32)
    for score, image, white, spread in zip(scores, images, levels.white, levels.spread, strict=True):
        if (shown := image > 0).any():
            np.log(image, out=score, where=shown, dtype=np.float32)
            score -= white
            score /= spread
    return scores


def pattern_strengths(
    network_input: NetworkInput, levels: Levels, places: Places, template: Template
) -> Float[np.ndarray, "3"]:
    """How strongly each contrast shows the template's pattern."""
    white = _sure_of(network_input, "white", SURE_WHITE)
    pairs = zip(z_scores(network_input.images[white].T, levels), look_up(template, places[white]), strict=True)
    return np.array([pattern_strength(*pair) for pair in pairs], np.float32)


def lesion_input_of(
    network_input: NetworkInput, mirrored: Float[np.ndarray, "slice x y 3"], places: Places, template: Template
) -> LesionInput:
    """`mirrored` are the images in the other hemisphere, and `places` the voxels' places in standard space."""
    levels, normal = together(partial(tissue_levels, network_input), partial(look_up, template, places))
    scores, other_side, strengths = together(
        *(partial(z_scores, np.moveaxis(images, -1, 0), levels) for images in (network_input.images, mirrored)),
        partial(pattern_strengths, network_input, levels, places, template),
    )
    normal *= strengths[:, None, None, None]
    return LesionInput(
        scores,
        other_side,
        normal,
        np.moveaxis(network_input.anatomy, -1, 0),
        network_input.sampled,
        levels.gray / levels.spread,
        network_input.thickness_mm,
    )


def lesion_channels(lesion_input: LesionInput) -> Float[np.ndarray, "slice x y channel"]:
    """The array that the U-Net reads. Its channels are, in order:

    each contrast's z-score, the z-score that the atlas's gray matter would give there, and whether it is present
    the anatomy, the sampler's probability, and half the log of the slice thickness
    each contrast's z-score in the other hemisphere, and in the template
    """
    scores, mirrored, normal, anatomy, sampled, gray, thickness_mm = lesion_input
    shown, count = ~np.isnan(scores), len(INPUT_CONTRASTS)
    gray_prior = np.add(anatomy[ANATOMY.index("cortex")], anatomy[ANATOMY.index("nuclei")], dtype=np.float32)
    result = np.zeros((LESION_CHANNELS, *sampled.shape), np.float32)
    own, expected, present, fitted, hint, thickness, other, usual = np.split(
        result, np.cumsum([count, count, count, len(ANATOMY), 1, 1, count])
    )
    for contrast in np.flatnonzero(shown.any(axis=(1, 2, 3))):
        here = shown[contrast]
        np.copyto(own[contrast], compressed(scores[contrast]), where=here)
        np.copyto(expected[contrast], compressed(gray_prior * np.float32(gray[contrast])), where=here)
        np.copyto(other[contrast], compressed(mirrored[contrast]), where=here & ~np.isnan(mirrored[contrast]))
        np.copyto(usual[contrast], compressed(normal[contrast]), where=here)
    present[:], fitted[:], hint[:], thickness[:] = shown, anatomy, sampled, np.log(thickness_mm) / 2
    return np.moveaxis(result, 0, -1)


def compressed(scores: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    """Linear within the range of tissue, and flat towards that of CSF."""
    clipped = np.clip(scores, -LARGEST_Z, LARGEST_Z)
    return clipped / (1.5 + np.abs(clipped) / 6)
