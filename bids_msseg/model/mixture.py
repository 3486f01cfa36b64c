"""Gaussian mixtures over log intensities, any of which may be missing at a voxel.

A voxel's pattern says which contrasts it has: bit c is set where contrast c is observed.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

# In logs. Many equal values would otherwise shrink a variance below the rounding error of its moments.
LEAST_SPREAD = 0.015


class Gaussians(NamedTuple):
    """`weights` sum to one within each class."""

    weights: Float[Array, " gaussian"]
    means: Float[Array, "gaussian contrast"]
    covariances: Float[Array, "gaussian contrast contrast"]


class Marginals(NamedTuple):
    """Each Gaussian restricted to each pattern. Precisions are zero in the rows and columns that are missing."""

    precisions: Float[Array, "gaussian pattern contrast contrast"]
    log_normalizers: Float[Array, "gaussian pattern"]


class Moments(NamedTuple):
    """The paper's N, m and V."""

    counts: Float[Array, " gaussian"]
    means: Float[Array, "gaussian contrast"]
    covariances: Float[Array, "gaussian contrast contrast"]


def pattern_masks(contrasts: int) -> Bool[np.ndarray, "pattern contrast"]:
    """What patterns 1, 2, ... observe. Pattern 0 observes nothing, and has a likelihood of one."""
    return (np.arange(1, 2**contrasts)[:, None] >> np.arange(contrasts)) & 1 > 0


def observed(patterns: Int[Array, " point"], contrasts: int) -> Bool[Array, "contrast point"]:
    return (patterns >> jnp.arange(contrasts)[:, None]) & 1 > 0


def pattern_indicators(patterns: Int[Array, " point"], contrasts: int) -> Bool[Array, "pattern point"]:
    return patterns == jnp.arange(1, 2**contrasts)[:, None]


def invert(matrices: Float[Array, "... n n"]) -> tuple[Float[Array, "... n n"], Float[Array, "..."]]:
    """Inverses and log determinants of tiny positive definite matrices, by Gauss-Jordan sweeps without LAPACK."""
    size = matrices.shape[-1]
    log_determinant = jnp.zeros(matrices.shape[:-2], matrices.dtype)
    for k in range(size):
        unit = np.arange(size) == k
        pivot = matrices[..., k, k]
        column = jnp.where(unit, -1, matrices[..., k])
        outer = column[..., :, None] * column[..., None, :] / pivot[..., None, None]
        matrices = jnp.where(unit[:, None] | unit, 0, matrices) - outer
        log_determinant += jnp.log(pivot)
    return -matrices, log_determinant


def marginalize(gaussians: Gaussians) -> Marginals:
    contrasts = gaussians.means.shape[1]
    masks = pattern_masks(contrasts)
    kept = masks[:, :, None] & masks[:, None, :]
    identity = jnp.eye(contrasts, dtype=gaussians.means.dtype)
    inverses, log_determinants = invert(jnp.where(kept, gaussians.covariances[:, None], identity))
    dimensions = masks.sum(axis=1).astype(identity.dtype)
    return Marginals(jnp.where(kept, inverses, 0), -0.5 * (log_determinants + dimensions * math.log(2 * math.pi)))


def monomials(values: Float[Array, "contrast point"], patterns: Int[Array, " point"]) -> Float[Array, "feature point"]:
    """The distinct products of (1, values), in the block of the voxel's pattern.

    Log densities and sufficient statistics are both linear in these, so each is one matrix product.
    """
    augmented = [jnp.ones_like(values[0]), *values]
    products = [augmented[i] * augmented[j] for i, j in zip(*np.triu_indices(len(augmented)), strict=True)]
    return jnp.stack([jnp.where(patterns == own, term, 0) for own in range(1, 2 ** len(values)) for term in products])


