"""The paper's likelihood: Gaussian mixtures over log intensities, and their M-step (sections 2.2 and 2.3).

The paper assumes that every voxel has every contrast. Here any may be missing, as where a FLAIR covers less than the
T1w. Such a voxel has the marginal density of the contrasts that it does have, and in the M-step the missing ones take
their conditional expectations. A voxel's pattern says which it has: bit c is set where contrast c is observed.

A log density is a quadratic in the intensities. So with the voxels' `monomials` as a matrix, all densities are one
matrix product, and all sufficient statistics another.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from bids_msseg.model.blocks import materialize
from bids_msseg.model.mesh import take

# Where lesions are modelled, theirs is the last of the free Gaussians, and of the paper's classes.
LESION_INDEX = -1
# In logs, and not in the paper. Many equal values would otherwise shrink a variance below its rounding error.
LEAST_SD = 0.015


class Gaussians(NamedTuple):
    """The paper's mu_k and Sigma_k."""

    means: Float[Array, "gaussian contrast"]
    covariances: Float[Array, "gaussian contrast contrast"]


class Marginals(NamedTuple):
    """Each Gaussian restricted to each pattern. Precisions are zero in the rows and columns that are missing."""

    precisions: Float[Array, "gaussian pattern contrast contrast"]
    log_normalizers: Float[Array, "gaussian pattern"]


class Moments(NamedTuple):
    """Each Gaussian's weighted count, mean and covariance of the voxels: the paper's N_k, m_k and V_k."""

    counts: Float[Array, " gaussian"]
    means: Float[Array, "gaussian contrast"]
    covariances: Float[Array, "gaussian contrast contrast"]


def pattern_masks(contrasts: int) -> Bool[np.ndarray, "pattern contrast"]:
    """The contrasts that patterns 1, 2, ... have. Pattern 0 has none, and its likelihood is one."""
    return (np.arange(1, 2**contrasts)[:, None] >> np.arange(contrasts)) & 1 > 0


def observed(patterns: Int[Array, " point"], contrasts: int) -> Bool[Array, "contrast point"]:
    """Whether each voxel has each contrast."""
    return (patterns >> np.arange(contrasts)[:, None]) & 1 > 0


def pattern_indicators(patterns: Int[Array, " point"], contrasts: int) -> Bool[Array, "pattern point"]:
    """Whether each voxel has each of the patterns 1, 2, ..."""
    return patterns == jnp.arange(1, 2**contrasts)[:, None]


def invert(matrices: Float[Array, "... n n"]) -> tuple[Float[Array, "... n n"], Float[Array, "..."]]:
    """Inverses and log determinants of tiny positive definite matrices.

    This is Gauss-Jordan elimination by the sweep operator. Unlike a call to LAPACK, it compiles into the code around
    it.
    """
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
    """Each Gaussian's marginal under each pattern. A missing contrast is inverted as a unit variance, and zeroed."""
    contrasts = gaussians.means.shape[1]
    masks = pattern_masks(contrasts)
    kept = masks[:, :, None] & masks[:, None, :]
    identity = jnp.eye(contrasts, dtype=gaussians.means.dtype)
    inverses, log_determinants = invert(jnp.where(kept, gaussians.covariances[:, None], identity))
    dimensions = masks.sum(axis=1).astype(identity.dtype)
    return Marginals(jnp.where(kept, inverses, 0), -0.5 * (log_determinants + dimensions * math.log(2 * math.pi)))


def monomials(values: Float[Array, "contrast point"], patterns: Int[Array, " point"]) -> Float[Array, "feature point"]:
    """The terms of a quadratic in each voxel's values: for two contrasts 1, a, b, a a, a b and b b.

    There is a block of rows for each pattern, and a voxel has zeros in all but its own.
    """
    augmented = materialize(jnp.vstack([jnp.ones_like(values[0]), values]))
    first, second = (take(augmented, jnp.asarray(rows, jnp.int32)) for rows in np.triu_indices(len(augmented)))
    terms = jnp.where(pattern_indicators(patterns, len(values))[:, None], first * second, 0)
    return materialize(terms).reshape(-1, len(patterns))


def density_coefficients(gaussians: Gaussians, marginals: Marginals) -> Float[Array, "gaussian feature"]:
    """The coefficients of each Gaussian's log density as a quadratic. These times `monomials` are the log densities."""
    count, contrasts = gaussians.means.shape
    identity = jnp.broadcast_to(jnp.eye(contrasts, dtype=gaussians.means.dtype), (count, contrasts, contrasts))
    # This matrix takes (1, values) to values - mean.
    centring = jnp.concatenate([-gaussians.means[:, :, None], identity], axis=2)
    quadratic = jnp.einsum("gci,gpcd,gdj->gpij", centring, marginals.precisions, centring)
    rows, columns = np.triu_indices(contrasts + 1)
    # The factor is -1/2, and a term off the diagonal occurs twice.
    coefficients = quadratic[:, :, rows, columns] * np.where(rows == columns, -0.5, -1).astype(quadratic.dtype)
    return coefficients.at[:, :, 0].add(marginals.log_normalizers).reshape(count, -1)


