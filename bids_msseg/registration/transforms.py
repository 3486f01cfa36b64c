"""Small pieces of geometry that both registrations use."""

import numpy as np
from jaxtyping import Array, Bool, Float, Int
from nibabel.affines import apply_affine, from_matvec
from scipy.spatial.transform import Rotation

from bids_msseg.images.grid import Grid
from bids_msseg.model.mesh import dot
from bids_msseg.model.subsampling import STEPS

# A turn of one radian moves the typical brain voxel this far, which puts angles and shifts on one scale.
LEVER_MM = 60.0
CRANIUM_HEIGHT_MM = 130.0


def shift(offset: Float[np.ndarray, "3"]) -> Float[np.ndarray, "4 4"]:
    return from_matvec(np.eye(3), offset)


def turn(degrees: tuple[float, float, float]) -> Float[np.ndarray, "4 4"]:
    """Pitch, roll and yaw about the origin."""
    return from_matvec(Rotation.from_euler("xyz", degrees, degrees=True).as_matrix())


def transformed(matrix: Float[Array, "3 4"], points: Float[Array, "3 point"]) -> Float[Array, "3 point"]:
    return dot(matrix.T[:3, :, None], points) + matrix[:, 3:]


def foreground(data: Float[np.ndarray, "x y z"]) -> Bool[np.ndarray, "x y z"]:
    """The head: brighter than bone, and clearly brighter than air, which noise or a flat contrast lifts above zero."""
    air, bright = np.percentile(data, 10), np.percentile(data[data > 0], 95)
    return data > max(0.15 * bright, air + 0.1 * (bright - air))


def cranium_centre(data: Float[np.ndarray, "x y z"], grid: Grid) -> Float[np.ndarray, "3"]:
    """The centroid of the top of the head, in mm, which a long neck does not move."""
    points = apply_affine(grid.affine, np.argwhere(foreground(data)))
    return points[points[:, 2] > np.percentile(points[:, 2], 99.8) - CRANIUM_HEIGHT_MM].mean(axis=0)


def draw_voxels(
    mask: Bool[np.ndarray, "x y z"], count: int
) -> tuple[Int[np.ndarray, "count 3"], Float[np.ndarray, "count 3"]]:
    """`count` voxels of the mask in random order, repeating if it has fewer, and a random offset within each.

    The chances belong to the grid, so a mask that rounding changes by a voxel still gives nearly the same draw.
    """
    chances = np.random.default_rng(0).random((*mask.shape, 4), np.float32)[mask]
    drawn = np.resize(np.argsort(chances[:, 0], kind="stable"), count)
    repeats = np.arange(count)[:, None] // len(chances)
    return np.argwhere(mask)[drawn], (chances[drawn, 1:] + repeats * STEPS) % 1 - 0.5


def in_reading_order(voxels: Float[np.ndarray, "count 3"], kept: int) -> Float[np.ndarray, "count 3"]:
    """The first `kept` stay a random sample. The others take the image's own order, in which they are read faster."""
    return np.vstack([voxels[:kept], voxels[kept:][np.lexsort(voxels[kept:].astype(np.int16).T[::-1])]])
