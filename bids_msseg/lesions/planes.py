"""Three looks at a scan, one by each model of the ensemble.

The U-Net sees far within a slice, but only three slices either way. Where voxels are about cubic, each model therefore
slices the scan along another axis. Thick slices are only mirrored instead, which changes a model's errors too.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
from jaxtyping import Float

from bids_msseg.lesions.lesion_input import LesionInput, lesion_channels
from bids_msseg.lesions.tiles import Inputs, Rows, at_voxels, in_box, predict, tabulate
from bids_msseg.lesions.unet import Weights

PLANES = ((0, 1, 2), (1, 0, 2), (2, 0, 1))
# Voxels are at most this wide within a slice.
THICKEST_CUBIC_MM = 1.4


def is_isotropic(thickness_mm: float) -> bool:
    return thickness_mm <= THICKEST_CUBIC_MM


def tabulate_channels(lesion_input: LesionInput, rows: Rows | None = None) -> Inputs:
    """`rows` are those of `in_box`."""

    def channels_at(voxels: tuple) -> Float[np.ndarray, "1 1 voxel channel"]:
        own = partial(at_voxels, voxels=voxels) if rows is None else partial(in_box, rows=at_voxels(rows, voxels))
        return lesion_channels(lesion_input.boxes(own))

    filled = ~np.isnan(lesion_input.scores).all(axis=0) | lesion_input.anatomy.any(axis=0) | (lesion_input.sampled > 0)
    return tabulate(channels_at, in_box(filled, rows))


def mean_log_odds(ensemble: Sequence[Weights], inputs: Inputs, thickness_mm: float) -> Float[np.ndarray, "slice x y"]:
    """The mean over the planes. The models take them in turn, so a single model takes all."""
    planes = range(len(PLANES))
    views = [partial(_view, plane=plane, thickness_mm=thickness_mm) for plane in planes]
    return predict([ensemble[plane % len(ensemble)] for plane in planes], inputs, views)


def _view(array: np.ndarray, plane: int, thickness_mm: float) -> np.ndarray:
    if is_isotropic(thickness_mm):
        return np.moveaxis(array, PLANES[plane][0] - 3, -3)
    return np.flip(array, plane - 3)
