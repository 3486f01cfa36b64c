"""Deforming each session's mesh from the subject's, until the sessions' images agree at every point of the anatomy.

The atlas knows borders only vaguely, and a fit to it takes up about half of a small change. The images know each other
in detail. Only their fine texture is compared, since shading and artefacts are mostly coarser.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from nibabel.affines import apply_affine

from bids_msseg.images.grid import Grid
from bids_msseg.images.intensities import SD_PER_MAD
from bids_msseg.images.resampling import Raster, as_raster, inside, interpolate, smooth
from bids_msseg.model import deformation, queries
from bids_msseg.model.deformation import Rest
from bids_msseg.model.mesh import Mesh, add_rows, dot, take
from bids_msseg.model.warping import descend
from bids_msseg.registration.rigid import Image
from bids_msseg.registration.transforms import shift

# A blur in mm, and the evaluations of each round at that blur. The wider one catches large shifts.
SCALES = ((1.5, (6,)), (0.7, (12, 12)))
# Texture is an image at one blur less the image at this multiple of it.
WIDER = 1.6
# Images that are coarser than this in every direction get wider blurs in proportion.
FINE_VOXEL_MM = 1.25
# Blurred voxels are not independent: a cube this many blurs wide counts as one observation.
OBSERVATION_BLURS = 2.8
# Differences beyond this many standard deviations, such as new lesions, lose their pull.
OUTLIER = 3.0
# As a share of the texture's own spread.
LEAST_NOISE = 0.02
# A probe is blind if over MOST_MISSING of this blur falls on missing voxels, so that brain masks do not pull.
RIM_MM, MOST_MISSING = 2.0, 0.05
FEWEST_PROBES = 1000
MARGIN_MM = 10.0


class Match(NamedTuple):
    """`agreement` is the correlation of a session's coarser texture with the likest other's, before any deformation."""

    positions: Float[Array, "node 3"]
    agreement: float


class _Probes(NamedTuple):
    """Points that move with the mesh, by their weights on four nodes."""

    nodes: Int[Array, "point 4"]
    weights: Float[Array, "point 4"]


class _View(NamedTuple):
    """An image, and the matrix from the atlas's mm to its voxels."""

    raster: Raster
    to_voxels: Float[Array, "3 4"]


class _Goal(NamedTuple):
    """What a session should show at the probes. `tolerance` is the difference at which a probe pulls hardest."""

    values: Float[np.ndarray, " point"]
    observations: Float[np.ndarray, " point"]
    tolerance: np.float32


def match_sessions(
    mesh: Mesh,
    rest: Rest,
    subject: Float[Array, "node 3"],
    images: Sequence[Image],
    points: Float[np.ndarray, "3 point"],
    point_mm3: Float[np.ndarray, " point"],
) -> list[Match]:
    """The images are of one contrast, with gaps at zero, on grids in the atlas's mm. They are compared at `points`."""
    found = [location for _, location in queries.locations(mesh, subject, points)]
    cells, weights = (np.concatenate(field)[: points.shape[1]] for field in zip(*found, strict=True))
    probes = jax.device_put(_Probes(np.asarray(mesh.tetrahedra)[cells], weights))  # type: ignore[arg-type]
    images = [_cropped(*image, points) for image in images]
    sessions, grids = range(len(images)), [grid for _, grid in images]
    coarseness = max(1.0, *(grid.spacing.min() / FINE_VOXEL_MM for grid in grids))
    coverages = (_view(smooth((data > 0).astype(np.float32), grid, RIM_MM * coarseness), grid) for data, grid in images)
    known = np.array([_read(coverage, probes, subject) for coverage in coverages]) > 1 - MOST_MISSING

    positions, agreements = [subject] * len(images), None
    for blur_mm, rounds in SCALES:
        views = [_texture(image, grids, blur_mm * coarseness) for image in images]
        observations = point_mm3 / (OBSERVATION_BLURS * blur_mm * coarseness) ** 3
        for evaluations in rounds:
            values = np.array([_read(views[s], probes, positions[s]) for s in sessions])
            goals, correlations = zip(*(_goal(s, values, known, observations) for s in sessions), strict=True)
            agreements = agreements or correlations
            # The others move too, so each session goes only its own share of the way.
            share = 1 - 1 / len(images)
            positions = [
                _pursue(mesh, rest, views[s], probes, goals[s], positions[s], evaluations, share) for s in sessions
            ]
    return list(map(Match, positions, agreements or ()))


def _cropped(data: Float[np.ndarray, "x y z"], grid: Grid, points: Float[np.ndarray, "3 point"]) -> Image:
    voxels, margin = apply_affine(np.linalg.inv(grid.affine), points.T[::16]), MARGIN_MM / grid.spacing
    low = np.clip(voxels.min(axis=0) - margin, 0, np.array(grid.shape) - 1).astype(int)
    box = data[*map(slice, low, np.maximum(voxels.max(axis=0) + margin, low + 1).astype(int))]
    return box, Grid(box.shape, grid.affine @ shift(low))


