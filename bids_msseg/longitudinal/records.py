"""What a session's saved fit keeps of its comparison with the others, and reading that back.

The fit does not know the sessions' order in time, so each session keeps its comparison with every other one.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float, Int

from bids_msseg.atlas.labels import LESION
from bids_msseg.images.grid import Grid
from bids_msseg.images.resampling import resample
from bids_msseg.longitudinal.change_detection import PairComparison
from bids_msseg.longitudinal.deformable import Registration
from bids_msseg.longitudinal.drift import Drift
from bids_msseg.longitudinal.lesion_changes import Against, Visit
from bids_msseg.longitudinal.volume_changes import Tracked, volume_ratios
from bids_msseg.saved_fit import Comparisons, LesionVoxels, Tracking
from bids_msseg.segmentation.assembly import places_in_atlas
from bids_msseg.segmentation.pipeline import FittedScan


def tracking_record(registration: Registration, drift: Drift, session: int) -> Tracking:
    return Tracking(
        field=registration.field.astype(np.float16),
        lattice=registration.lattice.affine,
        position=np.array(session),
        stretch=drift.stretch[session],
        drift_errors=drift.errors[session],
    )


def tracked_of(record: Tracking) -> Tracked:
    field = record.field.astype(np.float32)
    registration = Registration(field, Grid(field.shape[1:], record.lattice), np.nan)
    magnified = float(np.prod(1 + record.stretch))
    return Tracked(registration, volume_ratios(registration) / magnified, int(record.position), record.drift_errors)


def comparison_record(session: FittedScan, lesions: LesionVoxels, others: Mapping[str, PairComparison]) -> Comparisons:
    """The comparisons with the named sessions, carried from the working grid to the reference's."""
    scan = session.scan

    def native(values: np.ndarray) -> Float[np.ndarray, " voxel"]:
        return resample(scan.voxels.image(values.astype(np.float32)), scan.voxels.grid, scan.native_grid).ravel()

    gained = [native(other.gained) for other in others.values()]
    lacked = [native(other.lacked) for other in others.values()]
    voxels = np.unique(np.concatenate([lesions.voxels, *map(np.flatnonzero, gained + lacked)]))
    return Comparisons(
        sessions=np.array(list(others)),
        contrasts=np.array([other.contrast for other in others.values()]),
        voxels=voxels,
        atlas_mm=places_in_atlas(scan, session.fit, voxels),
        gained=np.array([each[voxels] for each in gained], np.float16),
        lacked=np.array([each[voxels] for each in lacked], np.float16),
        covered=np.array([native(other.covered)[voxels] > 0.5 for other in others.values()]),
    )


def visit_of(record: Comparisons | None, labels: Int[np.ndarray, "x y z"], grid: Grid, names: Sequence[str]) -> Visit:
    """A saved session among those `names`. It has no record if it was compared with none."""
    if record is None:
        return Visit(grid, np.zeros((0, 3), int), np.zeros((0, 3)), np.zeros(0, bool), {})
    where = np.unravel_index(record.voxels, grid.shape)
    against = {
        names.index(name): Against(record.gained[row], record.lacked[row], record.covered[row])
        for row, name in enumerate(record.sessions)
        if name in names
    }
    return Visit(grid, np.transpose(where), record.atlas_mm.astype(float), labels[where] == LESION, against)
