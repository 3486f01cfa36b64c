"""The smooth shift that is left between two sessions' images of one contrast.

The sessions are registered in one contrast. Each other contrast has its own distortion, and its own error of
coregistration, so it can still be a millimetre off. That would draw a bright line along every border. The shift is
found by the method of Lucas and Kanade, in a window so wide that it cannot follow the growth of a lesion.
"""

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from bids_msseg.images.blurring import shrink, smooth
from bids_msseg.images.grid import Grid
from bids_msseg.images.intensities import cauchy_weights
from bids_msseg.images.resampling import resample

VOXEL_MM, BLUR_MM, WINDOW_MM = 2.0, 1.0, 10.0
ROUNDS, OUTLIER = 3, 3.0
# Where the images have less than this share of their usual detail, the shift fades.
DAMPING = 0.05


def residual_shift(
    own: Float[np.ndarray, "x y z"], other: Float[np.ndarray, "x y z"], spacing: Float[np.ndarray, "3"]
) -> Float[np.ndarray, "3 x y z"]:
    """Where the other shows each of our voxels, in voxels from there. The images are alike, with zeros in one place."""
    grid = Grid(own.shape, np.diag([*spacing, 1]))
    (own, coarse), (other, _) = (shrink(each, grid, VOXEL_MM) for each in (own, other))
    inner = ndimage.binary_erosion(own > 0)
    if not inner.any():
        return np.zeros((3, *grid.shape), np.float32)
    own, other = (smooth(each, coarse, BLUR_MM) for each in (own, other))
    voxels, shift_mm = np.nonzero(inner), np.zeros((3, *coarse.shape), np.float32)
    slopes = np.array([each[inner] for each in np.gradient((own + other) / 2, *coarse.spacing)])
    cells = np.array(voxels) * coarse.spacing[:, None] / (WINDOW_MM / 2)
    lattice = Grid(tuple(int(size) + 2 for size in cells.max(axis=1)), np.diag([*[WINDOW_MM / 2] * 3, 1]))
    lattice = lattice._replace(affine=lattice.affine + np.pad(coarse.affine[:3, 3:], [(0, 1), (3, 0)]))
    nodes = np.ravel_multi_index(tuple(np.rint(cells).astype(int)), lattice.shape)

    def in_windows(values: Float[np.ndarray, " voxel"]) -> Float[np.ndarray, "i j k"]:
        return smooth(np.bincount(nodes, values, np.prod(lattice.shape)).reshape(lattice.shape), lattice, WINDOW_MM)

    found = np.zeros((3, *lattice.shape), np.float32)
    for _ in range(ROUNDS):
        places = voxels + shift_mm[:, inner] / coarse.spacing[:, None]
        residuals = own[inner] - ndimage.map_coordinates(other, places, order=1, mode="nearest")
        weighted = slopes * cauchy_weights(residuals, OUTLIER)
        normal = np.array([[in_windows(a * b) for a in weighted] for b in slopes]).transpose(2, 3, 4, 0, 1)
        pull = np.stack([in_windows(each * residuals) for each in weighted], axis=-1)
        usual = np.trace(normal, axis1=3, axis2=4).ravel()[nodes].mean() / 3
        step = np.linalg.solve(normal + (DAMPING * usual + 1e-12) * np.eye(3), pull[..., None])
        found += np.moveaxis(step[..., 0], -1, 0)
        shift_mm = np.array([resample(each, lattice, coarse) for each in found])
    return np.array([resample(each / mm, lattice, grid) for each, mm in zip(found, spacing, strict=True)])
