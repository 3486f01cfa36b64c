"""Rigid co-registration of two images of one head, by mutual information.

The joint histogram is built from a fixed number of random points, with a quadratic spline as its window, so that it has
a gradient. L-BFGS maximises the information on blurred images, from the headers' alignment and from the best of a grid
of shifts, and then refines the better result on sharp ones.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import xlogy
from jaxtyping import Array, Bool, Float, Int
from nibabel.affines import apply_affine, from_matvec
from scipy import ndimage

from bids_msseg.compilation.jit import cached_jit
from bids_msseg.images.blurring import shrink, smooth
from bids_msseg.images.grid import Grid
from bids_msseg.images.resampling import Raster, as_raster, resample, values_and_slopes
from bids_msseg.model.blocks import Block, fold_blocks, map_blocks, materialize
from bids_msseg.model.mesh import add_rows, dot, take
from bids_msseg.model.outcome import require_finite
from bids_msseg.registration.lbfgs import minimize
from bids_msseg.registration.transforms import (
    LEVER_MM,
    cranium_centre,
    draw_voxels,
    in_reading_order,
    shift,
    transformed,
)
from bids_msseg.threads import each, together

IMAGE_MM = 2.0
POINTS = 2**16
SEARCH_POINTS = 2**12
BINS = 24
COST_SCALE = 30.0
# Voxels enough for any head, so that one compiled function serves all.
ROOM = 2**23

PlacedImage = tuple[Float[np.ndarray, "x y z"], Grid]


class _Pair(NamedTuple):
    """`fixed` is the intensity in bins. `moving` has two channels: that times presence, and presence."""

    positions: Float[Array, "3 point"]
    fixed: Float[Array, " point"]
    moving: Raster


class _Problem(NamedTuple):
    pair: _Pair
    to_voxels: Float[np.ndarray, "3 4"]


def coregister(
    fixed: PlacedImage,
    moving: PlacedImage,
    region: tuple[Bool[np.ndarray, "u v w"], Grid],
    guess: np.ndarray | None = None,
) -> Float[np.ndarray, "4 4"]:
    """The matrix from the fixed image's mm to the moving image's mm, judged within `region` of the fixed image.

    Zeros are missing, so neither a slab's edge nor a brain mask pulls on the result.
    """
    fixed, moving = each(lambda image: shrink(*image, IMAGE_MM), (fixed, moving))
    (blurred, sharp, centre), apart = together(
        lambda: _pose_problems(fixed, moving, region), lambda: cranium_centre(*moving) - cranium_centre(*fixed)
    )

    # Matrices here act about the centre, which keeps float32 exact when the origin is far away.
    starts = [np.eye(4) if guess is None else shift(-centre) @ guess @ shift(centre)]
    anchors = [starts[0], shift(apart)]
    offsets = [
        shift(np.array(offset)) for offset in itertools.product((-12, 0, 12), (-12, 0, 12), (-24, -12, 0, 12, 24))
    ]
    poses = [anchor @ offset for anchor in anchors for offset in offsets]
    scores = np.array(each(lambda pose: np.prod(_evaluate(blurred, pose, SEARCH_POINTS)[:2]), poses))
    starts.append(poses[scores.argmax()])
    matrix, _ = max(each(lambda start: _refine(blurred, start, 20), starts), key=lambda candidate: candidate[1])
    matrix, _ = _refine(sharp, matrix, 30)
    return shift(centre) @ matrix @ shift(-centre)


def mirror_gain(
    fixed: PlacedImage,
    moving: PlacedImage,
    region: tuple[Bool[np.ndarray, "u v w"], Grid],
    found: Float[np.ndarray, "4 4"],
    midplane: Float[np.ndarray, "4"],
) -> float:
    """The images' mutual information if one is mirrored, over that at `found`, which `coregister` gave.

    `midplane` is the plane between the hemispheres, as the coefficients of x, y, z and 1 in the fixed image's mm.
    """
    fixed, moving = each(lambda image: shrink(*image, IMAGE_MM), (fixed, moving))
    blurred, sharp, centre = _pose_problems(fixed, moving, region)
    plane = midplane / np.linalg.norm(midplane[:3])
    mirror = np.eye(4) - 2 * np.outer([*plane[:3], 0], plane)
    as_given, mirrored = (shift(-centre) @ own @ shift(centre) for own in (found, found @ mirror))
    return _refine(sharp, _refine(blurred, mirrored, 20)[0], 30)[1] / max(_refine(sharp, as_given, 1)[1], 1e-6)


def _pose_problems(
    fixed: PlacedImage, moving: PlacedImage, region: tuple[Bool[np.ndarray, "u v w"], Grid]
) -> tuple[_Problem, _Problem, Float[np.ndarray, "3"]]:
    """The problem on blurred images and on sharp ones, and the centre about which their matrices act."""
    wanted = (resample(region[0].astype(np.float32), region[1], fixed[1]) > 0.5) & (fixed[0] > 0)
    # Points off the lattice keep interpolation from favouring whole-voxel shifts.
    voxels = np.add(*draw_voxels(wanted if wanted.any() else fixed[0] > 0, POINTS))
    voxels = in_reading_order(voxels, SEARCH_POINTS)
    centre = apply_affine(fixed[1].affine, voxels).mean(axis=0)
    fixed, moving = each(lambda image: (_levels(image[0]), image[1]), (fixed, moving))
    blurred, sharp = each(lambda mm: _pose_problem(fixed, moving, voxels, centre, mm), (3.0, 1.0))
    return blurred, sharp, centre


def _levels(data: Float[np.ndarray, "x y z"]) -> Float[np.ndarray, "x y z 2"]:
    present = data > 0
    level = np.minimum(data / np.percentile(data[present], 99.5), 1) * (BINS - 3) + 1
    return np.stack([level * present, present], axis=-1, dtype=np.float32)


def _pose_problem(
    fixed: PlacedImage, moving: PlacedImage, voxels: np.ndarray, centre: np.ndarray, sigma_mm: float
) -> _Problem:
    levels = smooth(*fixed, sigma_mm)
    level, present = (ndimage.map_coordinates(levels[..., i], voxels.T, order=1, mode="nearest") for i in range(2))
    # A border of missing voxels makes the overlap fade smoothly at the edge of the field of view.
    padded = np.pad(smooth(*moving, sigma_mm), [(1, 1)] * 3 + [(0, 0)])
    to_voxels = shift(np.ones(3)) @ np.linalg.inv(moving[1].affine) @ shift(centre)
    positions = (apply_affine(fixed[1].affine, voxels) - centre).T.astype(np.float32)
    return _Problem(
        _Pair(jax.device_put(positions), jax.device_put(level / present), as_raster(padded, ROOM)), to_voxels[:3]
    )


def _evaluate(
    problem: _Problem, pose: Float[np.ndarray, "4 4"], count: int = POINTS
) -> tuple[float, float, Float[np.ndarray, "4 4"]]:
    """As `_information`, with the gradient by the pose."""
    information, overlap, gradient = _information(problem.pair, (problem.to_voxels @ pose).astype(np.float32), count)
    return float(information), float(overlap), problem.to_voxels.T @ np.asarray(gradient)


def _refine(problem: _Problem, start: Float[np.ndarray, "4 4"], evaluations: int) -> tuple[np.ndarray, float]:
    """The best pose near `start`, and a score that also counts the overlap."""

    def objective(parameters: Float[np.ndarray, "6"]) -> tuple[float, Float[np.ndarray, "6"]]:
        information, _, gradient = _evaluate(problem, start @ _motion(parameters))
        slopes = [_motion(parameters + step) - _motion(parameters - step) for step in np.eye(6) / 2]
        return -COST_SCALE * information, -COST_SCALE * np.tensordot(slopes, start.T @ gradient)

    solution = minimize(objective, np.zeros(6), evaluations, 2e-4)
    require_finite(solution.outcome, "the co-registration")
    pose = start @ _motion(solution.position)
    return pose, -solution.cost * np.sqrt(_evaluate(problem, pose)[1])


def _motion(parameters: Float[np.ndarray, "6"]) -> Float[np.ndarray, "4 4"]:
    """A shift in mm, and a turn through Cayley's formula."""
    x, y, z = parameters[3:] / (2 * LEVER_MM)
    skew = np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])
    return from_matvec(np.eye(3) + 2 * (skew + skew @ skew) / (1 + x * x + y * y + z * z), parameters[:3])


