"""Manual labels as observations of the undeformed atlas, through the mesh that was fitted to their scan."""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Int
from nibabel.affines import apply_affine

from bids_msseg.atlas.labels import BACKGROUND, LESION, label_table
from bids_msseg.derivatives.manual import Manual
from bids_msseg.derivatives.saved import SavedScan
from bids_msseg.errors import InputError
from bids_msseg.images.grid import Grid
from bids_msseg.model.queries import values_at
from bids_msseg.segmentation.trained import Trained
from bids_msseg.statistics.agreement import UNSCORED
from bids_msseg.training.binary_masks import binary
from bids_msseg.training.node_probabilities import Observations
from bids_msseg.training.placement import atlas_grid, check_in_head, near_cranium
from bids_msseg.words import counted

# A manual structure that differs from the fitted one by more than this factor in volume was drawn to other rules.
VOLUME_FACTOR = 3.0
_NO_OUTCOME = -1

logger = logging.getLogger(__name__)


def observe_lesions(manual: Manual, trained: Trained) -> Observations:
    """Outcome 1 is lesion."""
    lesions = binary(manual.volume)
    check_in_head(lesions, atlas_grid(manual), trained, manual.path)
    return _observe(manual, lesions.astype(np.int8), trained)


def observe_structures(manual: Manual, drawn: Sequence[int], trained: Trained) -> Observations:
    """Outcome 0 is none of the `drawn` structures, which follow in order. Under a lesion the structure is unknown."""
    outcomes = np.zeros(max(label_table()) + 1, np.int8)
    outcomes[list(drawn)] = 1 + np.arange(len(drawn))
    outcomes[[LESION, UNSCORED]] = _NO_OUTCOME
    labels = known_labels(manual)
    inside = np.isin(labels, [number for number in drawn if label_table()[number].intracranial])
    check_in_head(inside, atlas_grid(manual), trained, manual.path)
    return _observe(manual, outcomes[labels], trained)


def known_labels(manual: Manual) -> Int[np.ndarray, "x y z"]:
    labels = manual.labels()
    if unknown := sorted(set(np.flatnonzero(np.bincount(labels.ravel())).tolist()) - {*label_table(), UNSCORED}):
        raise InputError(
            f"{manual.path} has {counted(len(unknown), 'label number')} that the atlas lacks, such as {unknown[0]}. "
            f"Renumber them as in dseg.tsv, or to {UNSCORED} where the structure is not known."
        )
    return labels


def drawn_structures(paths: Mapping[SavedScan, Path], candidates: Sequence[int]) -> list[int]:
    """The structures that every map draws, and means the same by as the atlas does."""
    seen: set[int] = set()
    objections: dict[int, str] = {}
    for scan, path in paths.items():
        manual, fitted = Manual.load(scan, path), scan.volumes()
        volumes = (
            np.bincount(known_labels(manual).ravel(), minlength=max(candidates) + 1) * manual.volume.grid.voxel_mm3
        )
        for number in set(candidates) - {BACKGROUND}:
            expected = fitted.get(label_table()[number].name, 0.0)
            seen |= {number} if volumes[number] else set()
            if not expected / VOLUME_FACTOR < volumes[number] < expected * VOLUME_FACTOR:
                objections.setdefault(number, f"{path.name} has {volumes[number]:.0f} mm3, and its fit {expected:.0f}")
    for number in sorted(seen & objections.keys()):
        logger.warning("%s is not re-estimated: %s", label_table()[number].name, objections[number])
    if not (drawn := sorted(seen - objections.keys())):
        raise InputError(
            f"No structure is drawn, at a plausible size, in all of {next(iter(paths.values()))} and the other maps. "
            "Check that they use FreeSurfer's label numbers and one protocol."
        )
    return drawn


def _observe(manual: Manual, outcomes: Int[np.ndarray, "x y z"], trained: Trained) -> Observations:
    """The voxels in and around the cranium, about one to the mm3 at most."""
    grid = atlas_grid(manual)
    strides = np.maximum(1 / manual.volume.grid.spacing + 0.25, 1).astype(int)
    outcomes = outcomes[:: strides[0], :: strides[1], :: strides[2]]
    grid = Grid(outcomes.shape, grid.affine @ np.diag([*strides, 1]))
    points = apply_affine(grid.affine, np.argwhere(outcomes != _NO_OUTCOME))
    near, outcomes = near_cranium(points, trained), outcomes[outcomes != _NO_OUTCOME]
    mesh, positions = trained.fine, manual.scan.fit().parameters.node_positions
    undeformed = values_at(mesh, positions, np.asarray(mesh.nodes), points[near].T)  # type: ignore[arg-type]
    return Observations(undeformed.T, outcomes[near], grid.voxel_mm3)
