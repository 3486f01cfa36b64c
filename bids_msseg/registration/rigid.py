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
from jaxtyping import Array, Bool, Float
from nibabel.affines import apply_affine
from scipy import ndimage

from bids_msseg.compilation.jit import cached_jit
from bids_msseg.images.grid import Grid
from bids_msseg.images.resampling import Raster, as_raster, interpolate, resample, shrink, smooth
from bids_msseg.model.optimize import minimize
from bids_msseg.model.outcome import require_finite
from bids_msseg.registration.transforms import LEVER_MM, cranium_centre, draw_voxels, shift
from bids_msseg.threads import each

IMAGE_MM = 2.0
POINTS = 2**16
SEARCH_POINTS = 2**12
BINS = 24
COST_SCALE = 30.0
# Voxels enough for any head, so that one compiled function serves all.
ROOM = 2**23

PlacedImage = tuple[Float[np.ndarray, "x y z"], Grid]


class _Problem(NamedTuple):
    """`moving` has two channels: intensity in bins times presence, and presence."""

    positions: Float[Array, "3 point"]
    fixed_bins: Float[Array, "point bin"]
    moving: Raster
    to_voxels: Float[Array, "3 4"]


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
    blurred, sharp, centre = _pose_problems(fixed, moving, region)

    # Matrices here act about the centre, which keeps float32 exact when the origin is far away.
    starts = [np.eye(4) if guess is None else shift(-centre) @ guess @ shift(centre)]
    anchors = [starts[0], shift(cranium_centre(*moving) - cranium_centre(*fixed))]
    offsets = [
        shift(np.array(offset)) for offset in itertools.product((-12, 0, 12), (-12, 0, 12), (-24, -12, 0, 12, 24))
    ]
    poses = [anchor @ offset for anchor in anchors for offset in offsets]
    scores = np.array(each(lambda pose: np.asarray(_score(blurred, _aim(blurred, pose))), poses))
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
    centre = apply_affine(fixed[1].affine, voxels).mean(axis=0)
    blurred, sharp = each(lambda mm: _pose_problem(fixed, moving, voxels, centre, mm), (3.0, 1.0))
    return blurred, sharp, centre


def _levels(image: PlacedImage, sigma_mm: float) -> Float[np.ndarray, "x y z 2"]:
    data, grid = image
    present = (data > 0).astype(np.float32)
    level = np.minimum(data / np.percentile(data[data > 0], 99.5), 1) * (BINS - 3) + 1
    return smooth(np.stack([level * present, present], axis=-1).astype(np.float32), grid, sigma_mm)


def _pose_problem(
    fixed: PlacedImage, moving: PlacedImage, voxels: np.ndarray, centre: np.ndarray, sigma_mm: float
) -> _Problem:
    levels = _levels(fixed, sigma_mm)
    level, present = (ndimage.map_coordinates(levels[..., i], voxels.T, order=1, mode="nearest") for i in range(2))
    bins = np.maximum(1 - np.abs((level / present)[:, None] - np.arange(BINS, dtype=np.float32)), 0)
    # A border of missing voxels makes the overlap fade smoothly at the edge of the field of view.
    padded = np.pad(_levels(moving, sigma_mm), [(1, 1)] * 3 + [(0, 0)])
    to_voxels = shift(np.ones(3)) @ np.linalg.inv(moving[1].affine) @ shift(centre)
    positions = (apply_affine(fixed[1].affine, voxels) - centre).T.astype(np.float32)
    return _Problem(jax.device_put(positions), jax.device_put(bins), as_raster(padded, ROOM), to_voxels[:3])  # type: ignore[arg-type]


def _aim(problem: _Problem, pose: Float[np.ndarray, "4 4"]) -> Float[np.ndarray, "3 4"]:
    return (np.asarray(problem.to_voxels) @ pose).astype(np.float32)


def _refine(problem: _Problem, start: Float[np.ndarray, "4 4"], evaluations: int) -> tuple[np.ndarray, float]:
    change, score, outcome = _descend(problem, _aim(problem, start), evaluations)
    require_finite(outcome, "the co-registration")
    return start @ np.asarray(change, float), float(score)


def _motion(parameters: Float[Array, "6"]) -> Float[Array, "4 4"]:
    """A shift in mm, and a turn through Cayley's formula."""
    x, y, z = parameters[3:] / (2 * LEVER_MM)
    skew = jnp.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])
    rotation = jnp.eye(3) + 2 * (skew + skew @ skew) / (1 + x * x + y * y + z * z)
    return jnp.block([[rotation, parameters[:3, None]], [jnp.zeros((1, 3)), jnp.ones((1, 1))]])


def _information(problem: _Problem, to_voxels: Float[Array, "3 4"]) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """Mutual information where the images overlap, and the share of the points that do."""
    level, present = interpolate(problem.moving, to_voxels[:, :3] @ problem.positions + to_voxels[:, 3:]).T
    distance = jnp.abs((level / jnp.maximum(present, 1e-3))[:, None] - jnp.arange(BINS))
    spline = jnp.where(distance < 0.5, 0.75 - distance**2, 0.5 * jnp.maximum(1.5 - distance, 0) ** 2)
    weight = jnp.maximum(2 * present - 1, 0)
    joint = problem.fixed_bins.T @ (spline * weight[:, None]) + 1e-3
    joint /= joint.sum()
    independent = joint.sum(axis=0) * joint.sum(axis=1, keepdims=True)
    return xlogy(joint, joint / independent).sum(), weight.mean()


@cached_jit()
def _score(problem: _Problem, to_voxels: Float[Array, "3 4"]) -> Float[Array, ""]:
    few = problem._replace(
        positions=problem.positions[:, :SEARCH_POINTS], fixed_bins=problem.fixed_bins[:SEARCH_POINTS]
    )
    information, overlap = _information(few, to_voxels)
    return information * overlap


@cached_jit()
def _descend(
    problem: _Problem, start: Float[Array, "3 4"], evaluations: int
) -> tuple[Float[Array, "4 4"], Array, Array]:
    def objective(parameters: Float[Array, "6"], _: Array) -> tuple[Array, Array, Array]:
        measure = jax.value_and_grad(lambda moved: _information(problem, start @ _motion(moved)), has_aux=True)
        (information, overlap), gradient = measure(parameters)
        return -COST_SCALE * information, -COST_SCALE * gradient, overlap

    solution = minimize(objective, jnp.zeros(6), jnp.zeros(()), evaluations, 2e-4)
    return _motion(solution.position), -solution.cost * jnp.sqrt(solution.carry), solution.outcome
