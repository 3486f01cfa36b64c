"""The bias field: a smooth function that is added to the log intensities (the paper's C phi_i).

The basis functions phi are products of three cosines, one along each axis of the atlas. Given the Gaussians and the
responsibilities, the best coefficients C solve a weighted least-squares problem (the paper's first appendix).

Its normal equations would need a sum over all voxels for each pair of basis functions. So during the fit, each voxel
reads the field at the nearest knot of a 3 mm lattice. That moves a value by about 0.2%, and lets the sums run one axis
at a time, whatever the scan's own grid.
"""

import math
from functools import reduce
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, ArrayLike, Float, Int

from bids_msseg.model.blocks import materialize
from bids_msseg.model.mesh import add_rows, dot, take

# One function per 50 mm and a constant. Lying in atlas space, the basis does not depend on the field of view.
SHAPE = (5, 6, 5)
SPACING_MM = 50.0
# Where every cosine has its first maximum: 10 to 17 mm outside the corner of the atlas's box.
ORIGIN_MM = (-100.0, -143.0, -82.0)
# The lattice, which spans the atlas's box.
KNOTS = (61, 73, 61)
KNOT_MM = 3.0
FIRST_KNOT_MM = (-90.0, -126.0, -72.0)
# The prior's precision for a cosine of the shortest wavelength. It weighs as much as 10 ml of tissue whose log
# intensities have a standard deviation of 0.1.
BENDING = 1e6
# This share is added to the normal matrix's diagonal, so that rounding cannot make it indefinite.
DAMPING = 1e-5

AnyArray = TypeVar("AnyArray", Array, np.ndarray)


def _angles(axis: int, positions: ArrayLike) -> ArrayLike:
    """The argument of the first cosine along an axis, at positions in mm."""
    return (positions - ORIGIN_MM[axis]) * (math.pi / ((SHAPE[axis] - 1) * SPACING_MM))


def _knot_basis(dtype: np.dtype) -> list[Float[np.ndarray, "knot function"]]:
    """For each axis, the value of each cosine at each knot."""
    positions = [first + KNOT_MM * np.arange(count) for first, count in zip(FIRST_KNOT_MM, KNOTS, strict=True)]
    return [np.cos(np.outer(_angles(axis, positions[axis]), range(SHAPE[axis]))).astype(dtype) for axis in range(3)]


def nearest_knots(points: Float[Array, "3 point"]) -> Int[Array, " point"]:
    """The flat index of the lattice knot that is nearest to each point, given in the atlas's mm."""
    i, j, k = (
        jnp.clip((points[axis] - FIRST_KNOT_MM[axis]) / KNOT_MM + 0.5, 0, KNOTS[axis] - 1).astype(jnp.int32)
        for axis in range(3)
    )
    return (i * KNOTS[1] + j) * KNOTS[2] + k


def at_knots(
    coefficients: Float[Array, "contrast 5 6 5"], knots: Int[Array, " point"]
) -> Float[Array, "contrast point"]:
    """The field of each contrast at these knots, as the fit sees it."""
    lattice = jnp.einsum("nabc,ia,jb,kc->nijk", coefficients, *_knot_basis(coefficients.dtype))
    return jnp.stack([take(field.ravel(), knots) for field in lattice])


def evaluate(
    coefficients: Float[ArrayLike, "contrast 5 6 5"], points: Float[AnyArray, "3 point"]
) -> Float[AnyArray, "contrast point"]:
    """The smooth field itself, at any points in the atlas's mm.

    Points that come as a NumPy array are evaluated by NumPy, which spares a compilation for each number of points.
    """
    xp: Any = points.__array_namespace__()

    def cosines(axis: int) -> Array:
        # Chebyshev's recurrence, since a cosine costs as much as dozens of products.
        terms = [xp.ones_like(points[axis]), xp.cos(_angles(axis, points[axis]))]
        while len(terms) < SHAPE[axis]:
            terms.append(2 * terms[1] * terms[-1] - terms[-2])
        return xp.stack(terms)

    x, y, z = (cosines(axis) if xp is np else materialize(cosines(axis)) for axis in range(3))
    lines = xp.tensordot(xp.moveaxis(xp.asarray(coefficients), 3, 0), y, (3, 0))
    return xp.asarray(dot(x, dot(z, lines).swapaxes(0, 1)))


def prior_precisions() -> Float[np.ndarray, "5 6 5"]:
    """Of each coefficient. As in a bending energy, it grows with the fourth power of the cosine's frequency.

    A coil's field bends slowly. Under the paper's flat prior, the field also follows the anatomy and dims a tumour, and
    it runs wild where there are no voxels, as around a stripped brain.
    """
    frequencies = np.ix_(*(np.linspace(0, 1, count, dtype=np.float32) for count in SHAPE))
    return BENDING * reduce(np.add, (frequency**2 for frequency in frequencies)) ** 2


def prior_cost(coefficients: Float[Array, "contrast 5 6 5"]) -> Float[Array, ""]:
    """Minus the log of the Gaussian prior on the coefficients."""
    return 0.5 * jnp.sum(prior_precisions() * coefficients**2)


def improve(
    coefficients: Float[Array, "contrast 5 6 5"],
    knots: Int[Array, " point"],
    precisions: Float[Array, "contrast contrast point"],
    residuals: Float[Array, "contrast point"],
) -> Float[Array, "contrast 5 6 5"]:
    """The M-step of the bias field. It solves for the change in the coefficients, so that float32 is enough.

    precisions: sum_k w_ik Sigma_k^-1 at each voxel, which are the weights of the least squares.
    residuals: sum_k w_ik Sigma_k^-1 (corrected_i - mu_k), which is what the present field leaves unexplained.
    """
    contrasts, basis = len(coefficients), _knot_basis(coefficients.dtype)

    def on_lattice(values: Float[Array, " point"]) -> Float[Array, "61 73 61"]:
        """The sum of the voxels' values at each knot."""
        return add_rows(jnp.zeros(math.prod(KNOTS), values.dtype), knots, values).reshape(KNOTS)

    def block(weights: Float[Array, " point"]) -> Float[Array, "150 150"]:
        """The normal matrix's block for one pair of contrasts: sum_i weight_i phi_i phi_i^T."""
        x, y, z = (terms[:, :, None] * terms[:, None] for terms in basis)
        return jnp.einsum("ijk,iad,jbe,kcf->abcdef", on_lattice(weights), x, y, z).reshape(math.prod(SHAPE), -1)

    blocks = {(m, n): block(precisions[m, n]) for m in range(contrasts) for n in range(m, contrasts)}
    normal = jnp.block([[blocks[min(m, n), max(m, n)] for n in range(contrasts)] for m in range(contrasts)])
    normal += jnp.diag(np.tile(prior_precisions().ravel(), contrasts) + DAMPING * jnp.diag(normal))
    right_side = jnp.stack([jnp.einsum("ijk,ia,jb,kc->abc", on_lattice(values), *basis) for values in residuals])
    change = cho_solve(cho_factor(normal), (right_side - prior_precisions() * coefficients).ravel())
    return coefficients + change.reshape(coefficients.shape)
