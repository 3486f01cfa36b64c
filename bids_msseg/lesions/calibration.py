"""From the U-Net's log odds x to probabilities of lesion.

Two things are uncertain: whether a bright spot is a lesion at all, and where its border runs. Each has a logistic
curve that rises with x, and `training/calibration.py` fits both on scans that the network was not trained on.

    outline = sigmoid(x + shift)                         that a voxel lies within a lesion, if there is one
    real = sigmoid(slope logit(support) + intercept)     that a candidate is a lesion

Candidates are the separate peaks of `outline`. A candidate's support is its highest `outline` after a slight blur, so
one sure voxel counts for less than several. A voxel's probability is the smaller of `outline` and its candidate's
`real`. So a threshold takes or leaves a lesion as a whole, and a lower one only adds to it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import ndimage
from scipy.special import expit, logit

Slices = Float[np.ndarray, "slice x y"]

# A scan is calibrated as the first of these contrasts that it has.
CALIBRATED_AS = ("FLAIR", "T2w", "T1w")
SUPPORT_MM = 0.5
# A candidate is outlined at the first of these levels that its peak exceeds by `PROMINENCE`.
LEVELS, PROMINENCE = (0.5, 0.25, 0.125, 0.0625, 0.03125), 1.3
# A candidate that is less likely than this is dropped.
LEAST_REAL = 0.02


class Calibration(NamedTuple):
    """The defaults are only where a fit starts."""

    shift: float = 0.0
    slope: float = 1.0
    intercept: float = -1.5


class Candidates(NamedTuple):
    """The voxels above the lowest of `LEVELS`, and how they join up as the level falls.

    voxels: flat indices. owner: the number from 1 of the candidate whose outline holds the voxel, or else 0.
    parts: at each level, the number from 1 of the voxel's connected part, or else 0. support: by candidate's number.
    """

    voxels: Int[np.ndarray, " voxel"]
    outline: Float[np.ndarray, " voxel"]
    owner: Int[np.ndarray, " voxel"]
    parts: Int[np.ndarray, "level voxel"]
    support: Float[np.ndarray, " candidate"]


def find_candidates(log_odds: Slices, shift: float, spacing: Float[np.ndarray, "3"]) -> Candidates:
    outline = expit(log_odds + np.float32(shift))
    voxels = np.flatnonzero(outline > LEVELS[-1])
    values, parts = outline.flat[voxels], np.array(list(_parts(outline, voxels)))
    owner = np.zeros(len(voxels), int)
    for level, part in zip(LEVELS, parts, strict=True):
        new = (_largest(values, part) > PROMINENCE * level) & (_largest(owner, part) == 0)
        new[0] = False
        owner = np.where(new[part], owner.max(initial=0) + np.cumsum(new)[part], owner)
    blurred = ndimage.gaussian_filter(outline, SUPPORT_MM / spacing, truncate=2.5)
    return Candidates(voxels, values, owner, parts, _largest(blurred.flat[voxels], owner))


def _parts(outline: Slices, voxels: Int[np.ndarray, " voxel"]) -> Iterator[Int[np.ndarray, " voxel"]]:
    for level in LEVELS:
        yield ndimage.label(outline > level, np.ones((3, 3, 3)))[0].flat[voxels]


def _largest(values: np.ndarray, groups: Int[np.ndarray, " voxel"]) -> np.ndarray:
    """The largest value in each group, by its number. No value may be negative."""
    largest = np.zeros(groups.max(initial=0) + 1, values.dtype)
    np.maximum.at(largest, groups, values)
    return largest


def log_support(candidates: Candidates) -> Float[np.ndarray, " candidate"]:
    return logit(np.clip(candidates.support, 1e-4, 1 - 1e-4))


def calibrate(log_odds: Slices, calibration: Calibration, spacing: Float[np.ndarray, "3"]) -> tuple[Slices, Slices]:
    """Each voxel's probability of lesion; and within each candidate's outline, the probability that it is real."""
    found = find_candidates(log_odds, calibration.shift, spacing)
    real = expit(calibration.slope * log_support(found) + calibration.intercept)[found.owner]
    real *= (found.owner > 0) & (real >= LEAST_REAL)
    probability = np.zeros_like(found.outline)
    for level, above, part in zip(LEVELS, (1, *LEVELS), found.parts, strict=False):
        # Candidates that join at this level vouch for each other, but for no more than the level above.
        vouched = np.minimum(_largest(real, part)[part], above) * (found.outline > level)
        probability = np.maximum(probability, np.minimum(found.outline, vouched))
    images = np.zeros((2, log_odds.size), np.float32)
    images[:, found.voxels] = probability, real
    return images[0].reshape(log_odds.shape), images[1].reshape(log_odds.shape)
