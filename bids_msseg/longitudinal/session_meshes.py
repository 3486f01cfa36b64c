"""From the subject's mesh to each session's.

Where sessions share a contrast, their images are registered to each other (`deformable.py`), and each session's mesh
moves with its image. A session without that contrast is fitted to the atlas's probabilities instead, from the subject's
mesh. That takes up only part of a small change, so a study should keep one contrast throughout.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float
from nibabel.affines import apply_affine
from scipy import ndimage

from bids_msseg.atlas.classes import class_priors
from bids_msseg.atlas.labels import CSF, label_table
from bids_msseg.longitudinal.deformable import Registration, register_sessions
from bids_msseg.longitudinal.differential_bias import bias_at, deviations
from bids_msseg.longitudinal.distortion import fit_distortion
from bids_msseg.longitudinal.drift import Drift, brain_stretch, scanner_drift, shell_points
from bids_msseg.longitudinal.records import tracking_record
from bids_msseg.longitudinal.subject_mesh import fit_under, move_to
from bids_msseg.model import bias, deformation
from bids_msseg.model.descent import Motion, take_step
from bids_msseg.model.fit import Fit
from bids_msseg.model.mesh import Mesh
from bids_msseg.model.queries import values_at
from bids_msseg.registration.rigid import PlacedImage
from bids_msseg.saved_fit import Tracking
from bids_msseg.segmentation.preparation import Prepared
from bids_msseg.segmentation.trained import RASTER_MM, Trained
from bids_msseg.segmentation.verdict import STRIPPED_BELOW
from bids_msseg.settings import CONTRASTS

PROBES = 2**19
# The scanner's errors are so smooth that one probe in this many shows them.
SCANNER_STRIDE = 16
# Only points where the atlas gives brain and ventricles this chance pull, since the skull stays when the brain shrinks.
LEAST_BRAIN = 0.2
# CSF and bone are too noisy to show a bias field.
SOLID_CLASSES = ("white", "gray", "putamen", "pallidum")

# Points in the atlas's mm, and the volume that each stands for.
Probes = tuple[Float[np.ndarray, "3 point"], Float[np.ndarray, " point"]]


class Session(NamedTuple):
    """A scan as it is to be labelled, and its final fit. The rest is there if it was registered."""

    scan: Prepared
    fit: Fit
    registration: Registration | None = None
    tracking: Tracking | None = None


def fit_sessions(
    scans: Sequence[Prepared], subject: Float[Array, "node 3"], alone: Sequence[Fit], subject_is_first: bool = False
) -> list[Session]:
    """The `subject` mesh lies midway between the sessions, unless it is that of the first."""
    images, registered = [_in_atlas(scan) for scan in scans], {}
    if contrast := common_contrast(images):
        chosen = [session for session, own in enumerate(images) if contrast in own]
        probes = _probe_points(scans[0].trained)
        members = [scans[each] for each in chosen], [alone[each] for each in chosen]
        found = _register(*members, subject, subject_is_first and chosen[0] == 0, contrast, probes)
        registered = dict(zip(chosen, _remove_differential_bias(found, subject, contrast, probes), strict=True))
    return [
        registered.get(session) or Session(scan, fit_under(scan.problem, scan.levels[1], start, subject))
        for session, (scan, start) in enumerate(zip(scans, alone, strict=True))
    ]


def common_contrast(sessions: Sequence[dict[str, PlacedImage]]) -> str | None:
    """The first of the contrasts that most sessions have, unless it shows less than half of what another does."""
    holders = {name: [each[name] for each in sessions if name in each] for name in CONTRASTS}
    if (most := max(map(len, holders.values()))) < 2:
        return None
    detail = {name: min(map(_detail, images)) for name, images in holders.items() if len(images) == most}
    return next(name for name, own in detail.items() if own >= max(detail.values()) / 2)


def _detail(image: PlacedImage) -> float:
    """The voxels that it shows, counting none as smaller than 1 mm3."""
    return np.count_nonzero(image[0]) * min(image[1].voxel_mm3, 1)


def _register(
    scans: Sequence[Prepared],
    alone: Sequence[Fit],
    subject: Float[Array, "node 3"],
    subject_is_first: bool,
    contrast: str,
    probes: Probes,
) -> list[Session]:
    atlas, mesh, (points, atlas_mm3) = scans[0].trained.atlas, scans[0].trained.fine, probes
    inner = [label_table()[label].intracranial and label != CSF for label in atlas.labels]
    brain = (atlas.fine.probabilities @ np.array(inner, np.float32))[:, None]
    in_brain = values_at(mesh, subject, brain, points)[:, 0] > LEAST_BRAIN
    images = [_in_atlas(scan)[contrast] for scan in scans]
    registrations = register_sessions(images, points, atlas_mm3 * in_brain)
    few = points.T[in_brain][::SCANNER_STRIDE]
    drift = Drift.unknown(len(scans))
    if all(scan.coverage[f"Scalp{contrast}"] >= STRIPPED_BELOW for scan in scans):
        shell = values_at(mesh, mesh.nodes, np.asarray(subject), shell_points(scans[0].trained).T)
        drift = scanner_drift(images, shell, np.array([brain_stretch(each, few) for each in registrations]))
    to_atlas = [scan.transforms["atlas"] @ np.linalg.inv(scan.transforms[contrast]) for scan in scans]
    distortions = fit_distortion(registrations, to_atlas, drift.stretch, few)

    steps, sessions = [each.displacement(np.asarray(subject).T).T for each in registrations], []
    for index, scan in enumerate(scans):
        step = (steps[index] - subject_is_first * steps[0]) * np.minimum(brain / LEAST_BRAIN, 1) * atlas.fine.mobile
        fit = move_to(scan.problem, scan.levels[1], alone[index], _moved(mesh, subject, step))
        tracking = tracking_record(registrations[index], drift, distortions[index], index)
        sessions.append(Session(scan, fit, registrations[index], tracking))
    return sessions


def _moved(mesh: Mesh, positions: Float[Array, "node 3"], step: Float[np.ndarray, "node 3"]) -> Float[Array, "node 3"]:
    """As far along the step as each node can go without a fold. A step this long needs holding back twice."""
    share, _ = deformation.restrained_share(mesh, positions, step.astype(np.float32))
    shorter = jax.device_put(step.astype(np.float32) * np.asarray(share))
    return take_step(mesh, Motion.still(positions), shorter, shorter).positions


def _remove_differential_bias(
    sessions: Sequence[Session], subject: Float[Array, "node 3"], contrast: str, probes: Probes
) -> list[Session]:
    """Take from each scan the bias field that the others lack, which would move its borders between tissues."""
    scan, (points, atlas_mm3) = sessions[0].scan, probes
    atlas = scan.trained.atlas
    tissue = class_priors(atlas, atlas.fine, scan.classes) @ np.isin(scan.classes.names, SOLID_CLASSES)
    table = np.column_stack([tissue, *(session.fit.positions for session in sessions)])
    tissue, *places = np.split(values_at(scan.trained.fine, subject, table, points).T, range(1, table.shape[1], 3))
    values = np.array([_corrected_at(session, contrast, own) for session, own in zip(sessions, places, strict=True)])
    excess, support = deviations(values, atlas_mm3 * (tissue[0] > 0.5))

    evened = []
    for session, *own in zip(sessions, places, excess, support, strict=True):
        voxels = session.scan.voxels
        logs = np.array(voxels.sample.values)
        logs[voxels.contrasts.index(contrast)] -= bias_at(np.asarray(voxels.sample.points), *own)
        voxels = replace(voxels, sample=voxels.sample._replace(values=logs))  # type: ignore[arg-type]
        evened.append(session._replace(scan=replace(session.scan, voxels=voxels)))
    return evened


def _corrected_at(session: Session, contrast: str, points: Float[np.ndarray, "3 point"]) -> Float[np.ndarray, " point"]:
    """Bias-corrected log intensities, and NaN beside any voxel that is missing."""
    voxels, row = session.scan.voxels, session.scan.voxels.contrasts.index(contrast)
    image = np.where(
        voxels.image(voxels.observed(contrast)), voxels.image(np.asarray(voxels.sample.values)[row]), np.nan
    )
    indices = apply_affine(np.linalg.inv(voxels.to_atlas @ voxels.grid.affine), points.T).T
    (field,) = bias.evaluate(np.asarray(session.fit.intensities.bias)[[row]], points)
    return ndimage.map_coordinates(image, indices, order=1, cval=np.nan) - field


def _in_atlas(scan: Prepared) -> dict[str, PlacedImage]:
    return {name: (contrast.data, scan.in_atlas(name, contrast.grid)) for name, contrast in scan.contrasts.items()}


def _probe_points(trained: Trained) -> Probes:
    """Points in the cranium. A lattice would favour some shifts."""
    cells = apply_affine(trained.template.grid.affine, np.argwhere(trained.cranium))
    importance = trained.importance[trained.cranium].astype(float)
    stride = importance.sum() / PROBES
    chosen = np.searchsorted(np.cumsum(importance), (np.arange(PROBES) + 0.5) * stride)
    points = cells[chosen] + np.random.default_rng(0).uniform(-RASTER_MM / 2, RASTER_MM / 2, (PROBES, 3))
    return points.T, RASTER_MM**3 * stride / importance[chosen]
