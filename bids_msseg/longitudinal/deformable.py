"""Deformable registration: deforming the sessions' images until they agree at every point of the anatomy.

The atlas knows borders only vaguely, and a fit to it takes up about half of a small change. The images know each other
in detail. Only their fine texture is compared, since bias fields and artefacts are mostly coarser.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from nibabel.affines import apply_affine, from_matvec
from scipy import ndimage

from bids_msseg.compilation.jit import cached_jit
from bids_msseg.images.blurring import smooth
from bids_msseg.images.grid import Grid
from bids_msseg.images.intensities import SD_PER_MAD, cauchy_weights
from bids_msseg.images.resampling import Raster, as_raster, inside, interpolate
from bids_msseg.longitudinal.elastic import Field, relax
from bids_msseg.longitudinal.intensity_matching import QUANTILES, through_curve
from bids_msseg.model.mesh import add_rows
from bids_msseg.registration.rigid import PlacedImage
from bids_msseg.registration.transforms import shift

# A blur, and for each round at that blur the length in mm over which the displacement can bend.
SCALES = ((1.6, (9.0, *[4.0] * 4)), (0.8, (2.0,) * 7))
CELL_MM = 3.0
# Texture is an image at one blur less the image at this multiple of it.
WIDER = 2.2
# Images that are coarser than this in every direction get wider blurs in proportion.
FINE_VOXEL_MM = 1.25
# Differences beyond this many standard deviations, such as new lesions, lose their pull.
OUTLIER = 3.0
# As a share of the texture's own spread: in the whole brain, and within `LOCAL_MM` of a probe.
LEAST_NOISE, LEAST_LOCAL_NOISE, LOCAL_MM = 0.1, 0.05, 4.0
# A probe is blind if over MOST_MISSING of this blur falls on missing voxels, so that brain masks do not pull.
RIM_MM, MOST_MISSING = 2.0, 0.05
FEWEST_PROBES = 1000
MARGIN_MM = 10.0

PointColumns = Float[np.ndarray, "3 point"]


class Registration(NamedTuple):
    """A session's displacement in mm, on a lattice midway between all sessions.

    `agreement` is the correlation of its coarser texture with the likest other's, before any deformation.
    """

    field: Float[np.ndarray, "3 x y z"]
    lattice: Grid
    agreement: float

    def displacement(self, points: PointColumns) -> PointColumns:
        cells = apply_affine(np.linalg.inv(self.lattice.affine), points.T).T
        return np.array([ndimage.map_coordinates(part, cells, order=1, mode="nearest") for part in self.field])


class _Probes(NamedTuple):
    """Points in mm and in the lattice's cells, and the nearest node of each."""

    points: Float[Array, "3 point"]
    cells: Float[Array, "3 point"]
    nodes: Int[Array, " point"]


class _Sampler(NamedTuple):
    """An image, and the matrix from the atlas's mm to its voxels."""

    raster: Raster
    to_voxels: Float[Array, "3 4"]


class _Goal(NamedTuple):
    """How far a session is from what it should show at each probe, in tolerances, and the volume that says so."""

    residuals: Float[np.ndarray, " point"]
    mm3: Float[np.ndarray, " point"]
    tolerance: np.float32


