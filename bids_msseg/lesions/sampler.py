"""The blocked Gibbs sampler over lesion intensities, shape code and lesion map (the paper's third appendix)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32

from bids_msseg.lesions import sparse_network
from bids_msseg.lesions.network import Weights
from bids_msseg.lesions.sparse_plan import Plan
from bids_msseg.model import mixture
from bids_msseg.model.lesion_tie import SPREAD, lesion_posterior
from bids_msseg.model.mixture import Gaussians, Moments
from bids_msseg.programs.compiling import program


class Candidates(NamedTuple):
    """The voxels that could be lesion. Padding has a `prior`, the paper's rho, of zero."""

    values: Float[Array, "contrast candidate"]
    patterns: Int[Array, " candidate"]
    prior: Float[Array, " candidate"]
    log_healthy: Float[Array, " candidate"]


class Tie(NamedTuple):
    """The white-matter Gaussian, with nu in voxels of this scan."""

    mean: Float[Array, " contrast"]
    covariance: Float[Array, "contrast contrast"]
    nu: float
    diagonal: bool


class ShapeModel(NamedTuple):
    weights: Weights
    plan: Plan


def lesion_probability(
    log_lesion: Float[Array, " candidate"], log_healthy: Float[Array, " candidate"], prior: Float[Array, " candidate"]
) -> Float[Array, " candidate"]:
    return jax.nn.sigmoid(log_lesion - log_healthy + jnp.log(prior) - jnp.log1p(-prior))


def draw_intensities(
    key: PRNGKeyArray, tie: Tie, candidates: Candidates, lesions: Bool[Array, " candidate"]
) -> Gaussians:
    """The lesion Gaussian from its normal-inverse-Wishart conditional, given the lesion voxels with every contrast."""
    contrasts = len(tie.mean)
    weights = (lesions & (candidates.patterns == 2**contrasts - 1)).astype(tie.mean.dtype)
    count = weights.sum()
    mean = candidates.values @ weights / jnp.maximum(count, 1)
    centred = candidates.values - mean[:, None]
    covariance = (centred * weights) @ centred.T / jnp.maximum(count, 1)
    centre, psi = lesion_posterior(Moments(count[None], mean[None], covariance[None]), tie.mean, tie.nu)
    root = jnp.linalg.cholesky(mixture.restrict(psi + tie.nu * SPREAD * tie.covariance, tie.diagonal))

    # Bartlett's decomposition. A diagonal covariance has independent inverse-gamma variances instead.
    normal_key, chi_key = jax.random.split(key)
    normals = jax.random.normal(normal_key, (contrasts + 1, contrasts), mean.dtype)
    freedom = count + tie.nu - jnp.where(tie.diagonal, 3, contrasts + 2 + jnp.arange(contrasts))
    bartlett = jnp.diag(jnp.sqrt(jax.random.chisquare(chi_key, freedom, dtype=mean.dtype)))
    bartlett += jnp.where(tie.diagonal, 0, jnp.tril(normals[1:], -1))
    factor = jax.scipy.linalg.solve_triangular(bartlett, root.T, lower=True).T
    drawn_mean = centre + factor @ normals[0] / jnp.sqrt(count + tie.nu)
    return Gaussians(jnp.ones(1, mean.dtype), drawn_mean[None], (factor @ factor.T)[None])


def sweep(
    key: PRNGKeyArray, tie: Tie, candidates: Candidates, shape: ShapeModel | None, lesions: Bool[Array, " candidate"]
) -> tuple[Bool[Array, " candidate"], Float[Array, " candidate"]]:
    """The next lesion map, and the probabilities that it was drawn from. Without a shape model, f is one."""
    intensity_key, code_key, lesion_key = jax.random.split(key, 3)
    gaussian = draw_intensities(intensity_key, tie, candidates, lesions)
    prior = candidates.prior
    if shape is not None:
        mean, spread = sparse_network.encode(*shape, lesions.astype(jnp.float32))
        prior *= sparse_network.decode(*shape, mean + spread * jax.random.normal(code_key, mean.shape))
    log_lesion = mixture.log_densities(gaussian, candidates.values, candidates.patterns)[0]
    probability = lesion_probability(log_lesion, candidates.log_healthy, prior)
    return jax.random.bernoulli(lesion_key, probability), probability


@program()
def run_chain(
    seed: UInt32[Array, "2"],
    tie: Tie,
    candidates: Candidates,
    shape: ShapeModel | None,
    lesions: Bool[Array, " candidate"],
    burn_in: int,
    samples: int,
) -> Float[Array, " candidate"]:
    """The mean lesion probability over `samples` sweeps that follow `burn_in` others."""
    key = jax.random.wrap_key_data(seed, impl="threefry2x32")

    def advance(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        lesions, probability = sweep(jax.random.fold_in(key, index), tie, candidates, shape, state[0])
        return lesions, state[1] + jnp.where(index >= burn_in, probability, 0)

    _, total = jax.lax.fori_loop(0, burn_in + samples, advance, (lesions, jnp.zeros_like(candidates.prior)))
    return total / samples
