"""The rows of a scan's tables of volumes and of lesions, for its files and for Python alike."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from nibabel import Nifti1Image

from bids_msseg.atlas.labels import label_table
from bids_msseg.derivatives.measures import RELIABLE, is_reliable
from bids_msseg.derivatives.saved import INTRACRANIAL
from bids_msseg.images.volume import stored_grid
from bids_msseg.lesions.description import describe_lesions, describe_possible
from bids_msseg.lesions.kinds import T1Images
from bids_msseg.saved_fit import LesionVoxels

Rows = list[dict[str, Any]]

VOLUME_COLUMNS = {
    "index": {"Description": "FreeSurfer label number; n/a for the intracranial volume"},
    "name": {"Description": "Name of the structure"},
    "volume_mm3": {"Description": "Sum of the structure's expected share of each voxel", "Units": "mm^3"},
    "label_volume_mm3": {"Description": "Volume of the voxels that have this label in the dseg image", "Units": "mm^3"},
    "reliable": RELIABLE,
}


def volume_rows(
    labels: Nifti1Image, volumes: Mapping[int, float], intracranial: float, damaged: Collection[str]
) -> Rows:
    """`damaged` names the structures that are cut off or abnormal."""
    table, numbers = label_table(), np.asarray(labels.dataobj).ravel("K")
    counts = np.bincount(numbers[numbers > 0], minlength=max(table) + 1)
    counted = counts * abs(np.linalg.det(stored_grid(labels).affine[:3, :3]))
    inside = sum(counted[number] for number, label in table.items() if label.intracranial)
    rows = [
        *((number, table[number].name, volume, counted[number]) for number, volume in volumes.items()),
        (None, INTRACRANIAL, intracranial, inside),
    ]
    rounded = [
        (number, name, *(round(float(size), 3) for size in sizes), is_reliable(name, damaged))
        for number, name, *sizes in rows
    ]
    return [dict(zip(VOLUME_COLUMNS, row, strict=True)) for row in rounded]


def lesion_rows(
    labels: Nifti1Image, probability: Nifti1Image, candidates: LesionVoxels, t1: T1Images | None
) -> tuple[Rows, Rows]:
    """Those of the lesions, and those of the possible ones."""
    numbers, chances, affine = np.asarray(labels.dataobj), np.asarray(probability.dataobj), stored_grid(labels).affine
    real = candidates.real_image(numbers.shape)
    rows = describe_lesions(numbers, chances, affine, real, t1)
    return rows, [] if real is None else describe_possible(numbers, chances, affine, real, rows, t1)
