"""Giving one session's image the intensities of another's, so that what is left of their difference is real change.

Their quantiles are matched first, which undoes another contrast curve. The smooth ratio that remains is a difference of
bias fields, and is divided out.
"""

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from bids_msseg.images.intensities import SD_PER_MAD

# Lesions that only one session has lie beyond these, and must not bend the curve.
QUANTILES = np.linspace(0.02, 0.96, 16)
BIAS_MM = 7.0
OUTLIER = 2.5
# A gain of zero would make a voxel missing.
LEAST_GAIN = 0.01


def through_curve(
    values: Float[np.ndarray, "*shape"], own: Float[np.ndarray, " quantile"], wanted: Float[np.ndarray, " quantile"]
) -> Float[np.ndarray, "*shape"]:
    """Map one set of quantiles onto another, going on straight above them. Zeros stay."""
    middle = len(own) // 2
    slope = (wanted[-1] - wanted[middle]) / max(own[-1] - own[middle], 1e-6 * own[-1])
    mapped = np.interp(values, [0, *own], [0, *wanted]) + slope * np.maximum(values - own[-1], 0)
    return mapped.astype(np.float32)


def matched(
    own: Float[np.ndarray, "x y z"], other: Float[np.ndarray, "x y z"], spacing: Float[np.ndarray, "3"]
) -> Float[np.ndarray, "x y z"]:
    """The other image, with our contrast curve and bias field. Both are zero wherever either is missing."""
    step = np.maximum(2.5 // spacing, 1).astype(int)
    few = tuple(slice(None, None, each) for each in step)
    shown, gain = own[few] > 0, np.ones(own[few].shape, np.float32)
    for _ in range(2):
        quantiles = [np.quantile(each[shown], QUANTILES) for each in (other[few] * gain, own[few])]
        curved = through_curve(other[few] * gain, *quantiles)
        residual = own[few] - curved
        agreeing = shown & (np.abs(residual) <= OUTLIER * SD_PER_MAD * np.median(np.abs(residual[shown])))
        product, square = (
            ndimage.gaussian_filter(each * curved * agreeing, BIAS_MM / spacing / step) for each in (residual, curved)
        )
        gain *= 1 + product / (square + 0.01)
    for axis, size in enumerate(own.shape):
        gain = ndimage.uniform_filter1d(gain.repeat(step[axis], axis), step[axis], axis).take(range(size), axis)
    return through_curve(other * gain.clip(min=LEAST_GAIN), *quantiles)