def register_sessions(
    images: Sequence[PlacedImage], points: PointColumns, point_mm3: Float[np.ndarray, " point"]
) -> list[Registration]:
    """The images are of one contrast, with gaps at zero, on grids in the atlas's mm.

    They are compared at `points`. Those of no volume only widen the lattice.
    """
    low = points.min(axis=1) - CELL_MM
    cells = ((points - low[:, None]) / CELL_MM).astype(np.float32)
    lattice = Grid(tuple(int(size) + 3 for size in cells.max(axis=1)), from_matvec(CELL_MM * np.eye(3), low))
    nodes = np.ravel_multi_index(tuple(np.rint(cells).astype(int)), lattice.shape).astype(np.int32)
    probes = jax.device_put(_Probes(points.astype(np.float32), cells, nodes))  # type: ignore[arg-type]
    images = [cropped(*image, points) for image in images]
    sessions, grids = range(len(images)), [grid for _, grid in images]
    coarseness = max(1.0, *(grid.spacing.min() / FINE_VOXEL_MM for grid in grids))
    fields, agreements = [jnp.zeros((3, *lattice.shape), jnp.float32) for _ in images], None

    def around(values: Float[np.ndarray, " point"]) -> Float[np.ndarray, " point"]:
        """The blurred sum over the probes near each."""
        sums = np.bincount(nodes, values, np.prod(lattice.shape)).reshape(lattice.shape)
        return smooth(sums, lattice, LOCAL_MM * coarseness).ravel()[nodes]

    def read(samplers: Sequence[_Sampler]) -> Float[np.ndarray, "session point"]:
        return np.array([_read(samplers[s], probes, fields[s]) for s in sessions])

    coverages = [
        _sampler(smooth((data > 0).astype(np.float32), grid, RIM_MM * coarseness), grid) for data, grid in images
    ]
    known = (read(coverages) > 1 - MOST_MISSING) & (point_mm3 > 0)
    images = _of_one_contrast(images, points[:, known.all(axis=0)])
    for blur_mm, rounds in SCALES:
        samplers = [_texture(image, grids, blur_mm * coarseness) for image in images]
        nuisance = _nuisance(
            images,
            samplers,
            blur_mm * coarseness,
            lambda each: (read(each) * known).sum(axis=0) / known.sum(axis=0).clip(1),
        )
        for bend_mm in rounds:
            values, bending = read(samplers), (bend_mm * coarseness / CELL_MM) ** 4
            goals, correlations = zip(*(_goal(s, values, known, point_mm3, nuisance) for s in sessions), strict=True)
            # Until the images nearly agree, a large change would pass for noise.
            if blur_mm == SCALES[-1][0]:
                goals = tuple(_by_local_noise(goal, own, around) for goal, own in zip(goals, values, strict=True))
            agreements = agreements or correlations
            # The others move too, so each session goes only its own share of the way.
            fields = [
                fields[s] + _pursue(samplers[s], probes, fields[s], goals[s], bending) * (1 - 1 / len(images))
                for s in sessions
            ]
            fields = [field - sum(fields) / len(fields) for field in fields]
    return [Registration(np.asarray(field), lattice, own) for field, own in zip(fields, agreements or (), strict=True)]


def _of_one_contrast(images: list[PlacedImage], shared: PointColumns) -> list[PlacedImage]:
    """With the mean of their distributions of intensity at the points, up to about one."""
    grids, curves = [grid for _, grid in images], []
    for data, grid in images:
        voxels = apply_affine(np.linalg.inv(grid.affine), shared.T[::5]).T
        values = ndimage.map_coordinates(smooth(data, grid, np.sqrt(1 + blur_to_match(grid, grids))), voxels, order=1)
        curves.append(np.quantile(values, QUANTILES) if values.any() else QUANTILES * max(data.max(), 1e-30))
    common = np.mean([curve / curve[-1] for curve in curves], axis=0)
    return [(through_curve(data, curve, common), grid) for (data, grid), curve in zip(images, curves, strict=True)]


def _nuisance(
    images: Sequence[PlacedImage],
    samplers: Sequence[_Sampler],
    blur_mm: float,
    mean_of: Callable[[Sequence[_Sampler]], np.ndarray],
) -> Float[np.ndarray, "term point"]:
    """What a change of gain, sharpness or contrast adds to the texture. Each would otherwise pass for a shift."""
    grids, texture = [grid for _, grid in images], mean_of(samplers)
    coarsest = max(grids, key=lambda grid: grid.spacing.max())
    curvatures = [
        sum(mean_of([_view_from(sampler, side) for sampler in samplers]) for side in (step, -step)) - 2 * texture
        for step in (coarsest.affine[:3, :3] / np.sqrt(coarsest.spacing)).T
    ]
    powers = [
        mean_of([_texture((data.clip(max=1.3) ** power, grid), grids, blur_mm) for data, grid in images])
        for power in (2, 3)
    ]
    return np.array([texture, *curvatures, *powers], np.float32)


def cropped(data: Float[np.ndarray, "x y z"], grid: Grid, points: Float[np.ndarray, "3 point"]) -> PlacedImage:
    voxels, margin = apply_affine(np.linalg.inv(grid.affine), points.T[::16]), MARGIN_MM / grid.spacing
    low = np.clip(voxels.min(axis=0) - margin, 0, np.array(grid.shape) - 1).astype(int)
    box = data[*map(slice, low, np.maximum(voxels.max(axis=0) + margin, low + 1).astype(int))]
    return box, Grid(box.shape, grid.affine @ shift(low))


def blur_to_match(grid: Grid, grids: Sequence[Grid]) -> Float[np.ndarray, "3"]:
    """The variance in mm2, along each axis, that makes an image no sharper than any of `grids` could show it."""
    axes = grid.affine[:3, :3] / grid.spacing
    widths = np.max([np.linalg.norm(other.affine[:3, :3].T @ axes, axis=0) for other in grids], axis=0)
    # A voxel's width and linear interpolation together blur by half a voxel.
    return (widths**2 - grid.spacing**2) / 4


