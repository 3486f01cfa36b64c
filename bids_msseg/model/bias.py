"""The bias field: separable cosines over the atlas's box, added to log intensities.

While it is being fitted, the field is read at the nearest knot of a 3 mm lattice. That moves a value by about 0.2%,
and makes both the field and its normal equations separable, whatever the scan's own grid.
"""

import math
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, ArrayLike, Float, Int

from bids_msseg.model.mesh import add_rows, dot, take

# One function per 50 mm and a constant. Lying in atlas space, the basis does not depend on the field of view.
SHAPE = (5, 6, 5)
SPACING_MM = 50.0
ORIGIN_MM = (-100.0, -143.0, -82.0)
KNOTS = (61, 73, 61)
KNOT_MM = 3.0
FIRST_KNOT_MM = (-90.0, -126.0, -72.0)
# A weak Gaussian prior keeps the field tame where there are no voxels, as around a stripped brain.
PRIOR_PRECISION = 1000.0
DAMPING = 1e-5

Values = TypeVar("Values", Array, np.ndarray)


def _angles(axis: int, positions: ArrayLike) -> ArrayLike:
    return (positions - ORIGIN_MM[axis]) * (math.pi / ((SHAPE[axis] - 1) * SPACING_MM))


def _knot_basis(dtype: np.dtype) -> list[Float[np.ndarray, "knot function"]]:
    positions = [first + KNOT_MM * np.arange(count) for first, count in zip(FIRST_KNOT_MM, KNOTS, strict=True)]
    return [np.cos(np.outer(_angles(axis, positions[axis]), range(SHAPE[axis]))).astype(dtype) for axis in range(3)]


def nearest_knots(points: Float[Array, "3 point"]) -> Int[Array, " point"]:
    i, j, k = (
        jnp.clip((points[axis] - FIRST_KNOT_MM[axis]) / KNOT_MM + 0.5, 0, KNOTS[axis] - 1).astype(jnp.int32)
        for axis in range(3)
    )
    return (i * KNOTS[1] + j) * KNOTS[2] + k


def at_knots(
    coefficients: Float[Array, "contrast 5 6 5"], knots: Int[Array, " point"]
) -> Float[Array, "contrast point"]:
    lattice = jnp.einsum("nabc,ia,jb,kc->nijk", coefficients, *_knot_basis(coefficients.dtype))
    return jnp.stack([take(field.ravel(), knots) for field in lattice])


def evaluate(
    coefficients: Float[ArrayLike, "contrast 5 6 5"], points: Float[Values, "3 point"]
) -> Float[Values, "contrast point"]:
    """The smooth field itself. Points in NumPy stay there, which spares a compilation for each number of them."""
    xp: Any = points.__array_namespace__()

    def cosines(axis: int) -> Array:
        # Chebyshev's recurrence, since a cosine costs as much as dozens of products.
        terms = [xp.ones_like(points[axis]), xp.cos(_angles(axis, points[axis]))]
        while len(terms) < SHAPE[axis]:
            terms.append(2 * terms[1] * terms[-1] - terms[-2])
        return xp.stack(terms)

    lines = xp.tensordot(coefficients, cosines(1), (2, 0))
    x, z = cosines(0), cosines(2)
    return xp.stack([dot(x, [dot(z, row) for row in field]) for field in lines])


def prior_cost(coefficients: Float[Array, "contrast 5 6 5"]) -> Float[Array, ""]:
    return 0.5 * PRIOR_PRECISION * jnp.sum(coefficients**2)


def improve(
    coefficients: Float[Array, "contrast 5 6 5"],
    knots: Int[Array, " point"],
    precisions: Float[Array, "contrast contrast point"],
    residuals: Float[Array, "contrast point"],
) -> Float[Array, "contrast 5 6 5"]:
    """The paper's weighted least-squares update, solved for the change so that float32 is enough."""
    contrasts, basis = len(coefficients), _knot_basis(coefficients.dtype)

    def on_lattice(values: Float[Array, " point"]) -> Float[Array, "61 73 61"]:
        return add_rows(jnp.zeros(math.prod(KNOTS), values.dtype), knots, values).reshape(KNOTS)

    def block(weights: Float[Array, " point"]) -> Float[Array, "150 150"]:
        x, y, z = (terms[:, :, None] * terms[:, None] for terms in basis)
        return jnp.einsum("ijk,iad,jbe,kcf->abcdef", on_lattice(weights), x, y, z).reshape(math.prod(SHAPE), -1)

    blocks = {(m, n): block(precisions[m, n]) for m in range(contrasts) for n in range(m, contrasts)}
    normal = jnp.block([[blocks[min(m, n), max(m, n)] for n in range(contrasts)] for m in range(contrasts)])
    normal += jnp.diag(PRIOR_PRECISION + DAMPING * jnp.diag(normal))
    pull = jnp.stack([jnp.einsum("ijk,ia,jb,kc->abc", on_lattice(values), *basis) for values in residuals])
    change = cho_solve(cho_factor(normal), (pull - PRIOR_PRECISION * coefficients).ravel())
    return coefficients + change.reshape(coefficients.shape)
