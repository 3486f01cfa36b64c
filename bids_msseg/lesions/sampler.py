"""The posterior probability of lesion, by the blocked Gibbs sampler of the paper's third appendix.

The mesh, the bias field and the healthy Gaussians stay at their point estimates. Each sweep draws in turn:

    1. the lesion's Gaussian (theta_les), given the lesion map z
    2. the code h, from the VAE's encoder, given z
    3. the map z, given both. A voxel's prior of lesion is f_i(h) rho_i.

The result is the mean of step 3's probabilities over the sweeps.

Two things depart from the paper. The sampler runs only on candidates, the voxels that could be lesion at the point
estimate without the VAE. As f_i <= 1, only a different draw of theta_les could add another, which is neglected. And the
density of a healthy voxel includes the blends and the outliers of `model/likelihood.py`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32

from bids_msseg.compilation.jit import cached_jit
from bids_msseg.lesions import sparse_vae
from bids_msseg.lesions.sparse_plan import Plan
from bids_msseg.lesions.vae import Weights
from bids_msseg.model import mixture
from bids_msseg.model.lesion_tie import KAPPA, lesion_posterior
from bids_msseg.model.mixture import Gaussians, Moments


class Candidates(NamedTuple):
    """The voxels that could be lesion.

    values: their bias-corrected log intensities. patterns: which contrasts each has, as in `model/mixture.py`.
    lesion_prior: the paper's rho_i. Padding has zero.
    log_healthy: the log density of the values if the voxel is not lesion.
    """

    values: Float[Array, "contrast candidate"]
    patterns: Int[Array, " candidate"]
    lesion_prior: Float[Array, " candidate"]
    log_healthy: Float[Array, " candidate"]


class NIWPrior(NamedTuple):
    """The prior of the lesion's Gaussian: white matter's Gaussian, and nu in voxels of this scan. See
    `model/lesion_tie.py`.
    """

    mean: Float[Array, " contrast"]
    covariance: Float[Array, "contrast contrast"]
    nu: float
    diagonal: bool


class ShapeModel(NamedTuple):
    """The VAE's weights, and the tables that confine it to this scan's candidates."""

    weights: Weights
    plan: Plan


def lesion_probability(
    log_lesion: Float[Array, " candidate"], log_healthy: Float[Array, " candidate"], prior: Float[Array, " candidate"]
) -> Float[Array, " candidate"]:
    """Bayes' rule for one voxel, in log odds."""
    return jax.nn.sigmoid(log_lesion - log_healthy + jnp.log(prior) - jnp.log1p(-prior))


def draw_lesion_gaussian(
    key: PRNGKeyArray, tie: NIWPrior, candidates: Candidates, lesions: Bool[Array, " candidate"]
) -> Gaussians:
    """Draw the lesion's Gaussian from its normal-inverse-Wishart conditional.

    Only the lesion voxels that have every contrast inform it.
    """
    contrasts = len(tie.mean)
    weights = (lesions & (candidates.patterns == 2**contrasts - 1)).astype(tie.mean.dtype)
    count = weights.sum()
    mean = candidates.values @ weights / jnp.maximum(count, 1)
    centred = candidates.values - mean[:, None]
    covariance = (centred * weights) @ centred.T / jnp.maximum(count, 1)
    centre, psi = lesion_posterior(Moments(count[None], mean[None], covariance[None]), tie.mean, tie.nu)
    root = jnp.linalg.cholesky(mixture.diagonal_if(psi + tie.nu * KAPPA * tie.covariance, tie.diagonal))

    # Bartlett's decomposition draws a triangular factor of a Wishart matrix. `factor` is then a square root of the
    # inverse-Wishart draw. A diagonal covariance has independent inverse-gamma variances instead.
    normal_key, chi_key = jax.random.split(key)
    normals = jax.random.normal(normal_key, (contrasts + 1, contrasts), mean.dtype)
    for_mean, for_factor = normals[0], normals[1:]
    # The prior has nu - N - 2 degrees of freedom, with N = 1 for a variance on its own. Each row of the factor has one
    # less than the row before.
    freedom = count + tie.nu - jnp.where(tie.diagonal, 1 + 2, contrasts + 2 + jnp.arange(contrasts))
    bartlett = jnp.diag(jnp.sqrt(jax.random.chisquare(chi_key, freedom, dtype=mean.dtype)))
    bartlett += jnp.where(tie.diagonal, 0, jnp.tril(for_factor, -1))
    factor = jax.scipy.linalg.solve_triangular(bartlett, root.T, lower=True).T
    drawn_mean = centre + factor @ for_mean / jnp.sqrt(count + tie.nu)
    return Gaussians(drawn_mean[None], (factor @ factor.T)[None])


def sweep(
    key: PRNGKeyArray,
    tie: NIWPrior,
    candidates: Candidates,
    shape: ShapeModel | None,
    lesions: Bool[Array, " candidate"],
) -> tuple[Bool[Array, " candidate"], Float[Array, " candidate"]]:
    """The next lesion map, and the probabilities that it was drawn from. Without a shape model, f_i is one."""
    intensity_key, code_key, lesion_key = jax.random.split(key, 3)
    gaussian = draw_lesion_gaussian(intensity_key, tie, candidates, lesions)
    prior = candidates.lesion_prior
    if shape is not None:
        mean, sd = sparse_vae.encode(*shape, lesions.astype(jnp.float32))
        prior *= sparse_vae.decode(*shape, mean + sd * jax.random.normal(code_key, mean.shape))
    log_lesion = mixture.log_densities(gaussian, candidates.values, candidates.patterns)[0]
    probability = lesion_probability(log_lesion, candidates.log_healthy, prior)
    return jax.random.bernoulli(lesion_key, probability), probability


@cached_jit()
def run_chain(
    seed: UInt32[Array, "2"],
    tie: NIWPrior,
    candidates: Candidates,
    shape: ShapeModel | None,
    lesions: Bool[Array, " candidate"],
    burn_in: int,
    samples: int,
) -> Float[Array, " candidate"]:
    """The mean probability of lesion over `samples` sweeps that follow `burn_in` others, starting from the map
    `lesions`.
    """
    key = jax.random.wrap_key_data(seed, impl="threefry2x32")

    def advance(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        lesions, total = state
        lesions, probability = sweep(jax.random.fold_in(key, index), tie, candidates, shape, lesions)
        return lesions, total + jnp.where(index >= burn_in, probability, 0)

    _, total = jax.lax.fori_loop(0, burn_in + samples, advance, (lesions, jnp.zeros_like(candidates.lesion_prior)))
    return total / samples
