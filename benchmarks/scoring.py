"""Scores of label images by the measures of `evaluate`."""

import nibabel as nb
import numpy as np
from nibabel.processing import resample_from_to

from bids_msseg.atlas.labels import LESION, MAIN_STRUCTURES, labels_of
from bids_msseg.statistics.agreement import lesion_agreement, structure_agreement

# The paper's 25.
REGIONS = labels_of(*MAIN_STRUCTURES)


def voxel_mm3(image: nb.Nifti1Image) -> float:
    return abs(np.linalg.det(image.affine))


def labels_on(image: nb.Nifti1Image, grid: nb.Nifti1Image) -> np.ndarray:
    if image.shape != grid.shape or not np.allclose(image.affine, grid.affine, atol=1e-3):
        image = resample_from_to(image, grid, order=0, mode="grid-constant")
    return np.rint(np.asarray(image.dataobj)).astype(np.int32)


def dice(a: np.ndarray, b: np.ndarray) -> float:
    return 2 * (a & b).sum() / max(a.sum() + b.sum(), 1)


def lesion_scores(labels: nb.Nifti1Image, manual: nb.Nifti1Image) -> dict:
    return lesion_agreement(labels_on(labels, manual) == LESION, manual.get_fdata() > 0.5, voxel_mm3(manual))


def region_dice(labels: nb.Nifti1Image, other: nb.Nifti1Image) -> float:
    scores = structure_agreement(labels_on(labels, other), labels_on(other, other), voxel_mm3(other))
    return np.mean([scores[label]["dice"] if label in scores else 0 for label in REGIONS])


def label_volumes(labels: nb.Nifti1Image) -> np.ndarray:
    """In mm3, by label number."""
    return np.bincount(labels_on(labels, labels).ravel(), minlength=LESION + 1) * voxel_mm3(labels)


def difference_percent(a: np.ndarray, b: np.ndarray) -> float:
    """The mean absolute difference of the regions' volumes, over their mean."""
    return np.mean(200 * np.abs(a[REGIONS] - b[REGIONS]) / np.maximum(a[REGIONS] + b[REGIONS], 1))