class _Taps(NamedTuple):
    """Each point's part in the joint histogram: two bins of the fixed image by three of the moving one.

    first: the flat index of the first of those six. weights: of each. slopes: of those, by each channel of `moving`.
    """

    first: Int[Array, " point"]
    weights: Float[Array, "6 point"]
    slopes: Float[Array, "2 6 point"]


def _taps(fixed: Float[Array, " point"], moving: Float[Array, "2 point"]) -> _Taps:
    below = jnp.clip(fixed.astype(jnp.int32), 0, BINS - 2)
    present, overlap = jnp.maximum(moving[1], 1e-3), jnp.maximum(2 * moving[1] - 1, 0)
    level = materialize(moving[0] / present)
    nearest = materialize(jnp.clip((level + 0.5).astype(jnp.int32), 1, BINS - 2))
    linear = jnp.maximum(1 - jnp.abs(fixed - below - np.repeat([0, 1], 3)[:, None]), 0)
    offset = level - nearest - np.tile([-1, 0, 1], 2)[:, None]
    near, tail = jnp.abs(offset) < 0.5, jnp.maximum(1.5 - jnp.abs(offset), 0)
    window = materialize(linear * jnp.where(near, 0.75 - offset**2, 0.5 * tail**2))
    by_level = materialize(linear * jnp.where(near, -2 * offset, -jnp.sign(offset) * tail) * overlap / present)
    by_presence = 2 * window * (overlap > 0) - by_level * level
    return _Taps(below * BINS + nearest - 1, window * overlap, jnp.stack([by_level, by_presence]))