def _texture(image: Image, grids: Sequence[Grid], blur_mm: float) -> _View:
    """The image is first made no sharper than any of `grids` could show it."""
    data, grid = image
    axes = grid.affine[:3, :3] / grid.spacing
    widths = np.max([np.linalg.norm(other.affine[:3, :3].T @ axes, axis=0) for other in grids], axis=0)
    # A voxel's width and linear interpolation together blur by half a voxel.
    extra = (widths**2 - grid.spacing**2) / 4
    narrow, wide = (smooth(data, grid, np.sqrt(mm**2 + extra)) for mm in (blur_mm, WIDER * blur_mm))
    return _view((narrow - wide) / data.mean(dtype=float).astype(np.float32).clip(min=1e-30), grid)


def _view(data: Float[np.ndarray, "x y z"], grid: Grid) -> _View:
    return _View(as_raster(data[..., None]), jax.device_put(np.linalg.inv(grid.affine)[:3].astype(np.float32)))


def _goal(
    session: int,
    values: Float[np.ndarray, "session point"],
    known: Bool[np.ndarray, "session point"],
    observations: Float[np.ndarray, " point"],
) -> tuple[_Goal, float]:
    """The mean of the other sessions in this one's contrast, and its best correlation with one of them.

    Its own noise in the mean would hold the session in place.
    """
    own, correlations = values[session], []
    total, count = np.zeros_like(own), np.zeros_like(own)
    for other, seen in zip(np.delete(values, session, axis=0), np.delete(known, session, axis=0), strict=True):
        both = known[session] & seen
        if both.sum() >= FEWEST_PROBES and own[both].std() and other[both].std():
            total += both * other * (own[both].std() / other[both].std())
            count += both
            correlations.append(float(np.corrcoef(own[both], other[both])[0, 1]))
    if not correlations:
        return _Goal(own, count, np.float32(1)), 0.0
    wanted, shared = total / np.maximum(count, 1), count > 0
    noise = max(SD_PER_MAD * np.median(np.abs(own - wanted)[shared]), LEAST_NOISE * own[shared].std())
    return _Goal(wanted, (shared * observations).astype(np.float32), np.float32(OUTLIER * noise)), max(correlations)


def _voxels(view: _View, probes: _Probes, positions: Float[Array, "node 3"]) -> Float[Array, "3 point"]:
    places = dot(
        [probes.weights[:, j, None] for j in range(4)], [take(positions, probes.nodes[:, j]) for j in range(4)]
    )
    return view.to_voxels[:, :3] @ places.T + view.to_voxels[:, 3:]


@jax.jit
def _read(view: _View, probes: _Probes, positions: Float[Array, "node 3"]) -> Float[Array, " point"]:
    voxels = _voxels(view, probes, positions)
    return interpolate(view.raster, voxels)[:, 0] * inside(view.raster.shape, voxels)


def _residuals(
    view: _View, probes: _Probes, goal: _Goal, positions: Float[Array, "node 3"]
) -> tuple[Float[Array, " point"], Float[Array, "point 3"]]:
    """Each probe's difference from the goal in tolerances, and its slope per mm."""
    values, pull_back = jax.vjp(lambda at: interpolate(view.raster, at)[:, 0], _voxels(view, probes, positions))
    (slopes,) = pull_back(jnp.ones_like(values))
    return (values - goal.values) / goal.tolerance, slopes.T @ view.to_voxels[:, :3] / goal.tolerance


def _to_nodes(probes: _Probes, rows: Float[Array, "point channel"], nodes: int) -> Float[Array, "node channel"]:
    totals = jnp.zeros((nodes, rows.shape[1]), rows.dtype)
    for j in range(4):
        totals = add_rows(totals, probes.nodes[:, j], rows * probes.weights[:, j, None])
    return totals


@jax.jit
def _pursue(
    mesh: Mesh,
    rest: Rest,
    view: _View,
    probes: _Probes,
    goal: _Goal,
    positions: Float[Array, "node 3"],
    evaluations: int,
    share: float,
) -> Float[Array, "node 3"]:
    """Lower the sum of the deformation cost and a Cauchy cost of the differences, and go `share` of the way there."""
    mass = goal.observations * OUTLIER**2

    def objective(moved: Float[Array, "node 3"], carry: tuple) -> tuple[Array, Array, tuple]:
        cost, gradient = deformation.cost_and_gradient(rest, moved, mesh.tetrahedra)
        residuals, slopes = _residuals(view, probes, goal, moved)
        pulls = _to_nodes(probes, (mass * residuals / (1 + residuals**2))[:, None] * slopes, len(moved))
        return cost + jnp.sum(mass * jnp.log1p(residuals**2)) / 2, gradient + pulls, carry

    residuals, slopes = _residuals(view, probes, goal, positions)
    steepness = mass / (1 + residuals**2) * (slopes**2).sum(axis=1) / 2
    curvature = _to_nodes(probes, steepness[:, None], len(positions))[:, 0]
    curvature += deformation.forces(rest, positions, mesh.tetrahedra)[:, 3]
    step = share * (descend(mesh, objective, curvature, positions, (), evaluations, 0.0).position - positions)
    return positions + step * deformation.safe_share(mesh, positions, step)
