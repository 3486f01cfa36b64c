"""The region of the brain that a lesion counts in, by the McDonald criteria as Filippi et al. 2019 define them.

A periventricular lesion abuts a lateral ventricle, and a juxtacortical one the cortex, with no white matter between.
A lesion of the deep gray matter is neither. Two effects of partial volume have to be allowed for:

- Between a lesion and a ventricle lies a voxel that is part CSF, and looks like white matter. It is no gap.
- Between a lesion and white matter lies a voxel that looks like gray matter, and may be labelled so. It is no cortex.

The regions have not been compared with a radiologist's reading, and do not establish dissemination in space.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from bids_msseg.atlas.labels import DEEP_GRAY, LESION, label_table, labels_of

REGIONS = ("periventricular", "juxtacortical", "infratentorial", "deep-white-matter")
# A lesion's border reaches this far, past the mixed voxel at its rim. Cortex is thicker than this.
BORDER_MM = 2.0
# The criteria assume slices of up to 3 mm. Neighbours in slices much thicker may be far apart.
THICKEST_CONTACT_MM = 3.5
HINDBRAIN = ("Brain-Stem", "Cerebellum-White-Matter", "Cerebellum-Cortex")

Labels = Int[np.ndarray, "x y z"]


def lesion_regions(
    labels: Labels, lesions: Sequence[Int[np.ndarray, "n 3"]], affine: Float[np.ndarray, "4 4"]
) -> list[dict[str, Any]]:
    """`region`, `touches_cortex` and `surroundings` of each lesion, which is given by its voxels."""
    if not lesions:
        return []
    voxels, lesion = np.concatenate(lesions), np.repeat(range(len(lesions)), [len(own) for own in lesions])
    spacing, last = np.linalg.norm(affine[:3, :3], axis=0), np.array(labels.shape) - 1
    faces = np.eye(3, dtype=int)[spacing <= max(THICKEST_CONTACT_MM, 1.01 * spacing.min())]
    faces = np.concatenate([faces, -faces])

    def met(step: Int[np.ndarray, "3"]) -> Int[np.ndarray, " n"]:
        return labels[tuple(np.clip(voxels + step, 0, last).T)].astype(int)

    borders = np.zeros((len(lesions), max(label_table()) + 1), int)
    for step in np.unique(np.concatenate([faces, _steps_within(BORDER_MM, affine)]), axis=0):
        np.add.at(borders, (lesion, met(step)), 1)
    borders[:, LESION] = 0
    at_cortex = np.zeros(len(borders), bool)
    for face in faces:
        depths = range(1, int(np.ceil(BORDER_MM / np.linalg.norm(face * spacing) - 0.01)) + 1)
        solid = np.all([np.isin(met(depth * face), labels_of("Cerebral-Cortex")) for depth in depths], axis=0)
        at_cortex[lesion[solid]] = True
    return [_place(border, bool(touches)) for border, touches in zip(borders, at_cortex, strict=True)]


def _steps_within(mm: float, affine: Float[np.ndarray, "4 4"]) -> Int[np.ndarray, "steps 3"]:
    reach = np.ceil(mm / np.linalg.norm(affine[:3, :3], axis=0)).astype(int)
    steps = np.argwhere(np.ones(2 * reach + 1)) - reach
    return steps[np.linalg.norm(steps @ affine[:3, :3].T, axis=1) <= mm + 1e-3]


def _place(border: Int[np.ndarray, " labels"], touches_cortex: bool) -> dict[str, Any]:
    """`border` is how often each label is met on the lesion's border."""
    tissue = [label for label in label_table().values() if label.parenchyma and border[label.number]]

    def mostly_in(structures: tuple[str, ...]) -> bool:
        return bool(2 * border[labels_of(*structures)].sum() > sum(border[label.number] for label in tissue))

    if mostly_in(HINDBRAIN):
        region = "infratentorial"
    elif mostly_in(DEEP_GRAY):
        region = "deep-white-matter"
    elif border[labels_of("Lateral-Ventricle", "Inf-Lat-Vent")].any():
        region = "periventricular"
    else:
        region = "juxtacortical" if touches_cortex else "deep-white-matter"
    surroundings = max(tissue, key=lambda label: border[label.number]).name if tissue else None
    return {"region": region, "touches_cortex": touches_cortex, "surroundings": surroundings}
