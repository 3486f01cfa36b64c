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

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from bids_msseg.atlas.vae_layers import CODE_SHAPE
from bids_msseg.compilation.jit import cached_jit
from bids_msseg.lesions import sparse_vae
from bids_msseg.lesions.sparse_plan import Plan
from bids_msseg.lesions.vae import Weights
from bids_msseg.model import mixture
from bids_msseg.model.lesion_tie import KAPPA, lesion_posterior
from bids_msseg.model.mixture import Gaussians, Moments

# Proposals for each draw from a chi-squared distribution. Fewer than one in twenty is rejected.
PROPOSALS = 6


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


class Noise(NamedTuple):
    """The random numbers of one sweep. NumPy draws them, so they are the same on any device and need no compiling.

    The first three are standard normal, and the others uniform.
    """

    gaussian: Float[np.ndarray, "contrast+1 contrast"]
    proposals: Float[np.ndarray, "proposal contrast"]
    code: Float[np.ndarray, "1 5 7 5 16"]
    acceptance: Float[np.ndarray, "proposal contrast"]
    lesions: Float[np.ndarray, " candidate"]

    @classmethod
    def draw(cls, random: np.random.Generator, contrasts: int, candidates: int) -> "Noise":
        return cls(
            gaussian=random.standard_normal((contrasts + 1, contrasts), np.float32),
            proposals=random.standard_normal((PROPOSALS, contrasts), np.float32),
            code=random.standard_normal(CODE_SHAPE, np.float32),
            acceptance=random.random((PROPOSALS, contrasts), np.float32),
            lesions=random.random(candidates, np.float32),
        )


def _chi_squared(freedom: Float[Array, " contrast"], noise: Noise) -> Float[Array, " contrast"]:
    """By Marsaglia and Tsang's rejection method for the gamma distribution (2000)."""
    shape = freedom / 2 - 1 / 3
    cubes = jnp.maximum(1 + noise.proposals / jnp.sqrt(9 * shape), 1e-6) ** 3
    accepted = jnp.log(noise.acceptance) < noise.proposals**2 / 2 + shape * (1 - cubes + jnp.log(cubes))
    return 2 * shape * jnp.select(list(accepted), list(cubes), 1)


def lesion_probability(
    log_lesion: Float[Array, " candidate"], log_healthy: Float[Array, " candidate"], prior: Float[Array, " candidate"]
) -> Float[Array, " candidate"]:
    """Bayes' rule for one voxel, in log odds."""
    return jax.nn.sigmoid(log_lesion - log_healthy + jnp.log(prior) - jnp.log1p(-prior))


def draw_lesion_gaussian(
    noise: Noise, tie: NIWPrior, candidates: Candidates, lesions: Bool[Array, " candidate"]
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
    for_mean, for_factor = noise.gaussian[0], noise.gaussian[1:]
    # The prior has nu - N - 2 degrees of freedom, with N = 1 for a variance on its own. Each row of the factor has one
    # less than the row before.
    freedom = count + tie.nu - jnp.where(tie.diagonal, 1 + 2, contrasts + 2 + jnp.arange(contrasts))
    bartlett = jnp.diag(jnp.sqrt(_chi_squared(freedom, noise)))
    bartlett += jnp.where(tie.diagonal, 0, jnp.tril(for_factor, -1))
    factor = jax.scipy.linalg.solve_triangular(bartlett, root.T, lower=True).T
    drawn_mean = centre + factor @ for_mean / jnp.sqrt(count + tie.nu)
    return Gaussians(drawn_mean[None], (factor @ factor.T)[None])


@cached_jit()
def shape_factors(
    shape: ShapeModel, lesions: Bool[Array, " candidate"], noise: Float[Array, "1 5 7 5 16"]
) -> Float[Array, " candidate"]:
    """The paper's f_i(h), for a code h that is drawn given the lesion map."""
    mean, sd = sparse_vae.encode(*shape, lesions.astype(jnp.float32))
    return sparse_vae.decode(*shape, mean + sd * noise)


@cached_jit()
def sweep(
    noise: Noise,
    tie: NIWPrior,
    candidates: Candidates,
    factors: Float[Array, " candidate"],
    lesions: Bool[Array, " candidate"],
    total: Float[Array, " candidate"],
    weight: float,
) -> tuple[Bool[Array, " candidate"], Float[Array, " candidate"]]:
    """The next lesion map. The probabilities that it was drawn from are added to `total`, times `weight`."""
    gaussian = draw_lesion_gaussian(noise, tie, candidates, lesions)
    log_lesion = mixture.log_densities(gaussian, candidates.values, candidates.patterns)[0]
    probability = lesion_probability(log_lesion, candidates.log_healthy, candidates.lesion_prior * factors)
    return probability > noise.lesions, total + weight * probability


def run_chain(
    seed: Sequence[int],
    tie: NIWPrior,
    candidates: Candidates,
    shape: ShapeModel | None,
    lesions: Bool[ArrayLike, " candidate"],
    burn_in: int,
    samples: int,
) -> Float[Array, " candidate"]:
    """The mean probability of lesion over `samples` sweeps that follow `burn_in` others, from the map `lesions` on.

    Without a shape model, f_i is one.
    """
    random, (contrasts, count) = np.random.default_rng(seed), candidates.values.shape
    start = (tie, candidates, shape, np.ones(count, np.float32), np.zeros(count, np.float32))
    tie, candidates, shape, factors, total = jax.device_put(start)
    for index in range(burn_in + samples):
        noise = Noise.draw(random, contrasts, count)
        if shape is not None:
            factors = shape_factors(shape, lesions, noise.code)
        lesions, total = sweep(noise, tie, candidates, factors, lesions, total, (index >= burn_in) / samples)
    return total
