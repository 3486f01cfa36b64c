"""Making an image coarser: by a Gaussian blur, or by the means of blocks."""

import math
from functools import reduce
from typing import Any

import numpy as np
from jaxtyping import Float
from nibabel.affines import from_matvec
from scipy import ndimage

from bids_msseg.images.grid import Grid

# The kernel ends this many standard deviations from its centre.
TRUNCATE = 2.5
# Fewer channels than this make a poor matrix product.
NARROW = 4


def blur(
    data: Float[np.ndarray, "x y z ..."], sigmas: Float[np.ndarray, "3"], edge: str
) -> Float[np.ndarray, "x y z ..."]:
    """`sigmas` are in voxels, and `edge` is one of SciPy's modes. The data must be finite.

    One matrix product for each axis is several times quicker than SciPy's filter.
    """
    for axis, sigma in enumerate(sigmas):
        if sigma > 0:
            size, shape = data.shape[axis], data.shape
            matrix = ndimage.gaussian_filter1d(np.eye(size, dtype=data.dtype), sigma, 0, mode=edge, truncate=TRUNCATE)
            lines = data.reshape(math.prod(shape[:axis]), size, -1)
            if lines.shape[2] < NARROW:
                data = lines.reshape(len(lines), -1) @ np.kron(matrix.T, np.eye(lines.shape[2], dtype=data.dtype))
            else:
                data = matrix @ lines
            data = data.reshape(shape)
    return data


def shrink(data: Float[np.ndarray, "x y z"], grid: Grid, spacing_mm: Any) -> tuple[Float[np.ndarray, "u v w"], Grid]:
    """Means over whole blocks of about `spacing_mm`. A block that is mostly zeros, and so missing, stays zero."""
    factors = np.clip(np.floor(spacing_mm / grid.spacing + 0.25), 1, np.array(grid.shape) // 2).astype(int)
    if (factors == 1).all():
        return data, grid
    shape = tuple(int(size) for size in np.array(grid.shape) // factors)
    sums, counts = data, (data != 0).view(np.uint8)
    # The slowest axis goes first, since its slices are contiguous.
    for axis in np.argsort(np.abs(data.strides))[::-1]:
        step = factors[axis]
        parts = [(slice(None),) * axis + (slice(first, shape[axis] * step, step),) for first in range(step)]
        sums = reduce(np.add, [sums[part] for part in parts])
        counts = reduce(np.add, [counts[part].astype(np.uint16) for part in parts])
    means = np.where(2 * counts >= factors.prod(), sums / np.maximum(counts, 1), 0).astype(np.float32)
    return means, Grid(shape, grid.affine @ from_matvec(np.diag(factors).astype(float), (factors - 1) / 2))


def smooth(data: Float[np.ndarray, "x y z ..."], grid: Grid, sigma_mm: Any) -> Float[np.ndarray, "x y z ..."]:
    return blur(data, np.broadcast_to(sigma_mm / grid.spacing, 3), "nearest")