def log_densities(
    gaussians: Gaussians, values: Float[Array, "contrast point"], patterns: Int[Array, " point"]
) -> Float[Array, "gaussian point"]:
    """log N(values | mu_k, Sigma_k) for each Gaussian, over the contrasts that each voxel has."""
    return density_coefficients(gaussians, marginalize(gaussians)) @ monomials(values, patterns)


def complete_moments(gaussians: Gaussians, marginals: Marginals, sums: Float[Array, "gaussian feature"]) -> Moments:
    """The moments, with missing contrasts at their conditional expectations under `gaussians`.

    `sums` are the responsibilities times the `monomials`. Without missing contrasts, this is the plain weighted mean
    and covariance.
    """
    count, contrasts = gaussians.means.shape
    # Unpack each pattern's sums into the symmetric matrix sum_i w_ik (1, values) (1, values)^T.
    packed = np.zeros((contrasts + 1, contrasts + 1), int)
    packed[np.triu_indices(contrasts + 1)] = np.arange((contrasts + 1) * (contrasts + 2) // 2)
    products = sums.reshape(count, 2**contrasts - 1, -1)[:, :, np.maximum(packed, packed.T)]
    # The regression of all contrasts on the observed ones. It gives the expected deviation from the old mean, which is
    # linear in (1, values), and the covariance that remains in the missing contrasts.
    regression = gaussians.covariances[:, None] @ marginals.precisions
    deviation = jnp.concatenate([-regression @ gaussians.means[:, None, :, None], regression], axis=3)
    unexplained = gaussians.covariances[:, None] - regression @ gaussians.covariances[:, None]
    scatter = deviation @ products @ deviation.swapaxes(2, 3) + products[:, :, :1, :1] * unexplained

    counts = products[:, :, 0, 0].sum(axis=1)
    divisor = jnp.maximum(counts, 1e-6)
    shift = jnp.einsum("gpci,gpi->gc", deviation, products[:, :, 0]) / divisor[:, None]
    covariances = scatter.sum(axis=1) / divisor[:, None, None] - shift[:, :, None] * shift[:, None, :]
    return Moments(counts, gaussians.means + shift, (covariances + covariances.swapaxes(1, 2)) / 2)


def expected_costs(gaussians: Gaussians, moments: Moments) -> Float[Array, " gaussian"]:
    """Minus the log density that each Gaussian gives to voxels with its moments, up to a constant."""
    precisions, log_determinants = invert(gaussians.covariances)
    offsets = moments.means - gaussians.means
    scatter = moments.covariances + offsets[:, :, None] * offsets[:, None, :]
    return 0.5 * moments.counts * (log_determinants + jnp.sum(precisions * scatter, axis=(1, 2)))


def floor_count(contrasts: int) -> float:
    """Each covariance has this many pseudo-observations of the identity, so that it cannot collapse.

    The paper's prior is flat. Its authors' software uses N - 1 for N contrasts, and one contrast gets a tenth here.
    """
    return max(contrasts - 1, 0.1)


def floor_cost(covariances: Float[Array, "gaussian contrast contrast"]) -> Float[Array, ""]:
    """Minus the log of the prior that those pseudo-observations stand for."""
    precisions, log_determinants = invert(covariances)
    return 0.5 * floor_count(covariances.shape[1]) * jnp.sum(log_determinants + jnp.trace(precisions, axis1=1, axis2=2))


def diagonal_if(matrices: Float[Array, "... n n"], diagonal: Array | bool) -> Float[Array, "... n n"]:
    """The matrices, with zeros off the diagonal if `diagonal` is true."""
    return jnp.where(diagonal & ~np.eye(matrices.shape[-1], dtype=bool), 0, matrices)


def maximize(moments: Moments, diagonal: Array | bool) -> Gaussians:
    """The M-step of Gaussians that are not tied to each other."""
    counts, contrasts = moments.counts[:, None, None], moments.means.shape[1]
    floor = floor_count(contrasts)
    covariances = (counts * moments.covariances + floor * jnp.eye(contrasts, dtype=counts.dtype)) / (counts + floor)
    return Gaussians(moments.means, diagonal_if(covariances, diagonal))


def bounded(gaussians: Gaussians) -> Gaussians:
    """The nearest Gaussians whose standard deviation is at least `LEAST_SD` in every direction."""
    variances, axes = jnp.linalg.eigh(gaussians.covariances)
    lacking = jnp.maximum(LEAST_SD**2 - variances, 0)
    return gaussians._replace(covariances=gaussians.covariances + (axes * lacking[:, None]) @ axes.swapaxes(1, 2))
