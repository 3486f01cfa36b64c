"""The table of a scan's separate lesions: their size, position and region.

A lesion is a 26-connected part of the mask. The structures that its border touches put it in one of the three regions
of the brain that the McDonald criteria count, or else in deep white matter.
"""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from bids_msseg.atlas.labels import LESION, label_table, labels_of

REGIONS = ("periventricular", "juxtacortical", "infratentorial", "deep-white-matter")
# Reaches across the one voxel of mixed tissue that often parts a lesion from what it abuts at 1 mm.
CONTACT_MM = 2.0

LESION_COLUMNS: dict[str, dict[str, Any]] = {
    "lesion": {"Description": "Number of the 26-connected lesion, from the largest to the smallest."},
    "volume_mm3": {"Description": "Volume of its voxels.", "Units": "mm^3"},
    "voxels": {"Description": "Number of its voxels."},
    **{
        f"{axis}_mm": {"Description": f"Its centre in the scan's world space, increasing to the {way}.", "Units": "mm"}
        for axis, way in zip("xyz", ("right", "front", "top"), strict=True)
    },
    "mean_probability": {"Description": "Mean lesion probability of its voxels."},
    "region": {
        "Description": "The first of its levels that applies. "
        f"A lesion's border is the voxels that share a face with it or lie within {CONTACT_MM:g} mm of it.",
        "Levels": {
            "infratentorial": "Most of the brain tissue on its border is brainstem or cerebellum.",
            "periventricular": "Its border includes a lateral ventricle.",
            "juxtacortical": "Its border includes cerebral cortex.",
            "deep-white-matter": "Any other lesion, including those in deep grey matter.",
        },
    },
    "touches_cortex": {"Description": "Whether its border includes cerebral cortex, whatever its region."},
    "surroundings": {"Description": "The brain structure that makes up most of its border."},
}


def connected_lesions(mask: Bool[np.ndarray, "x y z"]) -> tuple[Int[np.ndarray, "n 3"], Int[np.ndarray, " n"]]:
    """The voxels of a mask, and for each the number from 0 of its 26-connected lesion."""
    from scipy import ndimage

    if not mask.any():
        return np.empty((0, 3), int), np.empty(0, int)
    box = bounding_box(mask)
    numbers, _ = ndimage.label(mask[box], np.ones((3, 3, 3)))
    inside = np.nonzero(numbers)
    return np.transpose(inside) + [side.start for side in box], numbers[inside] - 1


def bounding_box(mask: Bool[np.ndarray, "x y z"]) -> tuple[slice, ...]:
    """The smallest box around a mask that is not empty."""
    occupied = [np.flatnonzero(mask.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1))]
    return tuple(slice(int(along[0]), int(along[-1]) + 1) for along in occupied)


def describe_lesions(
    labels: Int[np.ndarray, "x y z"], probability: Float[np.ndarray, "x y z"], affine: Float[np.ndarray, "4 4"]
) -> list[dict[str, Any]]:
    """A row of `LESION_COLUMNS` for each lesion, the largest first."""
    voxels, lesion = connected_lesions(labels == LESION)
    if not len(voxels):
        return []
    sizes = np.bincount(lesion)
    centres = np.stack([np.bincount(lesion, along) for along in voxels.T], axis=1) / sizes[:, None]
    centres = centres @ affine[:3, :3].T + affine[:3, 3]
    mean_probability = np.bincount(lesion, probability[tuple(voxels.T)]) / sizes
    borders = _count_border_labels(labels, voxels, lesion, affine)
    voxel_mm3 = abs(np.linalg.det(affine[:3, :3]))
    return [
        {
            "lesion": rank,
            "volume_mm3": round(float(sizes[index] * voxel_mm3), 3),
            "voxels": int(sizes[index]),
            **{f"{axis}_mm": round(float(mm), 1) for axis, mm in zip("xyz", centres[index], strict=True)},
            "mean_probability": round(float(mean_probability[index]), 3),
            **_place(borders[index]),
        }
        for rank, index in enumerate(np.argsort(-sizes, kind="stable"), start=1)
    ]


def _border_steps(affine: Float[np.ndarray, "4 4"]) -> Int[np.ndarray, "steps 3"]:
    """The offsets from a voxel to those that share a face with it, or lie within `CONTACT_MM`."""
    reach = np.maximum(np.ceil(CONTACT_MM / np.linalg.norm(affine[:3, :3], axis=0)), 1).astype(int)
    steps = np.argwhere(np.ones(2 * reach + 1)) - reach
    near = np.linalg.norm(steps @ affine[:3, :3].T, axis=1) <= CONTACT_MM + 1e-3
    return steps[near | (np.abs(steps).sum(axis=1) == 1)]


def _count_border_labels(
    labels: Int[np.ndarray, "x y z"],
    voxels: Int[np.ndarray, "n 3"],
    lesion: Int[np.ndarray, " n"],
    affine: Float[np.ndarray, "4 4"],
) -> Int[np.ndarray, "lesions labels"]:
    """How often each label is met, stepping out from each voxel of each lesion."""
    counts = np.zeros((lesion.max() + 1, max(label_table()) + 1), int)
    last = np.array(labels.shape) - 1
    for step in _border_steps(affine):
        met = labels[tuple(np.clip(voxels + step, 0, last).T)]
        outside = met != LESION
        np.add.at(counts, (lesion[outside], met[outside].astype(int)), 1)
    return counts


def _place(border: Int[np.ndarray, " labels"]) -> dict[str, Any]:
    """A lesion's region and surroundings, from how often each label is met on its border."""

    def contact(*structures: str) -> int:
        return int(border[labels_of(*structures)].sum())

    tissue = [label for label in label_table().values() if label.parenchyma and border[label.number]]
    touches_cortex = contact("Cerebral-Cortex") > 0
    hindbrain = contact("Brain-Stem", "Cerebellum-White-Matter", "Cerebellum-Cortex")
    if 2 * hindbrain > sum(border[label.number] for label in tissue):
        region = "infratentorial"
    elif contact("Lateral-Ventricle", "Inf-Lat-Vent"):
        region = "periventricular"
    else:
        region = "juxtacortical" if touches_cortex else "deep-white-matter"
    surroundings = max(tissue, key=lambda label: border[label.number]).name if tissue else None
    return {"region": region, "touches_cortex": touches_cortex, "surroundings": surroundings}
