"""The smoothest displacement on a lattice that agrees with local measurements of it: one step of `deformable.py`.

Only bending costs anything, so a uniform loss of volume, however large its region, is not held back. The normal
equations are solved by conjugate gradients. A cosine transform diagonalises the bending term, and serves as the
preconditioner.

Conjugate gradients are slow to move the lattice outside the brain, where nothing is measured, and that would hold back
the cortex. So the affine part is solved first, and exactly.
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


def _affine_step(precision: Float[Array, "3 3 x y z"], pull: Field) -> Field:
    """The affine displacement that minimises step' precision step - 2 pull' step."""
    ramps = jnp.meshgrid(*(jnp.linspace(-1, 1, size) for size in pull.shape[1:]), indexing="ij")
    basis = jnp.stack([*ramps, jnp.ones(pull.shape[1:])]).reshape(4, -1)
    products = (basis[:, None] * basis).reshape(16, -1)
    normal = (precision.reshape(9, -1) @ products.T).reshape(3, 3, 4, 4).transpose(0, 2, 1, 3).reshape(12, 12)
    # The added identity leaves at zero what nothing measures.
    found = jnp.linalg.solve(normal + jnp.eye(12), (pull.reshape(3, -1) @ basis.T).ravel())
    return (found.reshape(3, 4) @ basis).reshape(pull.shape)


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

    def weighted(step: Field) -> Field:
        return jnp.sum(precision * step, axis=1)

    affine = _affine_step(precision, pull)
    # The lattice's edge would take a slope for a bend.
    bent = field - _affine_step(precision, weighted(field))
    force = pull - weighted(affine) - bending * _laplacian(_laplacian(bent))
    return affine + jax.scipy.sparse.linalg.cg(stiffness, force, M=precondition, maxiter=ITERATIONS)[0]