@cached_jit()
def _information(
    pair: _Pair, to_voxels: Float[Array, "3 4"], count: int
) -> tuple[Float[Array, ""], Float[Array, ""], Float[Array, "3 4"]]:
    """Over the first `count` points: mutual information where the images overlap, the share of the points that do,
    and the information's gradient by `to_voxels`.
    """
    six = (BINS * np.repeat([0, 1], 3) + np.tile([0, 1, 2], 2)).astype(np.int32)[:, None]

    def look(block: Block) -> tuple[Float[Array, "2 point"], Float[Array, "3 2 point"]]:
        return values_and_slopes(pair.moving, transformed(to_voxels, block.of(pair.positions, 1)))

    def count_in(joint: Array, block: Block) -> Array:
        taps = _taps(block.of(pair.fixed), block.of(moving, 1))
        return add_rows(joint, (taps.first + six).ravel(), materialize(taps.weights * block.fresh).ravel())

    def of_histogram(counts: Float[Array, " bins"]) -> Float[Array, ""]:
        joint = (counts.reshape(BINS, BINS) + 1e-3) / (counts + 1e-3).sum()
        return xlogy(joint, joint / (joint.sum(axis=0) * joint.sum(axis=1, keepdims=True))).sum()

    def pull(gradient: Array, block: Block) -> Array:
        taps = _taps(block.of(pair.fixed), block.of(moving, 1))
        by_channel = materialize(dot(take(by_bin, taps.first + six), taps.slopes.swapaxes(0, 1)) * block.fresh)
        positions = jnp.pad(block.of(pair.positions, 1), [(0, 1), (0, 0)], constant_values=1)
        return gradient + dot(by_channel, block.of(slopes, 2).swapaxes(0, 1)) @ positions.T

    moving, slopes = map_blocks(look, POINTS, -1, (0, count))
    counts = fold_blocks(count_in, jnp.zeros(BINS**2), POINTS, (0, count))
    information, by_bin = jax.value_and_grad(of_histogram)(counts)
    return information, counts.sum() / count, fold_blocks(pull, jnp.zeros((3, 4)), POINTS, (0, count))
