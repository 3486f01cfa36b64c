"""The prior that ties the lesion's Gaussian to that of white matter, and the M-step under it.

A scan with few lesions says little about how they look. So the paper (section 3.2) gives their mean and covariance a
normal-inverse-Wishart prior, as if nu voxels had been seen with white matter's mean and kappa times its covariance:

    mu_les ~ N(mu_WM, Sigma_les / nu)        Sigma_les ~ IW(kappa nu Sigma_WM, nu - N - 2)

for N contrasts. The lesion's Gaussian is always the last. Here that prior is also cut off on the side of dark CSF,
which would otherwise draw the Gaussian away from the lesions wherever the ventricles are wide.

The updates are those of the paper's second appendix, but for its misprints, which the comments below name. A test
checks that the gradient of the cost vanishes at their fixed point.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from bids_msseg.model.mixture import LESION_INDEX, Gaussians, Moments, diagonal_if, floor_count, invert

# The paper's nu: 500 pseudo-voxels of 1 mm3. The fit weighs voxels by their volume, which scales nu by voxel size.
PSEUDO_VOLUME_MM3 = 500.0
# How much wider than white matter the pseudo-voxels are spread.
KAPPA = 50.0


def tie_cost(gaussians: Gaussians, white: int) -> Float[Array, ""]:
    """Minus the log of the prior, up to a constant."""
    nu, contrasts = PSEUDO_VOLUME_MM3, gaussians.means.shape[1]
    precision, lesion_log_determinant = invert(gaussians.covariances[LESION_INDEX])
    _, white_log_determinant = invert(gaussians.covariances[white])
    offset = gaussians.means[LESION_INDEX] - gaussians.means[white]
    scatter = nu * (jnp.outer(offset, offset) + KAPPA * gaussians.covariances[white])
    return 0.5 * (
        nu * lesion_log_determinant - (nu - contrasts - 2) * white_log_determinant + jnp.sum(precision * scatter)
    )


def apart_from_csf(
    gaussians: Gaussians, white: int, csf: Float[Array, " contrast"], diagonal: Array | bool
) -> Gaussians:
    """The nearest Gaussians that the prior allows: a lesion is tissue, so on average at most half as dark as CSF is.

    `csf` is a multiple of white matter's intensity. The lesion's covariance is taken about its new mean.
    """
    darkest = gaussians.means[white] + jnp.log((1 + jnp.minimum(csf, 1)) / 2)
    shift = jnp.maximum(darkest - gaussians.means[LESION_INDEX], 0)
    return Gaussians(
        gaussians.means.at[LESION_INDEX].add(shift),
        gaussians.covariances.at[LESION_INDEX].add(diagonal_if(jnp.outer(shift, shift), diagonal)),
    )


def lesion_posterior(
    moments: Moments, white_mean: Float[Array, " contrast"], nu: Array | float
) -> tuple[Float[Array, " contrast"], Float[Array, "contrast contrast"]]:
    """The mean of the lesion's Gaussian given its voxels, and the paper's Psi.

    Psi is the scatter of those voxels, plus that of their mean about white matter's.
    """
    count, mean = moments.counts[LESION_INDEX], moments.means[LESION_INDEX]
    offset = mean - white_mean
    psi = count * nu / (count + nu) * jnp.outer(offset, offset) + count * moments.covariances[LESION_INDEX]
    return (count * mean + nu * white_mean) / (count + nu), psi


def maximize_tied(old: Gaussians, untied: Gaussians, moments: Moments, white: int, diagonal: Array | bool) -> Gaussians:
    """The M-step of white matter and lesion. `untied` has that of all other Gaussians, and `old` the values before."""
    nu, contrasts = PSEUDO_VOLUME_MM3, old.means.shape[1]
    identity = jnp.eye(contrasts, dtype=old.means.dtype)
    white_count, lesion_count = moments.counts[white], moments.counts[LESION_INDEX]
    lesion_precision, _ = invert(old.covariances[LESION_INDEX])
    white_precision, _ = invert(old.covariances[white])

    # The paper prints the weight nu N_WM / (nu + N_WM) here.
    pull = nu * lesion_count / (nu + lesion_count) * lesion_precision
    combined, _ = invert(white_count * white_precision + pull)
    white_mean = moments.means[white] + combined @ pull @ (moments.means[LESION_INDEX] - moments.means[white])
    lesion_mean, psi = lesion_posterior(moments, white_mean, nu)
    psi = diagonal_if(psi, diagonal)

    # The paper takes the scatter about the voxels' mean m_WM, where it must be about the new mu_WM. It also prints
    # Sigma_les Sigma_WM^-1 Psi for Sigma_WM Sigma_les^-1 Psi. That product is not symmetric, so the result is made so.
    shift, floor = moments.means[white] - white_mean, floor_count(contrasts)
    scatter = white_count * (moments.covariances[white] + jnp.outer(shift, shift)) + floor * identity
    scatter += old.covariances[white] @ lesion_precision @ psi
    white_covariance = (
        diagonal_if(scatter + scatter.T, diagonal) / 2 / (white_count + floor + lesion_count + contrasts + 2)
    )
    lesion_covariance = (psi + nu * KAPPA * white_covariance) / (lesion_count + nu)
    return untied._replace(
        means=untied.means.at[white].set(white_mean).at[LESION_INDEX].set(lesion_mean),
        covariances=untied.covariances.at[white].set(white_covariance).at[LESION_INDEX].set(lesion_covariance),
    )
