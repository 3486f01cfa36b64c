"""Differential bias correction: the inhomogeneity that one session has and the others lack.

It is too local for the smooth bias field of the fit, and would move the borders between tissues in that session alone.
It is estimated as the blurred difference between the session's log intensities and the mean of all sessions.

It is taken out for the labelling only. The saved bias-corrected images still have it.
"""

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from bids_msseg.images.intensities import SD_PER_MAD

CELL_MM = 2.0
BLUR_MM = 4.0
# Differences beyond this many standard deviations, such as new lesions, are no bias.
OUTLIER = 3.0
# The correction fades where less than this share of the neighbourhood is tissue that the sessions agree on.
LEAST_SUPPORT = 0.05


def deviations(
    values: Float[np.ndarray, "session point"], tissue_mm3: Float[np.ndarray, " point"]
) -> tuple[Float[np.ndarray, "session point"], Float[np.ndarray, "session point"]]:
    """Each session's excess over the mean of all, in its own contrast, and the volume that vouches for that excess.

    `values` are log intensities at the same points of the anatomy, and NaN where a session does not show one.
    """
    shown = np.isfinite(values).all(axis=0) & (tissue_mm3 > 0)
    excess, support = np.zeros(values.shape), np.zeros(values.shape)
    if not shown.any():
        return excess, support
    centred = values[:, shown] - np.average(values[:, shown], axis=1, weights=tissue_mm3[shown])[:, None]
    spreads = np.maximum(np.average(np.abs(centred), axis=1, weights=tissue_mm3[shown]), 1e-6)[:, None]
    excess[:, shown] = centred - spreads * np.mean(centred / spreads, axis=0)
    limits = OUTLIER * SD_PER_MAD * np.median(np.abs(excess[:, shown]), axis=1, keepdims=True)
    return excess, shown * tissue_mm3 * (np.abs(excess) <= limits)


def bias_at(
    wanted: Float[np.ndarray, "3 voxel"],
    points: Float[np.ndarray, "3 point"],
    excess: Float[np.ndarray, " point"],
    support_mm3: Float[np.ndarray, " point"],
) -> Float[np.ndarray, " voxel"]:
    """The local mean of one session's excess, at any places in mm."""
    origin = points.min(axis=1, keepdims=True) - 3 * BLUR_MM
    cells = np.rint((points - origin) / CELL_MM).astype(int)
    shape = tuple(cells.max(axis=1) + round(3 * BLUR_MM / CELL_MM))
    flat = np.ravel_multi_index(tuple(cells), shape)
    total, support = (
        ndimage.gaussian_filter(np.bincount(flat, part, np.prod(shape)).reshape(shape), BLUR_MM / CELL_MM)
        for part in (excess * support_mm3, support_mm3)
    )
    field = total / np.maximum(support, LEAST_SUPPORT * CELL_MM**3)
    return ndimage.map_coordinates(field, (wanted - origin) / CELL_MM, np.float32, order=1)
