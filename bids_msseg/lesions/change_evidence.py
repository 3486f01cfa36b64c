"""The probability that one session has lesion which another lacks, from two opinions.

The change network reads the pair of images. Each session was also segmented alone, and so says that only this one has
lesion with probability p_own (1 - p_other). The two err in different ways: the network on artefacts that come and go,
the segmentations on lesions that they hardly see. So their log odds are added:

    change = sigmoid(logit(support) + logit(segmented))

A candidate's support is as in `calibration.py`. Neither opinion is taken as surer than `SUREST`, so neither makes a
change alone. Where they disagree, the candidate is a possible change, and nothing is taken from any mask.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import ndimage
from scipy.special import expit, logit

from bids_msseg.lesions.calibration import LEAST_REAL, Slices, find_candidates
from bids_msseg.lesions.description import is_counted, lesion_voxels

SUREST = 1 - LEAST_REAL


class Gain(NamedTuple):
    """Within the outline of each change that is counted, and of each that is only possible, its probability."""

    counted: Slices
    possible: Slices


def weigh_changes(log_odds: Slices, own: Slices, other: Slices, affine: Float[np.ndarray, "4 4"]) -> Gain:
    """`log_odds` are the network's, and minus infinity where the sessions cannot be compared.

    `own` and `other` are the sessions' probabilities of lesion.
    """
    segmented = own * (1 - other) * np.isfinite(log_odds)
    found = find_candidates(log_odds, 0.0, np.linalg.norm(affine[:3, :3], axis=0))
    gain, order = Gain(*np.zeros((2, *own.shape), np.float32)), np.argsort(found.owner, kind="stable")
    outlines = np.split(found.voxels[order], np.cumsum(np.bincount(found.owner, minlength=1)))[1:-1]
    for flat, support in zip(outlines, found.support[1:], strict=True):
        chance, voxels = _both(support, segmented.flat[flat].max()), np.transpose(np.unravel_index(flat, own.shape))
        if chance > LEAST_REAL and is_counted(voxels, affine):
            (gain.counted if chance > 0.5 else gain.possible).flat[flat] = chance
    for voxels in _only_segmented(segmented, other):
        if not gain.counted[at := tuple(voxels.T)].any():
            gain.possible[at] = np.maximum(gain.possible[at], _both(0, segmented[at].max()))
    return gain


def _both(support: float, segmented: float) -> float:
    return float(expit(logit(np.clip([support, segmented], 1 - SUREST, SUREST)).sum()).round(6))


def _only_segmented(segmented: Slices, other: Slices) -> list[Int[np.ndarray, "n 3"]]:
    """Two outlines of one lesion differ by a voxel, which is no change."""
    return lesion_voxels((segmented > 0.5) & ~ndimage.maximum_filter(other > 0.5, 3))
