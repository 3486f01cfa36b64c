"""The smoothest displacement on a lattice that agrees with local measurements of it: one step of `deformable.py`.

Only bending costs anything, so a uniform loss of volume, however large its region, is not held back. The normal
equations are solved by conjugate gradients. A cosine transform diagonalises the bending term, and serves as the
preconditioner.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Field = Float[Array, "3 x y z"]
ITERATIONS = 16


def _laplacian(field: Field) -> Field:
    edged = jnp.pad(field, [(0, 0), *[(1, 1)] * 3], mode="edge")
    inner = slice(1, -1)
    sides = (
        edged[:, *(side if axis == each else inner for each in range(3))]
        for axis in range(3)
        for side in (slice(None, -2), slice(2, None))
    )
    return sum(sides, -6 * field)


def _cosines(size: int) -> tuple[Float[np.ndarray, "wave node"], Float[np.ndarray, " wave"]]:
    """The Laplacian's orthonormal eigenvectors along one axis, and the sizes of their eigenvalues."""
    angles = np.pi * np.arange(size) / size
    waves = np.cos(np.outer(angles, np.arange(size) + 0.5))
    return (waves / np.linalg.norm(waves, axis=1, keepdims=True)).astype("f4"), (2 - 2 * np.cos(angles)).astype("f4")


def relax(field: Field, precision: Float[Array, "3 3 x y z"], pull: Field, bending: Array) -> Field:
    """The step that minimises step' precision step - 2 pull' step + bending |Laplacian(field + step)|^2.

    The precision should be about one where there are measurements.
    """
    (x, u), (y, v), (z, w) = map(_cosines, field.shape[1:])
    response = 1 / (0.3 + bending * (u[:, None, None] + v[:, None] + w) ** 2)

    def precondition(residual: Field) -> Field:
        spectrum = jnp.einsum("cijk,ai,bj,dk->cabd", residual, x, y, z) * response
        return jnp.einsum("cabd,ai,bj,dk->cijk", spectrum, x, y, z)

    def stiffness(step: Field) -> Field:
        return sum((precision[:, axis] * step[axis] for axis in range(3)), bending * _laplacian(_laplacian(step)))

    force = pull - bending * _laplacian(_laplacian(field))
    return jax.scipy.sparse.linalg.cg(stiffness, force, M=precondition, maxiter=ITERATIONS)[0]
