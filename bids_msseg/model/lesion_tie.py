"""The normal-inverse-Wishart prior that ties the lesion Gaussian, which is the last, to that of white matter."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from bids_msseg.model.mixture import Gaussians, Moments, floor_count, invert, restrict

# The paper's nu: 500 pseudo-voxels of 1 mm3. The fit weighs voxels by their volume, which scales nu by voxel size.
PSEUDO_VOLUME_MM3 = 500.0
# The paper's kappa: how much wider than white matter the pseudo-voxels are spread.
SPREAD = 50.0


def tie_cost(gaussians: Gaussians, white: int) -> Float[Array, ""]:
    """Minus the log of the prior, up to a constant."""
    nu, contrasts = PSEUDO_VOLUME_MM3, gaussians.means.shape[1]
    precision, lesion_log_determinant = invert(gaussians.covariances[-1])
    _, white_log_determinant = invert(gaussians.covariances[white])
    offset = gaussians.means[-1] - gaussians.means[white]
    scatter = nu * (jnp.outer(offset, offset) + SPREAD * gaussians.covariances[white])
    return 0.5 * (
        nu * lesion_log_determinant - (nu - contrasts - 2) * white_log_determinant + jnp.sum(precision * scatter)
    )


def lesion_posterior(
    moments: Moments, white_mean: Float[Array, " contrast"], nu: Array | float
) -> tuple[Float[Array, " contrast"], Float[Array, "contrast contrast"]]:
    """The lesion mean given the lesion's voxels, and the paper's Psi."""
    count, mean = moments.counts[-1], moments.means[-1]
    offset = mean - white_mean
    psi = count * nu / (count + nu) * jnp.outer(offset, offset) + count * moments.covariances[-1]
    return (count * mean + nu * white_mean) / (count + nu), psi


def maximize_tied(old: Gaussians, untied: Gaussians, moments: Moments, white: int, diagonal: Array | bool) -> Gaussians:
    """Replace the white-matter and lesion updates by those of the paper's second appendix, misprints corrected."""
    nu, contrasts = PSEUDO_VOLUME_MM3, old.means.shape[1]
    identity = jnp.eye(contrasts, dtype=old.means.dtype)
    white_count, lesion_count = moments.counts[white], moments.counts[-1]
    lesion_precision, _ = invert(old.covariances[-1])
    white_precision, _ = invert(old.covariances[white])

    pull = nu * lesion_count / (nu + lesion_count) * lesion_precision
    combined, _ = invert(white_count * white_precision + pull)
    white_mean = moments.means[white] + combined @ pull @ (moments.means[-1] - moments.means[white])
    lesion_mean, psi = lesion_posterior(moments, white_mean, nu)
    psi = restrict(psi, diagonal)

    shift, floor = moments.means[white] - white_mean, floor_count(contrasts)
    scatter = white_count * (moments.covariances[white] + jnp.outer(shift, shift)) + floor * identity
    scatter += old.covariances[white] @ lesion_precision @ psi
    white_covariance = (
        restrict(scatter + scatter.T, diagonal) / 2 / (white_count + floor + lesion_count + contrasts + 2)
    )
    lesion_covariance = (psi + nu * SPREAD * white_covariance) / (lesion_count + nu)
    return untied._replace(
        means=untied.means.at[white].set(white_mean).at[-1].set(lesion_mean),
        covariances=untied.covariances.at[white].set(white_covariance).at[-1].set(lesion_covariance),
    )
