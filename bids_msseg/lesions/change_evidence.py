"""The probability that one session has lesion which another lacks, from two opinions.

The change network reads the pair of images. Each session was also segmented alone, and so says that only this one has
lesion with probability p_own (1 - p_other). The two err in different ways: the network on artefacts that come and go,
the segmentations on lesions that they hardly see. So their log odds are added:

    change = sigmoid(min(logit(support), prominence / 4) + logit(segmented))

A candidate's support is as in `calibration.py`. Neither opinion is taken at its word. The network learned from
simulated artefacts, so it is believed only as far as the change stands out from this pair's own differences: that is
its prominence, in standard deviations. The segmentations miss faint lesions and find false ones, so they are never
surer than `SUREST`. Where the two disagree, the candidate is a possible change, and nothing is taken from any mask.

So the segmentations alone never make a change, and against them the images do only at a prominence of about 9 or more.
The probability ranks changes. It is not calibrated, for want of patients with labelled changes.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import ndimage
from scipy.special import expit, logit

from bids_msseg.lesions.calibration import LEAST_REAL, Slices, find_candidates
from bids_msseg.lesions.description import grouped, is_counted, lesion_voxels

SUREST, PROMINENCE_PER_LOG_ODDS = 0.9, 4.0
# A candidate that is less likely than this is dropped.
LEAST_POSSIBLE = 0.05


class Gain(NamedTuple):
    """Within the outline of each change that is counted, and of each that is only possible, its probability."""

    counted: Slices
    possible: Slices


def weigh_changes(
    log_odds: Slices, prominence: Slices, own: Slices, other: Slices, affine: Float[np.ndarray, "4 4"]
) -> Gain:
    """`log_odds` are the network's, and minus infinity where the sessions cannot be compared.

    `own` and `other` are the sessions' probabilities of lesion.
    """
    segmented = own * (1 - other) * np.isfinite(log_odds)
    found = find_candidates(log_odds, 0.0, np.linalg.norm(affine[:3, :3], axis=0))
    gain = Gain(*np.zeros((2, *own.shape), np.float32))
    for flat, support in zip(grouped(found.voxels, found.owner)[1:], found.support[1:], strict=True):
        images = min(logit(max(support, LEAST_REAL)), prominence.flat[flat].max() / PROMINENCE_PER_LOG_ODDS)
        chance = _both(images, segmented.flat[flat].max())
        if chance > LEAST_POSSIBLE and is_counted(np.transpose(np.unravel_index(flat, own.shape)), affine):
            (gain.counted if chance > 0.5 else gain.possible).flat[flat] = chance
    for voxels in _only_segmented(segmented, other):
        if not gain.counted[at := tuple(voxels.T)].any():
            gain.possible[at] = np.maximum(gain.possible[at], _both(logit(LEAST_REAL), segmented[at].max()))
    return gain


def _both(images: float, segmented: float) -> float:
    return float(expit(images + logit(np.clip(segmented, 1 - SUREST, SUREST))))


def _only_segmented(segmented: Slices, other: Slices) -> list[Int[np.ndarray, "n 3"]]:
    """Two outlines of one lesion differ by a voxel, which is no change."""
    return lesion_voxels((segmented > 0.5) & ~ndimage.maximum_filter(other > 0.5, 3))
