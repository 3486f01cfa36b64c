"""The volumes of a scan's cortical parcels, and of the user's own regions."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from bids_msseg.atlas.labels import LESION, label_table
from bids_msseg.atlas.parcels import HEMISPHERES, cortical_regions
from bids_msseg.result import UNRELIABLE_SHARE

NOT_THICKNESS = "These are volumes from a volumetric mapping of the parcels, and not FreeSurfer's thickness."
NAME_COLUMNS = {"index": {"Description": "The value in the image"}, "name": {"Description": "The region"}}


def _volume(description: str) -> dict[str, str]:
    return {"Description": description, "Units": "mm^3"}


PARCEL_COLUMNS = NAME_COLUMNS | {
    "index": {"Description": "FreeSurfer label number; n/a for a lobe, which is a sum of parcels"},
    "volume_mm3": _volume(f"The hemisphere's cortex in volumes.tsv, shared out by label_volume_mm3. {NOT_THICKNESS}"),
    "label_volume_mm3": _volume("Volume of its voxels"),
    "reliable": {"Description": "False where it is cut off or abnormal in this scan, and otherwise n/a"},
}
REGION_COLUMNS = NAME_COLUMNS | {
    "volume_mm3": _volume("Volume of its voxels inside the skull"),
    "tissue_volume_mm3": _volume("Of those, gray matter, white matter and lesions"),
    "gray_volume_mm3": _volume("Gray matter"),
    "white_volume_mm3": _volume("White matter, without lesions"),
    "lesion_volume_mm3": _volume("The lesion mask; n/a where lesions were not modelled"),
}


def parcel_rows(
    parcels: Int[np.ndarray, " voxel"],
    voxel_mm3: float,
    volumes: Mapping[str, float],
    troubled_mm3: Float[np.ndarray, " parcel"],
) -> list[dict[str, Any]]:
    """`troubled_mm3` is how much of each parcel, by its number, is cut off or abnormal."""
    counts = np.bincount(parcels, minlength=HEMISPHERES[-1].first + 1000)
    shared = np.zeros(len(counts))
    for half in HEMISPHERES:
        own = slice(half.first, half.first + 1000)
        shared[own] = volumes[label_table()[half.cortex].name] * counts[own] / max(counts[own].sum(), 1)
    return [
        {
            "index": labels[0] if name.startswith("ctx-") else None,
            "name": name,
            "volume_mm3": round(shared[labels].sum(), 3),
            "label_volume_mm3": round(counts[labels].sum() * voxel_mm3, 3),
            "reliable": False if troubled_mm3[labels].sum() > UNRELIABLE_SHARE * shared[labels].sum() else None,
        }
        for name, labels in cortical_regions().items()
    ]


def region_rows(
    regions: Int[np.ndarray, " voxel"],
    labels: Int[np.ndarray, " voxel"],
    names: Mapping[int, str],
    voxel_mm3: float,
    lesions: bool,
) -> list[dict[str, Any]]:
    def volumes(*tissues: str) -> np.ndarray:
        chosen = np.isin(labels, [label.number for label in label_table().values() if label.tissue in tissues])
        return np.bincount(np.searchsorted([0, *names], regions[chosen]), minlength=len(names) + 1)[1:] * voxel_mm3

    columns = {
        "volume_mm3": volumes("gray", "white", "lesion", "fluid"),
        "tissue_volume_mm3": volumes("gray", "white", "lesion"),
        "gray_volume_mm3": volumes("gray"),
        "white_volume_mm3": volumes("white"),
    } | ({"lesion_volume_mm3": volumes(label_table()[LESION].tissue)} if lesions else {})
    return [
        {"index": index, "name": name} | {column: round(values[row], 3) for column, values in columns.items()}
        for row, (index, name) in enumerate(names.items())
    ]
