"""The input of the U-Net that finds changes in lesions: one session, and how it differs from another.

Both sessions' intensities are the z-scores of `lesion_input.py`, on the first one's scale, so no contrast curve of
either matters. `longitudinal/pairing.py` has made the images alike in place, sharpness, contrast and bias field. The
network is not told what either session's own segmentation found, so that it is a second opinion.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from bids_msseg.images.intensities import SD_PER_MAD
from bids_msseg.lesions.lesion_input import Levels, compressed, z_scores
from bids_msseg.lesions.network_input import ANATOMY, INPUT_CONTRASTS, NetworkInput

Images = Float[np.ndarray, "slice x y 3"]

PAIR_CHANNELS = 6 * len(INPUT_CONTRASTS) + len(ANATOMY) + 1
# These bring the channels to the size of the others. Trained weights depend on them.
DIFFERENCE_SCALE, NOISE_SCALE = 1.5, 3.0
# The Gaussian blur that shows a small lesion best.
LESION_SD_MM = 1.5
# Stored with the weights. A network without it is of release 0.2.0, and reads the channels of `uncalibrated.py`.
READS_Z_SCORES = {"reads_z_scores": np.array(True)}


class PairInput(NamedTuple):
    """`other` has the other session's images on the grid of `own`. Both are zero wherever either is missing.

    levels: those of `own`. noise: for each contrast, the robust SD of the difference in tissue.
    """

    own: NetworkInput
    other: Images
    levels: Levels
    noise: Float[np.ndarray, "3"]

    def window(self, where: tuple) -> "PairInput":
        return self._replace(own=self.own.window(where), other=self.other[where])


def pair_input_of(own: NetworkInput, other: Images, levels: Levels) -> PairInput:
    pair = PairInput(own, other, levels, np.zeros(len(INPUT_CONTRASTS), np.float32))
    few = pair.window(np.s_[:, ::2, ::2])
    tissue = sum(few.own.anatomy[..., ANATOMY.index(name)] for name in ("white", "cortex", "nuclei")) > 0.5
    for contrast, difference in enumerate(np.subtract(*_scores(few))):
        if (chosen := tissue & (few.other[..., contrast] > 0)).any():
            pair.noise[contrast] = SD_PER_MAD * np.median(np.abs(difference[chosen]))
    return pair


def prominence(pair: PairInput, contrast: int, spacing: Float[np.ndarray, "3"]) -> Float[np.ndarray, "slice x y"]:
    """How much more this session looks like lesion, in robust SDs of that difference across the white matter."""
    levels = Levels._make(each[[contrast]] for each in pair.levels)
    own, other = (compressed(z_scores(each[None, ..., contrast], levels)[0]) for each in (pair.own.images, pair.other))
    sign = -1 if INPUT_CONTRASTS[contrast] == "T1w" else 1
    difference = ndimage.gaussian_filter(sign * np.nan_to_num(own - other), LESION_SD_MM / spacing)
    white = difference[(pair.own.anatomy[..., ANATOMY.index("white")] > 0.5) & (pair.other[..., contrast] > 0)]
    return difference / max(SD_PER_MAD * np.median(np.abs(white)) if white.size else 0, 1e-3)


def _scores(pair: PairInput) -> list[Float[np.ndarray, "3 slice x y"]]:
    images = (np.moveaxis(each, -1, 0) for each in (pair.own.images, pair.other))
    return [np.nan_to_num(compressed(z_scores(each, pair.levels)), copy=False) for each in images]


def pair_channels(pair: PairInput) -> Float[np.ndarray, "slice x y channel"]:
    """The array that the U-Net reads. Its channels are, in order:

    for each contrast: this session's z-score, the other's, their difference and its noise
    for each contrast: the z-score that the atlas's gray matter would give there, and whether both sessions have it
    the anatomy, and half the log of the slice thickness
    """
    (own, other), anatomy = _scores(pair), np.moveaxis(pair.own.anatomy, -1, 0).astype(np.float32)
    shown = np.moveaxis(pair.other, -1, 0) > 0
    gray_prior = anatomy[ANATOMY.index("cortex")] + anatomy[ANATOMY.index("nuclei")]
    gray, noise = (each[:, None, None, None] for each in (pair.levels.gray / pair.levels.spread, pair.noise))
    thickness = np.full((1, *gray_prior.shape), np.log(pair.own.thickness_mm) / 2)
    differences = DIFFERENCE_SCALE * (own - other), NOISE_SCALE * noise * shown
    parts = own, other, *differences, compressed(gray * gray_prior) * shown, shown, anatomy, thickness
    return np.moveaxis(np.concatenate(parts, dtype=np.float32), 0, -1)
