"""From the U-Net's log odds x to probabilities of lesion.

Two things are uncertain: whether a bright spot is a lesion at all, and where its border runs. Each has a logistic
curve that rises with x, and `training/calibration.py` fits both on scans that the network was not trained on.

    outline = sigmoid(x + shift)                                          a voxel lies within a lesion, if there is one
    real = sigmoid(a logit(support) + b deep + c asymmetry + intercept)   a candidate is a lesion

Candidates are the separate peaks of `outline`. A candidate's support is its highest `outline` after a slight blur, so
one sure voxel counts for less than several. A voxel's probability is the smaller of `outline` and its candidate's
`real`. So a threshold takes or leaves a lesion as a whole, and a lower one only adds to it.

Training implants lesions in the cortex, and in both hemispheres at once, far more often than patients have them. That
teaches the network to see them, but leaves it with the wrong prior. A candidate's mean `deep` and `asymmetry` put the
patients' prior back.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import ndimage
from scipy.special import expit, logit

from bids_msseg.threads import together

Slices = Float[np.ndarray, "slice x y"]

# A scan is calibrated as the first of these contrasts that it has.
CALIBRATED_AS = ("FLAIR", "T2w", "T1w")
SUPPORT_MM = 0.5
# A candidate is outlined at the first of these levels that its peak exceeds by `PROMINENCE`.
LEVELS, PROMINENCE = (0.5, 0.25, 0.125, 0.0625, 0.03125), 1.3
# A candidate that is less likely than this is dropped.
LEAST_REAL = 0.02


class Calibration(NamedTuple):
    """After the shift come the coefficients of `predictors`. The defaults are only where a fit starts."""

    shift: float = 0.0
    support: float = 1.0
    deep: float = 0.0
    asymmetry: float = 0.0
    intercept: float = -1.5


class Prediction(NamedTuple):
    """The network's log odds, and what else the calibration reads.

    deep: the fitted atlas's probability of white matter or deep gray matter.
    asymmetry: how much more the voxel looks like a lesion than the same place in the other hemisphere, as a z-score.
    """

    log_odds: Slices
    deep: Slices
    asymmetry: Slices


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
    outline = expit(np.add(log_odds, shift, dtype=np.float32))
    voxels = np.flatnonzero(outline > LEVELS[-1])
    values, (blurred, *levels) = (
        outline.flat[voxels],
        together(
            partial(ndimage.gaussian_filter, outline, SUPPORT_MM / spacing, truncate=2.5),
            *(partial(_parts, outline, level, voxels) for level in LEVELS),
        ),
    )
    parts = np.array(levels)
    owner = np.zeros(len(voxels), int)
    for level, part in zip(LEVELS, parts, strict=True):
        new = (_largest(values, part) > PROMINENCE * level) & (_largest(owner, part) == 0)
        new[0] = False
        owner = np.where(new[part], owner.max(initial=0) + np.cumsum(new)[part], owner)
    return Candidates(voxels, values, owner, parts, _largest(blurred.flat[voxels], owner))


def _parts(outline: Slices, level: float, voxels: Int[np.ndarray, " voxel"]) -> Int[np.ndarray, " voxel"]:
    return ndimage.label(outline > level, np.ones((3, 3, 3)))[0].flat[voxels]


def _largest(values: np.ndarray, groups: Int[np.ndarray, " voxel"]) -> np.ndarray:
    """The largest value in each group, by its number. No value may be negative."""
    largest = np.zeros(groups.max(initial=0) + 1, values.dtype)
    np.maximum.at(largest, groups, values)
    return largest


def predictors(prediction: Prediction, found: Candidates) -> Float[np.ndarray, "candidate 4"]:
    """By candidate's number. They are centred on a typical lesion, so that the intercept is that of one."""
    sizes = np.maximum(np.bincount(found.owner, minlength=1), 1)
    deep, asymmetry = (np.bincount(found.owner, image.flat[found.voxels], 1) / sizes for image in prediction[1:])
    support = logit(np.clip(found.support, 1e-4, 1 - 1e-4))
    return np.column_stack([support, deep - 1, asymmetry - 1, np.ones(len(sizes))])


def calibrate(
    prediction: Prediction, calibration: Calibration, spacing: Float[np.ndarray, "3"]
) -> tuple[Slices, Slices]:
    """Each voxel's probability of lesion; and within each candidate's outline, the probability that it is real."""
    log_odds = prediction.log_odds
    found = find_candidates(log_odds, calibration.shift, spacing)
    real = expit(predictors(prediction, found) @ calibration[1:])[found.owner]
    real *= (found.owner > 0) & (real >= LEAST_REAL)
    probability = np.zeros_like(found.outline)
    for level, above, part in zip(LEVELS, (1, *LEVELS), found.parts, strict=False):
        # Candidates that join at this level vouch for each other, but for no more than the level above.
        vouched = np.minimum(_largest(real, part)[part], above) * (found.outline > level)
        probability = np.maximum(probability, np.minimum(found.outline, vouched))
    images = np.zeros((2, log_odds.size), np.float32)
    images[:, found.voxels] = probability, real
    return images[0].reshape(log_odds.shape), images[1].reshape(log_odds.shape)
