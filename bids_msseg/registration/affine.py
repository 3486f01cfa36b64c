"""Placing the atlas on a head of any contrast, by an affine transform. The mesh's fit starts from there.

Nothing is assumed about the intensities: each tissue of the atlas gets a free histogram, which EM fits for every trial
placement. The best placement is the one at which the atlas tells most about the voxels' intensities, as in mutual
information. A search over positions and pitches finds where to start, and L-BFGS goes on from there.
"""

import itertools
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from nibabel.affines import apply_affine
from scipy import ndimage

from bids_msseg.compilation.jit import cached_jit
from bids_msseg.images.blurring import shrink, smooth
from bids_msseg.images.grid import Grid
from bids_msseg.images.intensities import LARGEST_BRAIN_MM3
from bids_msseg.images.resampling import Raster, as_raster, resample, values_and_slopes
from bids_msseg.model.blocks import materialize
from bids_msseg.model.mesh import dot
from bids_msseg.model.outcome import require_finite
from bids_msseg.registration.lbfgs import minimize
from bids_msseg.registration.transforms import (
    LEVER_MM,
    cranium_centre,
    draw_voxels,
    foreground,
    in_reading_order,
    shift,
    transformed,
    turn,
)
from bids_msseg.threads import each

IMAGE_MM = 3.0
# The bias field is taken as the head's mean intensity under a blur of this width.
BIAS_MM = 20.0
POINTS = 2**14
SEARCH_POINTS = 2**12
BINS = 24
BRAIN_CENTRE_MM = np.array([0.0, -20.0, 12.0])
# The atlas is about a tenth larger than the average head.
TYPICAL_SCALE = 1.1
STRETCH_PENALTY = 0.1
COST_SCALE = 300.0
# A change of one in any of the matrix's columns then moves the brain by about 1 mm.
UNITS = np.array([1 / LEVER_MM] * 3 + [1], np.float32)
NEWTON_STEPS = 8


class Template(NamedTuple):
    """Tissue probabilities on a grid in atlas space, and the region in which the atlas describes a head."""

    tissues: Float[np.ndarray, "x y z tissue"]
    grid: Grid
    head: Bool[np.ndarray, "x y z"]


class _Target(NamedTuple):
    tissues: Raster
    to_voxels: Float[Array, "3 4"]


class _Points(NamedTuple):
    """Positions relative to the cranium's centre, and intensities spread over histogram bins."""

    positions: Float[Array, "3 point"]
    bins: Float[Array, "bin point"]


def place_atlas(data: Float[np.ndarray, "x y z"], grid: Grid, template: Template) -> Float[np.ndarray, "4 4"]:
    """The matrix from the image's mm to the atlas's mm."""
    data, grid = shrink(data, grid, IMAGE_MM)
    data = _levelled(data, grid)
    centre = cranium_centre(data, grid)
    to_voxels = jax.device_put((np.linalg.inv(template.grid.affine) @ shift(BRAIN_CENTRE_MM))[:3].astype(np.float32))
    blurred, sharp = each(
        lambda mm: _Target(as_raster(smooth(template.tissues, template.grid, mm)), to_voxels), (4.0, 1.5)
    )

    near_head = ndimage.maximum_filter(foreground(data), 2 * np.ceil(12 / grid.spacing).astype(int) + 1)
    points = _draw(data, grid, near_head, centre)
    candidates = each(lambda start: _refine(blurred, points, start, 20), _search(blurred, points))
    matrix, _ = min(candidates, key=lambda candidate: candidate[1])

    # From here on only the head counts, however much neck or air the image holds. A second pass forgets the start.
    # Zeros outline a stripped brain. In a whole head, defacing may have left them, and they would push the atlas back.
    stripped = np.count_nonzero(data) * grid.voxel_mm3 < LARGEST_BRAIN_MM3
    for evaluations in (25, 1):
        in_atlas = grid.moved(shift(BRAIN_CENTRE_MM) @ matrix @ shift(-centre))
        head = resample(template.head.astype(np.float32), template.grid, in_atlas) > 0.5
        head &= (data > 0) | stripped
        if head.any():
            points = _draw(data, grid, head, centre)
            matrix = _settle(sharp, points, _refine(sharp, points, matrix, evaluations)[0])
    return shift(BRAIN_CENTRE_MM) @ matrix @ shift(-centre)


def _levelled(data: Float[np.ndarray, "x y z"], grid: Grid) -> Float[np.ndarray, "x y z"]:
    """Without most of its bias field, so that one histogram describes a tissue all over the head."""
    head = foreground(data).astype(np.float32)
    # Far from the head, the field falls back to the head's mean.
    weights = head + 1e-3
    intensities = data * head + 1e-3 * np.average(data, weights=head)
    return data * smooth(weights, grid, BIAS_MM) / smooth(intensities, grid, BIAS_MM)


def _draw(data: np.ndarray, grid: Grid, region: Bool[np.ndarray, "x y z"], centre: np.ndarray) -> _Points:
    voxels, _ = draw_voxels(region, POINTS)
    voxels = in_reading_order(voxels, SEARCH_POINTS)
    values = data[tuple(voxels.T)]
    level = np.minimum(values / max(np.percentile(values, 99.5), np.finfo(np.float32).tiny), 1) * (BINS - 1)
    bins = np.maximum(1 - np.abs(level - np.arange(BINS)[:, None]), 0)
    positions = (apply_affine(grid.affine, voxels) - centre).T
    return _Points(jax.device_put(positions.astype(np.float32)), jax.device_put(bins.astype(np.float32)))