def density_coefficients(gaussians: Gaussians, marginals: Marginals) -> Float[Array, "gaussian feature"]:
    """These times `monomials` are the log densities."""
    count, contrasts = gaussians.means.shape
    identity = jnp.broadcast_to(jnp.eye(contrasts, dtype=gaussians.means.dtype), (count, contrasts, contrasts))
    centring = jnp.concatenate([-gaussians.means[:, :, None], identity], axis=2)
    quadratic = jnp.einsum("gci,gpcd,gdj->gpij", centring, marginals.precisions, centring)
    rows, columns = np.triu_indices(contrasts + 1)
    coefficients = quadratic[:, :, rows, columns] * np.where(rows == columns, -0.5, -1).astype(quadratic.dtype)
    return coefficients.at[:, :, 0].add(marginals.log_normalizers).reshape(count, -1)


def log_densities(
    gaussians: Gaussians, values: Float[Array, "contrast point"], patterns: Int[Array, " point"]
) -> Float[Array, "gaussian point"]:
    return density_coefficients(gaussians, marginalize(gaussians)) @ monomials(values, patterns)


def complete_moments(gaussians: Gaussians, marginals: Marginals, sums: Float[Array, "gaussian feature"]) -> Moments:
    """Moments from weighted sums of `monomials`, with missing contrasts at their conditional expectations."""
    count, contrasts = gaussians.means.shape
    packed = np.zeros((contrasts + 1, contrasts + 1), int)
    packed[np.triu_indices(contrasts + 1)] = np.arange((contrasts + 1) * (contrasts + 2) // 2)
    products = sums.reshape(count, 2**contrasts - 1, -1)[:, :, np.maximum(packed, packed.T)]
    # The expected deviation from the old mean is linear in (1, values).
    gain = gaussians.covariances[:, None] @ marginals.precisions
    deviation = jnp.concatenate([-gain @ gaussians.means[:, None, :, None], gain], axis=3)
    unexplained = gaussians.covariances[:, None] - gain @ gaussians.covariances[:, None]
    scatter = deviation @ products @ deviation.swapaxes(2, 3) + products[:, :, :1, :1] * unexplained

    counts = products[:, :, 0, 0].sum(axis=1)
    divisor = jnp.maximum(counts, 1e-6)
    shift = jnp.einsum("gpci,gpi->gc", deviation, products[:, :, 0]) / divisor[:, None]
    covariances = scatter.sum(axis=1) / divisor[:, None, None] - shift[:, :, None] * shift[:, None, :]
    return Moments(counts, gaussians.means + shift, (covariances + covariances.swapaxes(1, 2)) / 2)


def floor_count(contrasts: int) -> float:
    """Pseudo-observations of the identity, which keep a covariance from collapsing."""
    return max(contrasts - 1, 0.1)


def floor_cost(covariances: Float[Array, "gaussian contrast contrast"]) -> Float[Array, ""]:
    precisions, log_determinants = invert(covariances)
    return 0.5 * floor_count(covariances.shape[1]) * jnp.sum(log_determinants + jnp.trace(precisions, axis1=1, axis2=2))


def restrict(matrices: Float[Array, "... n n"], diagonal: Array | bool) -> Float[Array, "... n n"]:
    return jnp.where(diagonal & ~np.eye(matrices.shape[-1], dtype=bool), 0, matrices)


def maximize(moments: Moments, gaussian_class: Int[Array, " gaussian"], diagonal: Array | bool) -> Gaussians:
    """The M-step of Gaussians that are not tied to each other."""
    counts, contrasts = moments.counts[:, None, None], moments.means.shape[1]
    floor = floor_count(contrasts)
    covariances = (counts * moments.covariances + floor * jnp.eye(contrasts, dtype=counts.dtype)) / (counts + floor)
    shares = moments.counts + 1e-6
    class_totals = jnp.where(gaussian_class[:, None] == gaussian_class, shares, 0).sum(axis=1)
    return Gaussians(shares / class_totals, moments.means, restrict(covariances, diagonal))


def bounded(gaussians: Gaussians) -> Gaussians:
    """With at least `LEAST_SPREAD` in every direction: the best fit under that limit."""
    variances, axes = jnp.linalg.eigh(gaussians.covariances)
    lacking = jnp.maximum(LEAST_SPREAD**2 - variances, 0)
    return gaussians._replace(covariances=gaussians.covariances + (axes * lacking[:, None]) @ axes.swapaxes(1, 2))
