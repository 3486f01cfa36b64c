"""A Gaussian blur as one matrix product for each axis, which is several times quicker than SciPy's filter."""

import math

import numpy as np
from jaxtyping import Float
from scipy import ndimage

# The kernel ends this many standard deviations from its centre.
TRUNCATE = 2.5
# Fewer channels than this make a poor matrix product.
NARROW = 4


def blur(
    data: Float[np.ndarray, "x y z ..."], sigmas: Float[np.ndarray, "3"], edge: str
) -> Float[np.ndarray, "x y z ..."]:
    """`sigmas` are in voxels, and `edge` is one of SciPy's modes. The data must be finite."""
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