def _texture(image: PlacedImage, grids: Sequence[Grid], blur_mm: float) -> _Sampler:
    (data, grid), extra = image, blur_to_match(image[1], grids)
    narrow, wide = (smooth(data, grid, np.sqrt(mm**2 + extra)) for mm in (blur_mm, WIDER * blur_mm))
    return _sampler((narrow - wide) / data.mean(dtype=float).astype(np.float32).clip(min=1e-30), grid)


def _sampler(data: Float[np.ndarray, "x y z"], grid: Grid) -> _Sampler:
    return _Sampler(as_raster(data[..., None]), jax.device_put(np.linalg.inv(grid.affine)[:3].astype(np.float32)))


def _view_from(sampler: _Sampler, step: Float[np.ndarray, "3"]) -> _Sampler:
    """The image as seen from this many mm away."""
    return sampler._replace(to_voxels=jax.device_put((np.asarray(sampler.to_voxels) @ shift(step)).astype(np.float32)))


def _goal(
    session: int,
    values: Float[np.ndarray, "session point"],
    known: Bool[np.ndarray, "session point"],
    mm3: Float[np.ndarray, " point"],
    nuisance: Float[np.ndarray, "term point"],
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
    terms, differences = nuisance[:, shared][:, ::5].astype(float), (own - wanted)[shared][::5]
    weights = cauchy_weights(differences, OUTLIER, least=1e-12)
    wanted += np.linalg.lstsq((terms * weights) @ terms.T, (terms * weights) @ differences)[0] @ nuisance
    noise = max(SD_PER_MAD * np.median(np.abs(own - wanted)[shared]), LEAST_NOISE * own[shared].std())
    tolerance = np.float32(OUTLIER * noise)
    return _Goal((own - wanted) / tolerance, (shared * mm3).astype(np.float32), tolerance), max(correlations)


def _by_local_noise(
    goal: _Goal, texture: Float[np.ndarray, " point"], around: Callable[[np.ndarray], np.ndarray]
) -> _Goal:
    """Each probe counts by the inverse of the variance around it.

    Real scans differ most beside strong borders. With one variance for all, the cortex would be followed into its
    artefacts, while the faint borders of the deep nuclei would hardly pull at all.
    """
    squares = np.minimum(goal.residuals**2, OUTLIER**2) + (LEAST_LOCAL_NOISE * texture / goal.tolerance) ** 2
    variance = around(squares * goal.mm3) / (around(goal.mm3) + 1e-6) + (LEAST_NOISE / OUTLIER) ** 2
    weights = goal.mm3 / variance
    return goal._replace(mm3=(weights * goal.mm3.sum() / max(weights.sum(), 1e-9)).astype(np.float32))


def _voxels(sampler: _Sampler, probes: _Probes, field: Field) -> Float[Array, "3 point"]:
    lattice = Raster(field.reshape(3, -1).T, jnp.array(field.shape[1:]))
    return sampler.to_voxels[:, :3] @ (probes.points + interpolate(lattice, probes.cells).T) + sampler.to_voxels[:, 3:]


@cached_jit(threaded=True)
def _read(sampler: _Sampler, probes: _Probes, field: Field) -> Float[Array, " point"]:
    voxels = _voxels(sampler, probes, field)
    return interpolate(sampler.raster, voxels)[:, 0] * inside(sampler.raster.shape, voxels)


@cached_jit(threaded=True)
def _pursue(sampler: _Sampler, probes: _Probes, field: Field, goal: _Goal, bending: Array) -> Field:
    """A Gauss-Newton step on a Cauchy cost of the differences."""
    values, pull_back = jax.vjp(lambda at: interpolate(sampler.raster, at)[:, 0], _voxels(sampler, probes, field))
    slopes = pull_back(jnp.ones_like(values))[0].T @ sampler.to_voxels[:, :3] / goal.tolerance
    weighted = slopes * (goal.mm3 / (1 + goal.residuals**2))[:, None]
    rows = [weighted * slopes[:, axis, None] for axis in range(3)] + [-weighted * goal.residuals[:, None]]
    totals = add_rows(jnp.zeros((field[0].size, 12)), probes.nodes, jnp.hstack(rows)).T.reshape(4, *field.shape)
    # Stiffness is relative to the typical cell, so that noise and contrast do not change the resolution.
    typical = jnp.sum(weighted * slopes) / 3 * CELL_MM**3 / jnp.maximum(goal.mm3.sum(), 1) + 1e-12
    return relax(field, totals[:3] / typical, totals[3] / typical, bending)
