"""What a session's saved fit keeps of its comparison with the others, and reading that back.

The fit does not know the sessions' order in time, so each session keeps its comparison with every other one.
"""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from bids_msseg.images.grid import Grid
from bids_msseg.images.resampling import resample
from bids_msseg.longitudinal.change_detection import PairComparison
from bids_msseg.longitudinal.deformable import Registration
from bids_msseg.longitudinal.distortion import Distortion
from bids_msseg.longitudinal.drift import Drift
from bids_msseg.longitudinal.volume_changes import Tracked, cell_centres, volume_ratios
from bids_msseg.saved_fit import Comparisons, ImageDifferences, LesionVoxels, Tracking
from bids_msseg.segmentation.assembly import places_in_atlas
from bids_msseg.segmentation.pipeline import FittedScan
from bids_msseg.segmentation.refinement import carry_candidates


def tracking_record(registration: Registration, drift: Drift, distortion: Distortion, session: int) -> Tracking:
    return Tracking(
        field=registration.field.astype(np.float16),
        lattice=registration.lattice.affine,
        position=np.array(session),
        stretch=drift.stretch[session],
        drift_errors=drift.errors[session],
        distortion=np.array([distortion.strengths, distortion.errors]),
        to_scanner=distortion.to_scanner,
    )


def tracked_of(record: Tracking) -> Tracked:
    field = record.field.astype(np.float32)
    registration = Registration(field, Grid(field.shape[1:], record.lattice), np.nan)
    cells = cell_centres(registration.lattice)
    distortion = Distortion.unknown(cells.mean(axis=0))
    if record.distortion is not None and record.to_scanner is not None:
        distortion = Distortion(record.distortion[0], record.distortion[1], record.to_scanner)
    magnified = np.prod(1 + record.stretch) * (1 + distortion.strengths @ distortion.swellings(cells))
    ratios = volume_ratios(registration) / magnified.reshape(field.shape[1:]).astype(np.float32)
    return Tracked(registration, ratios, int(record.position), record.drift_errors, distortion)


def comparison_record(session: FittedScan, lesions: LesionVoxels, others: Mapping[str, PairComparison]) -> Comparisons:
    """The comparisons with the named sessions, carried from the working grid to the reference's."""
    scan = session.scan

    def native(values: np.ndarray) -> Float[np.ndarray, " voxel"]:
        return resample(scan.voxels.image(values.astype(np.float32)), scan.voxels.grid, scan.native_grid).ravel()

    gained = [carry_candidates(other.gained, native) for other in others.values()]
    possible = [carry_candidates(other.possible, native) for other in others.values()]
    lacked = [native(other.lacked) for other in others.values()]
    voxels = np.unique(np.concatenate([lesions.voxels, *map(np.flatnonzero, gained + possible + lacked)]))
    return Comparisons(
        sessions=np.array(list(others)),
        contrasts=np.array([other.contrast for other in others.values()]),
        voxels=voxels,
        atlas_mm=places_in_atlas(scan, session.fit, voxels),
        gained=np.array([each[voxels] for each in gained], np.float32),
        lacked=np.array([each[voxels] for each in lacked], np.float16),
        covered=np.array([native(other.covered)[voxels] > 0.5 for other in others.values()]),
        possible=np.array([each[voxels] for each in possible], np.float16),
    )


def differences_record(others: Mapping[str, PairComparison]) -> ImageDifferences:
    rows = [(name, *pair) for name, other in others.items() for pair in other.differences.items()]
    sessions, contrasts = (np.array([row[column] for row in rows], str) for column in (0, 1))
    return ImageDifferences(sessions, contrasts, *np.array([row[2] for row in rows], float).reshape(-1, 4).T)
