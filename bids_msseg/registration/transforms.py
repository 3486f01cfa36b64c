"""Small pieces of geometry that both registrations use."""

import numpy as np
from jaxtyping import Bool, Float
from nibabel.affines import apply_affine, from_matvec
from scipy.spatial.transform import Rotation

from bids_msseg.images.grid import Grid

# A turn of one radian moves the typical brain voxel this far, which puts angles and shifts on one scale.
LEVER_MM = 60.0
CRANIUM_HEIGHT_MM = 130.0


def shift(offset: Float[np.ndarray, "3"]) -> Float[np.ndarray, "4 4"]:
    return from_matvec(np.eye(3), offset)


def turn(degrees: tuple[float, float, float]) -> Float[np.ndarray, "4 4"]:
    """Pitch, roll and yaw about the origin."""
    return from_matvec(Rotation.from_euler("xyz", degrees, degrees=True).as_matrix())


def foreground(data: Float[np.ndarray, "x y z"]) -> Bool[np.ndarray, "x y z"]:
    return data > 0.15 * np.percentile(data[data > 0], 95)


def cranium_centre(data: Float[np.ndarray, "x y z"], grid: Grid) -> Float[np.ndarray, "3"]:
    """The centroid of the top of the head, in mm, which a long neck does not move."""
    points = apply_affine(grid.affine, np.argwhere(foreground(data)))
    return points[points[:, 2] > np.percentile(points[:, 2], 99.8) - CRANIUM_HEIGHT_MM].mean(axis=0)


def draw_voxels(mask: Bool[np.ndarray, "x y z"], count: int) -> np.ndarray:
    """The same `count` voxels of the mask each time, in random order, repeating if it has fewer."""
    voxels = np.argwhere(mask)
    return voxels[np.resize(np.random.default_rng(0).permutation(len(voxels)), count)]
