"""The saved sessions of a joint fit, read back as `longitudinal/` takes them."""

from collections.abc import Sequence

import numpy as np

from bids_msseg.atlas.labels import LESION, WHOLE_BRAIN, label_table
from bids_msseg.atlas.parcels import PARCELS, cortical_regions, cortical_structures
from bids_msseg.derivatives.change_tables import LESION_LOAD
from bids_msseg.derivatives.measures import STRUCTURES, label_names, read_measures
from bids_msseg.derivatives.saved import INTRACRANIAL, SavedScan
from bids_msseg.images.grid import Grid
from bids_msseg.longitudinal.lesion_changes import Visit
from bids_msseg.longitudinal.records import tracked_of, visit_of
from bids_msseg.longitudinal.volumetry import RegisteredSession, count_labels


def labelled_volumes(scan: SavedScan) -> dict[str, float]:
    """The volumes of its own tables. A name without a side is the mean of left and right."""
    measures = read_measures(scan, scan.quality())
    volumes = {WHOLE_BRAIN: measures["brain_mm3"], INTRACRANIAL: measures["icv_mm3"]}
    if "lesion_volume_mm3" in measures:
        volumes[LESION_LOAD] = measures["lesion_volume_mm3"]
    inside = [label.name for label in label_table().values() if label.intracranial and label.number != LESION]
    parts = {name: label_names(name) for name in STRUCTURES} | {name: [name] for name in inside}
    parts |= cortical_structures() | {name: [name] for name in cortical_regions()}
    return volumes | {
        name: sum(measures[side] for side in sides) / len(sides)
        for name, sides in parts.items()
        if all(side in measures for side in sides)
    }


def registered_session(scan: SavedScan) -> RegisteredSession | None:
    """None for a session that shares no contrast with the others."""
    if not scan.has("fit.npz") or (fit := scan.fit()).tracking is None:
        return None
    labels, name = scan.image("dseg.nii.gz"), f"seg-{PARCELS}_dseg.nii.gz"
    parcels = np.asarray(scan.image(name).dataobj) if scan.has(name) else None
    grid = Grid(labels.shape, scan.transform("atlas") @ labels.affine)
    return count_labels(tracked_of(fit.tracking), np.asarray(labels.dataobj), fit.lesions, parcels, grid)


def visits(scans: Sequence[SavedScan]) -> list[Visit]:
    """Each session's lesions, with its comparison to the others."""
    names, found = [scan.name for scan in scans], []
    for scan in scans:
        labels = scan.image("dseg.nii.gz")
        grid = Grid(labels.shape, labels.affine)
        found.append(visit_of(scan.fit().comparisons, np.asarray(labels.dataobj), grid, names))
    return found
