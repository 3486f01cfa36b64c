"""Three looks at a scan, one by each model of the ensemble.

The U-Net sees far within a slice, but only three slices either way. Where voxels are about cubic, each model therefore
slices the scan along another axis. Thick slices are only mirrored instead, which changes a model's errors too.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
from jaxtyping import Float

from bids_msseg.lesions.lesion_input import LesionInput, lesion_channels
from bids_msseg.lesions.unet import Weights, predict

PLANES = ((0, 1, 2), (1, 0, 2), (2, 0, 1))
# Voxels are at most this wide within a slice.
THICKEST_CUBIC_MM = 1.4


def is_isotropic(thickness_mm: float) -> bool:
    return thickness_mm <= THICKEST_CUBIC_MM


def mean_log_odds(ensemble: Sequence[Weights], lesion_input: LesionInput) -> Float[np.ndarray, "slice x y"]:
    """The mean over the planes. The models take them in turn, so a single model takes all."""
    total = np.zeros(lesion_input.sampled.shape, np.float32)
    for plane in range(len(PLANES)):
        view = partial(_view, plane=plane, thickness_mm=lesion_input.thickness_mm)
        view(total)[...] += _predict(ensemble[plane % len(ensemble)], lesion_input.boxes(view))
    return total / len(PLANES)


def _view(array: np.ndarray, plane: int, thickness_mm: float) -> np.ndarray:
    if is_isotropic(thickness_mm):
        return np.moveaxis(array, PLANES[plane][0] - 3, -3)
    return np.flip(array, plane - 3)


def _predict(weights: Weights, lesion_input: LesionInput) -> Float[np.ndarray, "slice x y"]:
    def slab(slices: slice) -> Float[np.ndarray, "slice x y channel"]:
        return lesion_channels(lesion_input.boxes(lambda array: array[..., slices, :, :]))

    return predict([weights], slab, lesion_input.sampled.shape)
