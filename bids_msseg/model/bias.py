"""The bias field: separable cosines over the atlas's box, added to log intensities."""

import math

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, ArrayLike, Float

# One function per 50 mm and a constant. Lying in atlas space, the basis does not depend on the field of view.
SHAPE = (5, 6, 5)
SPACING_MM = 50.0
ORIGIN_MM = (-100.0, -143.0, -82.0)
# A weak Gaussian prior keeps the field tame where there are no voxels, as around a stripped brain.
PRIOR_PRECISION = 1000.0
DAMPING = 1e-5

Cosines = tuple[Float[Array, "x point"], Float[Array, "y point"], Float[Array, "z point"]]


def cosines(points: Float[Array, "3 point"]) -> Cosines:
    """Each axis's basis functions, continued to twice their frequency for the normal equations."""

    def along(axis: int) -> Array:
        angle = (points[axis] - ORIGIN_MM[axis]) * (math.pi / ((SHAPE[axis] - 1) * SPACING_MM))
        # Chebyshev's recurrence, since a cosine costs as much as dozens of products.
        terms = [jnp.ones_like(angle), jnp.cos(angle)]
        while len(terms) < 2 * SHAPE[axis] - 1:
            terms.append(2 * terms[1] * terms[-1] - terms[-2])
        return jnp.stack(terms)

    return along(0), along(1), along(2)


def evaluate(coefficients: Float[Array, "contrast 5 6 5"], basis: Cosines) -> Float[Array, "contrast point"]:
    x, y, z = (terms[:count] for terms, count in zip(basis, SHAPE, strict=True))
    planes = (x[:, None] * y).reshape(-1, x.shape[1])
    lines = coefficients.transpose(0, 3, 1, 2).reshape(-1, len(planes)) @ planes
    return sum(lines.reshape(len(coefficients), len(z), -1)[:, k] * z[k] for k in range(len(z)))  # type: ignore[return-value]


def log_bias(coefficients: ArrayLike, points: ArrayLike) -> Float[np.ndarray, "point contrast"]:
    """The log of the field at `points`, of shape (point, 3) in atlas mm."""
    return np.asarray(evaluate(jnp.asarray(coefficients), cosines(jnp.asarray(points).T))).T


def prior_cost(coefficients: Float[Array, "contrast 5 6 5"]) -> Float[Array, ""]:
    return 0.5 * PRIOR_PRECISION * jnp.sum(coefficients**2)


def project(values: Float[Array, "row point"], basis: Cosines, shape: tuple[int, ...]) -> Float[Array, "row x y z"]:
    """The sum over points of each row times each basis function up to `shape`."""
    x, y, z = (terms[:count] for terms, count in zip(basis, shape, strict=True))
    return jnp.einsum("rxn,yzn->rxyz", values[:, None] * x, y[:, None] * z)


def improve(
    coefficients: Float[Array, "contrast 5 6 5"],
    precision_moments: Float[Array, "contrast contrast 9 11 9"],
    residual_moments: Float[Array, "contrast 5 6 5"],
) -> Float[Array, "contrast 5 6 5"]:
    """The paper's weighted least-squares update, solved for the change so that float32 is enough."""
    x, y, z = (_product_to_sum(count).astype(coefficients.dtype) for count in SHAPE)
    normal = jnp.einsum("mnpqr,aip,bjq,ckr->mabcnijk", precision_moments, x, y, z).reshape(coefficients.size, -1)
    normal += jnp.diag(PRIOR_PRECISION + DAMPING * jnp.diag(normal))
    change = cho_solve(cho_factor(normal), (residual_moments - PRIOR_PRECISION * coefficients).ravel())
    return coefficients + change.reshape(coefficients.shape)


def _product_to_sum(count: int) -> Float[np.ndarray, "count count twice"]:
    """cos(a t) cos(b t) = (cos((a + b) t) + cos((a - b) t)) / 2."""
    a, b, frequency = np.ogrid[:count, :count, : 2 * count - 1]
    return 0.5 * (frequency == a + b) + 0.5 * (frequency == abs(a - b))
