"""What both U-Nets start from: a scan's images, beside what the paper's model has fitted to them.

`segmentation/network_input.py` fills in a `NetworkInput` from a fitted scan. `lesion_input.py` and `change_input.py`
make the networks' channels from it. The `channels` here, in units of the distance from white matter to CSF, are those
of the networks that release 0.2.0 trained.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

INPUT_CONTRASTS = ("T1w", "FLAIR", "T2w")
# The fitted atlas's probabilities of these, then its lesion prior, then a voxel's place in it.
PRIOR_CHANNELS = ("white", "cortex", "nuclei", "ventricle")
ANATOMY = (*PRIOR_CHANNELS, "lesion", "x", "y", "z")
CHANNELS = 3 * len(INPUT_CONTRASTS) + len(ANATOMY) + 2
# However alike CSF and white matter look, their distance is taken as at least this share of white matter.
LEAST_CSF_DISTANCE = 0.4


class NetworkInput(NamedTuple):
    """A box of voxels that are about 1 mm wide within a slice. The slices run along the first axis.

    images: of `INPUT_CONTRASTS`, bias-corrected, as multiples of white matter's intensity, and zero where missing.
    anatomy: the channels that `ANATOMY` names.
    sampled: the probability of lesion from the paper's sampler.
    gray, csf: their intensities in each contrast, on the scale of the images.
    """

    images: Float[np.ndarray, "slice x y 3"]
    anatomy: Float[np.ndarray, "slice x y 8"]
    sampled: Float[np.ndarray, "slice x y"]
    gray: Float[np.ndarray, "3"]
    csf: Float[np.ndarray, "3"]
    thickness_mm: float

    @property
    def filled(self) -> Bool[np.ndarray, "slice x y"]:
        """Where anything differs from empty space."""
        return self.images.any(axis=-1) | self.anatomy.any(axis=-1) | (self.sampled > 0)

    def window(self, where: tuple) -> "NetworkInput":
        """A part of the box."""
        return self._replace(images=self.images[where], anatomy=self.anatomy[where], sampled=self.sampled[where])


def units(network_input: NetworkInput) -> Float[np.ndarray, "3"]:
    """Each contrast's unit of intensity: a third of the distance from white matter to CSF, which protocols change
    least.
    """
    return (np.maximum(np.abs(network_input.csf - 1), LEAST_CSF_DISTANCE) / 3).astype(np.float32)


def channels(network_input: NetworkInput) -> Float[np.ndarray, "slice x y channel"]:
    """The array that the U-Net reads. Its channels are, in order:

    each contrast's intensity, in its unit and counted from white matter
    the intensity that the atlas's gray matter would give there, in each contrast
    whether each contrast is present
    the anatomy, the sampler's probability, and half the log of the slice thickness
    """
    unit, shown = units(network_input), network_input.images > 0
    anatomy, count = network_input.anatomy.astype(np.float32), len(INPUT_CONTRASTS)
    gray_prior = (anatomy[..., ANATOMY.index("cortex")] + anatomy[..., ANATOMY.index("nuclei")])[..., None]
    result = np.empty((*network_input.sampled.shape, CHANNELS), np.float32)
    result[..., :count] = np.clip((network_input.images - np.float32(1)) / unit, -5, 5) * shown
    result[..., count : 2 * count] = gray_prior * ((network_input.gray - 1) / unit).astype(np.float32) * shown
    result[..., 2 * count : 3 * count] = shown
    result[..., 3 * count : -2] = anatomy
    result[..., -2] = network_input.sampled
    result[..., -1] = np.log(network_input.thickness_mm) / 2
    return result
