"""What a session's `fit.npz` keeps of its comparison with the others, whose order in time the fit does not know."""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Int
from nibabel.affines import apply_affine

from bids_msseg.atlas.labels import LESION
from bids_msseg.images.grid import Grid
from bids_msseg.images.resampling import resample
from bids_msseg.longitudinal.drift import Drift
from bids_msseg.longitudinal.lesion_changes import Against, Visit
from bids_msseg.longitudinal.lesion_evidence import Evidence
from bids_msseg.longitudinal.matching import Match
from bids_msseg.longitudinal.volume_changes import (
    Tracked,
    volume_ratios,
)
from bids_msseg.model.queries import values_at
from bids_msseg.result import Segmentation
from bids_msseg.segmentation.pipeline import Labelled

Arrays = dict[str, np.ndarray]


def tracking_record(match: Match, drift: Drift, session: int) -> Arrays:
    return {
        "tracked_field": match.field.astype(np.float16),
        "tracked_lattice": match.lattice.affine,
        "tracked_index": np.array(session),
        "tracked_stretch": drift.stretch[session],
        "tracked_drift_errors": drift.errors[session],
    }


def tracked_of(record: Arrays) -> Tracked:
    field = record["tracked_field"].astype(np.float32)
    match = Match(field, Grid(field.shape[1:], record["tracked_lattice"]), np.nan)
    magnified = float(np.prod(1 + record["tracked_stretch"]))
    return Tracked(
        match, volume_ratios(match) / magnified, int(record["tracked_index"]), record["tracked_drift_errors"]
    )


def lesion_record(session: Labelled, result: Segmentation, evidence: Mapping[str, Evidence]) -> Arrays:
    """The evidence against each named session, at the reference's voxels that could be lesion in any of them."""
    scan, voxels, mesh = session.scan, session.scan.voxels, session.scan.trained.fine

    def native(values: np.ndarray) -> np.ndarray:
        return resample(voxels.image(values.astype(np.float32)), voxels.grid, scan.native_grid).ravel()

    changes = [native(field) for each in evidence.values() for field in (each.gained, each.lacked)]
    index = np.unique(np.concatenate([result.fit["candidate_voxels"], *map(np.flatnonzero, changes)]))
    where = np.transpose(np.unravel_index(index, scan.native_grid.shape))
    points = apply_affine(scan.transforms["atlas"] @ scan.native_grid.affine, where)
    return {
        "compared_with": np.array(list(evidence)),
        "compared_in": np.array([each.contrast for each in evidence.values()]),
        "compared_voxels": index,
        "compared_atlas_mm": values_at(mesh, session.fit.positions, np.asarray(mesh.nodes), points.T).astype(
            np.float16
        ),
        "compared_gained": np.array([each[index] for each in changes[::2]], np.float16),
        "compared_lacked": np.array([each[index] for each in changes[1::2]], np.float16),
        "compared_covered": np.array([native(each.covered)[index] > 0.5 for each in evidence.values()]),
    }


def visit_of(record: Arrays, labels: Int[np.ndarray, "x y z"], grid: Grid, names: Sequence[str]) -> Visit:
    """A saved session among those `names`, from its record, which is empty if it was compared with none."""
    index = record.get("compared_voxels", np.zeros(0, int))
    where = np.unravel_index(index, grid.shape)
    against = {
        names.index(name): Against._make(record[f"compared_{field}"][row] for field in Against._fields)
        for row, name in enumerate(record.get("compared_with", ()))
        if name in names
    }
    places = record.get("compared_atlas_mm", np.zeros((0, 3))).astype(float)
    return Visit(grid, np.transpose(where), places, labels[where] == LESION, against)