def _search(target: _Target, points: _Points) -> list[Float[np.ndarray, "4 4"]]:
    """The best poses of a coarse search, one for each of the three best pitches."""

    def best(poses: list[np.ndarray]) -> tuple[np.ndarray, float]:
        costs = np.array([_score(target, points, pose[:3].astype(np.float32)) for pose in poses])
        return poses[costs.argmin()], costs.min()

    scale = np.diag([TYPICAL_SCALE] * 3 + [1])
    shifts = [shift(np.array([0, y, z])) for y, z in itertools.product((-18, 0, 18), (-30, -15, 0, 15, 30, 45))]
    by_pitch = each(best, ([move @ turn((pitch, 0, 0)) @ scale for move in shifts] for pitch in range(-45, 46, 15)))
    tilts = [turn((0, roll, yaw)) for roll, yaw in itertools.product((-20, 0, 20), repeat=2)]
    likeliest = [pose for pose, _ in sorted(by_pitch, key=lambda row: row[1])[:3]]
    return each(lambda pose: best([pose @ tilt for tilt in tilts])[0], likeliest)


def _refine(target: _Target, points: _Points, start: np.ndarray, evaluations: int) -> tuple[np.ndarray, float]:
    solution = minimize(partial(_objective, target, points, start), np.zeros(12), evaluations, 2e-3)
    require_finite(solution.outcome, "placing the atlas")
    return _changed(start, solution.position), solution.cost


def _changed(start: Float[np.ndarray, "4 4"], change: Float[np.ndarray, "12"]) -> Float[np.ndarray, "4 4"]:
    return np.vstack([start[:3] + change.reshape(3, 4) * UNITS, start[3]])


def _objective(
    target: _Target, points: _Points, start: Float[np.ndarray, "4 4"], change: Float[np.ndarray, "12"]
) -> tuple[float, Float[np.ndarray, "12"]]:
    cost, gradient = _cost_and_gradient(target, points, _changed(start, change)[:3].astype(np.float32))
    return float(cost), (np.asarray(gradient, float) * UNITS).ravel()


def _settle(target: _Target, points: _Points, start: Float[np.ndarray, "4 4"]) -> Float[np.ndarray, "4 4"]:
    """Newton's steps to where the gradient vanishes. A line search stops wherever rounding lets it."""

    def gradient(change: Float[np.ndarray, "12"]) -> Float[np.ndarray, "12"]:
        return _objective(target, points, start, change)[1]

    hessian = 2 * (np.array(each(gradient, np.eye(12) / 2)) - gradient(np.zeros(12)))
    curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    inverse, change = axes / np.maximum(curvatures, max(curvatures[-1] / 50, 0.1)) @ axes.T, np.zeros(12)
    for _ in range(NEWTON_STEPS):
        change -= np.clip(0.7 * inverse @ gradient(change), -0.5, 0.5)
    return _changed(start, change)


@cached_jit()
def _cost_and_gradient(
    target: _Target, points: _Points, matrix: Float[Array, "3 4"]
) -> tuple[Float[Array, ""], Float[Array, "3 4"]]:
    to_voxels = (target.to_voxels[:, :3] @ matrix).at[:, 3].add(target.to_voxels[:, 3])
    priors, slopes = values_and_slopes(target.tissues, transformed(to_voxels, points.positions))
    priors = materialize(priors + 1e-4)

    def improve(_: int, histograms: Float[Array, "tissue bin"]) -> Float[Array, "tissue bin"]:
        likelihoods = materialize(histograms @ points.bins)
        counts = (priors * likelihoods / materialize(dot(priors, likelihoods))) @ points.bins.T + 1e-2
        return counts / counts.sum(axis=1, keepdims=True)

    def penalty(moved: Float[Array, "3 4"]) -> Float[Array, ""]:
        stretch = moved[:, :3].T @ moved[:, :3] / TYPICAL_SCALE**2 - jnp.eye(3)
        return STRETCH_PENALTY * jnp.sum(stretch**2) ** 2

    histograms = jax.lax.fori_loop(0, 5, improve, jnp.ones((len(priors), BINS), priors.dtype))
    likelihoods = materialize(histograms @ points.bins)
    evidence = materialize(dot(priors, likelihoods))
    information = materialize(jnp.log(evidence / dot(points.bins.mean(axis=1), points.bins))).mean()
    # Near their optimum, the histograms' own change adds next to nothing to the gradient.
    pulls = dot(likelihoods, slopes.swapaxes(0, 1)) / (evidence * len(evidence))
    gain = target.to_voxels[:, :3].T @ (pulls @ jnp.pad(points.positions, [(0, 1), (0, 0)], constant_values=1).T)
    stretched, gradient = jax.value_and_grad(penalty)(matrix)
    return COST_SCALE * (stretched - information), COST_SCALE * (gradient - gain)


@cached_jit()
def _score(target: _Target, points: _Points, matrix: Float[Array, "3 4"]) -> Float[Array, ""]:
    return _cost_and_gradient(target, _Points._make(field[:, :SEARCH_POINTS] for field in points), matrix)[0]
