"""The volumes of a participant's saved sessions, on one scale."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bids_msseg.atlas.labels import LESION, WHOLE_BRAIN, label_table
from bids_msseg.atlas.parcels import PARCELS, cortical_regions, cortical_structures
from bids_msseg.derivatives.change_tables import LESION_LOAD
from bids_msseg.derivatives.measures import STRUCTURES, label_names, read_measures
from bids_msseg.derivatives.saved import INTRACRANIAL, SavedScan
from bids_msseg.images.grid import Grid
from bids_msseg.longitudinal import volume_changes
from bids_msseg.longitudinal.records import tracked_of
from bids_msseg.longitudinal.volume_changes import Tracked


class Course(NamedTuple):
    volumes: dict[SavedScan, dict[str, float]]
    tracked: dict[SavedScan, Tracked]
    regions: dict[str, np.ndarray]

    def errors(self, first: SavedScan, second: SavedScan) -> dict[str, float]:
        if first not in self.tracked or second not in self.tracked:
            return {}
        return volume_changes.standard_errors(self.tracked[first], self.tracked[second], self.regions)


def follow_volumes(scans: Sequence[SavedScan]) -> Course:
    """The sessions' labellings give a region's size on average, and its Jacobian how it differs between them."""
    volumes = {scan: _volumes(scan) for scan in scans}
    tracked = {scan: tracked_of(record) for scan in scans if (record := scan.fit_group("tracked_"))}
    if len(tracked) < 2:
        return Course(volumes, {}, {})
    # In the fit's order, so that rounding cannot depend on the order in time.
    tracked = dict(sorted(tracked.items(), key=lambda item: item[1].position))
    counts = sum(_count(scan, own) for scan, own in tracked.items())
    cortex = cortical_regions()
    cortex |= {
        name: [label for side in sides for label in cortex[side]] for name, sides in cortical_structures().items()
    }
    lattice = next(iter(tracked.values())).match.lattice
    regions = volume_changes.region_weights(counts, volume_changes.tracked_labels() | cortex, lattice)
    for name, weights in regions.items():
        if all(name in volumes[scan] for scan in tracked):
            relative = {scan: volume_changes.relative_volume(own, weights) for scan, own in tracked.items()}
            level = math.fsum(volumes[scan][name] for scan in tracked) / math.fsum(relative.values())
            for scan, own in relative.items():
                volumes[scan][name] = level * own
    return Course(volumes, tracked, regions)


def _count(scan: SavedScan, tracked: Tracked) -> sparse.csr_array:
    image, fit = scan.image("dseg.nii.gz"), scan.fit("candidate_voxels", "candidate_labels")
    labels, grid = np.array(image.dataobj), Grid(image.shape, scan.transform("atlas") @ image.affine)
    # A lesion moves with the structure that it lies in.
    labels.flat[fit["candidate_voxels"]] = fit["candidate_labels"]
    followed = labels * np.isin(labels, np.concatenate(list(volume_changes.tracked_labels().values())), kind="table")
    counts = volume_changes.count_in_cells(tracked.match, followed, grid)
    if scan.has(parcels := f"seg-{PARCELS}_dseg.nii.gz"):
        counts += volume_changes.count_in_cells(tracked.match, np.asarray(scan.image(parcels).dataobj), grid)
    return counts


def _volumes(scan: SavedScan) -> dict[str, float]:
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
