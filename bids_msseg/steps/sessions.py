"""From the subject's mesh to each session's."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Array, Float
from nibabel.affines import apply_affine
from scipy import ndimage

from bids_msseg.model.fit import Fit, rest_shape
from bids_msseg.model.joint_fit import fit_under, move_to
from bids_msseg.registration.matching import Match, match_sessions
from bids_msseg.registration.rigid import Image
from bids_msseg.settings import CONTRASTS
from bids_msseg.steps.scan import Scan
from bids_msseg.steps.trained import RASTER_MM, Trained
from bids_msseg.steps.verdict import SESSION_AGREEMENT

PROBES = 2**19
# The small structures lie in this ellipsoid, in the atlas's mm. They have few voxels, so it is probed more densely.
DEEP_CENTRE, DEEP_RADII, DEEP_IMPORTANCE = (0, -8, -2), (45, 45, 35), 6


def fit_sessions(
    scans: Sequence[Scan], subject: Float[Array, "node 3"], alone: Sequence[Fit]
) -> list[tuple[Fit, dict[str, float]]]:
    """Each session's final fit, and the measures of quality that come with it."""
    matches, fits = _match(scans, subject), []
    for session, (scan, start) in enumerate(zip(scans, alone, strict=True)):
        if match := matches.get(session):
            fit = move_to(scan.problem, scan.levels[1], start, match.positions)
            fits.append((fit, {SESSION_AGREEMENT: match.agreement}))
        else:
            fits.append((fit_under(scan.problem, scan.levels[1], start, subject), {}))
    return fits


def common_contrast(sessions: Sequence[dict[str, Image]]) -> str | None:
    """The first of the contrasts that most sessions have, unless it shows less than half of what another does."""
    holders = {name: [each[name] for each in sessions if name in each] for name in CONTRASTS}
    if (most := max(map(len, holders.values()))) < 2:
        return None
    detail = {name: min(map(_detail, images)) for name, images in holders.items() if len(images) == most}
    return next(name for name, own in detail.items() if own >= max(detail.values()) / 2)


def _detail(image: Image) -> float:
    """The voxels that it shows, counting none as smaller than 1 mm3."""
    return np.count_nonzero(image[0]) * min(image[1].voxel_mm3, 1)


def _match(scans: Sequence[Scan], subject: Float[Array, "node 3"]) -> dict[int, Match]:
    """For those of the sessions that have the common contrast."""
    sessions = [_in_atlas(scan) for scan in scans]
    if (contrast := common_contrast(sessions)) is None:
        return {}
    images = {session: own[contrast] for session, own in enumerate(sessions) if contrast in own}
    trained, problem = scans[0].trained, scans[0].problem
    points, atlas_mm3 = _probe_points(trained)
    rest, head_mm3 = rest_shape(problem, trained.fine, subject), atlas_mm3 * abs(np.linalg.det(problem.metric))
    matches = match_sessions(trained.fine, rest, subject, list(images.values()), points, head_mm3)
    return dict(zip(images, matches, strict=True))


def _in_atlas(scan: Scan) -> dict[str, Image]:
    return {
        name: (contrast.data, contrast.grid.moved(scan.transforms["atlas"] @ np.linalg.inv(scan.transforms[name])))
        for name, contrast in scan.contrasts.items()
    }


def _probe_points(trained: Trained) -> tuple[Float[np.ndarray, "3 point"], Float[np.ndarray, " point"]]:
    """Points in the cranium and the skull, and the volume that each stands for. A lattice would favour some shifts."""
    cells = apply_affine(trained.template.grid.affine, np.argwhere(ndimage.binary_dilation(trained.cranium, None, 2)))
    importance = np.where(np.linalg.norm((cells - DEEP_CENTRE) / DEEP_RADII, axis=1) < 1, DEEP_IMPORTANCE, 1)
    stride = importance.sum() / PROBES
    chosen = np.searchsorted(np.cumsum(importance), (np.arange(PROBES) + 0.5) * stride)
    points = cells[chosen] + np.random.default_rng(0).uniform(-RASTER_MM / 2, RASTER_MM / 2, (PROBES, 3))
    return points.T, RASTER_MM**3 * stride / importance[chosen]
