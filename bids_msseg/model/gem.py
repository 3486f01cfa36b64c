"""Generalised EM (GEM) for the Gaussians and the bias field, with the mesh held still (the paper's first appendix).

The E-step gives each Gaussian's responsibility w_ik for each voxel, by the paper's equation 2. The M-step updates the
Gaussians and then the bias field, each with the other fixed. That lowers the cost without minimising it, which is why
the EM is called generalised.

Densities are computed relative to each voxel's best Gaussian, so that they cannot all underflow in float32.
"""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from bids_msseg.compilation.jit import cached_jit
from bids_msseg.model import bias, mixture
from bids_msseg.model.lesion_tie import maximize_tied, tie_cost
from bids_msseg.model.mixture import Gaussians, Moments

# Added to each voxel's likelihood, relative to its best Gaussian, since most atlas probabilities are exactly zero.
LIKELIHOOD_FLOOR = 1e-9


class VoxelSample(NamedTuple):
    """Some or all of a scan's voxels.

    points: where they lie once the atlas is affinely placed, in its mm.
    values: their log intensities, the paper's d_i.
    patterns: which contrasts each has, as bits. See `mixture.py`.
    volumes: the mm3 of the head that each stands for. Padding has none.
    """

    points: Float[Array, "3 point"]
    values: Float[Array, "contrast point"]
    patterns: Int[Array, " point"]
    volumes: Float[Array, " point"]


class Layout(NamedTuple):
    """Which Gaussians there are.

    gaussian_class: the class that each belongs to. A class with several is a mixture.
    white: if lesions are modelled, the number of white matter's Gaussian. The lesion's is then the last, and is tied to
        it.
    """

    gaussian_class: tuple[int, ...]
    white: int | None

    @property
    def has_lesions(self) -> bool:
        return self.white is not None


class Intensities(NamedTuple):
    """The paper's theta_d and theta_les."""

    gaussians: Gaussians
    bias: Float[Array, "contrast 5 6 5"]


class Progress(NamedTuple):
    """The state of `converge`. `cost` and `counts` are from before the last step, and `gain` is per mm3."""

    intensities: Intensities
    cost: Float[Array, ""]
    counts: Float[Array, " gaussian"]
    gain: Float[Array, ""]
    steps: Int[Array, ""]


@cached_jit(static=1)
def initial_intensities(layout: Layout, sample: VoxelSample, priors: Float[Array, "class point"]) -> Intensities:
    """Where GEM starts: each class's moments under the atlas alone, and no bias field.

    The Gaussians of a mixture are spread over one standard deviation either side of their class's mean.
    """
    contrasts, classes = len(sample.values), layout.gaussian_class
    observed = mixture.observed(sample.patterns, contrasts)
    weights = priors[jnp.array(classes)] * sample.volumes
    count, first, second = (weights @ (observed * sample.values**power).T for power in range(3))
    # One pseudo-observation of unit variance keeps a class that has no voxels finite.
    means = first / (count + 1)
    variances = jnp.maximum((second + 1) / (count + 1) - means**2, mixture.LEAST_SD**2)

    # For each Gaussian: how many its class has, and which of those it is.
    sizes = jnp.array([classes.count(tissue) for tissue in classes], means.dtype)
    ranks = jnp.array([index - classes.index(tissue) for index, tissue in enumerate(classes)], means.dtype)
    means += ((2 * ranks + 1) / sizes - 1)[:, None] * jnp.sqrt(variances)
    covariances = variances[:, :, None] * jnp.eye(contrasts, dtype=means.dtype)
    return Intensities(Gaussians(1 / sizes, means, covariances), jnp.zeros((contrasts, *bias.SHAPE), means.dtype))


def class_likelihoods(
    layout: Layout, intensities: Intensities, sample: VoxelSample
) -> tuple[Float[Array, "class point"], Float[Array, " point"]]:
    """Each class's likelihood relative to the voxel's best Gaussian, and the log of that best."""
    gaussians = intensities.gaussians
    corrected = sample.values - bias.at_knots(intensities.bias, bias.nearest_knots(sample.points))
    log_densities = mixture.log_densities(gaussians, corrected, sample.patterns)
    best = reduce(jnp.maximum, log_densities)
    classes = jnp.array(layout.gaussian_class)
    # Each Gaussian's weight in each class's mixture.
    mixing = (jnp.arange(max(layout.gaussian_class) + 1)[:, None] == classes) * gaussians.weights
    return mixing @ jnp.exp(log_densities - best), best


def parameter_cost(layout: Layout, intensities: Intensities) -> Float[Array, ""]:
    """Minus the log prior of the intensity model, up to a constant."""
    gaussians, cost = intensities.gaussians, bias.prior_cost(intensities.bias)
    if layout.white is None:
        return cost + mixture.floor_cost(gaussians.covariances)
    return cost + mixture.floor_cost(gaussians.covariances[:-1]) + tie_cost(gaussians, layout.white)


def step(
    layout: Layout,
    sample: VoxelSample,
    knots: Int[Array, " point"],
    priors: Float[Array, "class point"],
    intensities: Intensities,
    diagonal: Bool[Array, ""],
    fit_bias: Bool[Array, ""],
) -> tuple[Intensities, Float[Array, ""], Moments]:
    """One E-step and one M-step. Returns the new parameters, with the cost and the moments under the old."""
    old, classes = intensities.gaussians, jnp.array(layout.gaussian_class)
    # E-step. The responsibilities are multiplied by the voxels' volumes, so that their sums are in mm3.
    corrected = sample.values - bias.at_knots(intensities.bias, knots)
    features = mixture.monomials(corrected, sample.patterns)
    marginals = mixture.marginalize(old)
    log_densities = mixture.density_coefficients(old, marginals) @ features
    best = reduce(jnp.maximum, log_densities)
    joint = jnp.exp(log_densities - best) * old.weights[:, None] * priors[classes]
    evidence = reduce(jnp.add, joint) + LIKELIHOOD_FLOOR
    cost = parameter_cost(layout, intensities) - jnp.sum(sample.volumes * (jnp.log(evidence) + best))
    responsibilities = joint * (sample.volumes / evidence)

    # M-step.
    moments = mixture.complete_moments(old, marginals, responsibilities @ features.T)
    gaussians = mixture.bounded(mixture.maximize(moments, classes, diagonal))
    if layout.white is not None:
        gaussians = mixture.bounded(maximize_tied(old, gaussians, moments, layout.white, diagonal))
    coefficients = jax.lax.cond(
        fit_bias,
        lambda: _improve_bias(gaussians, intensities.bias, responsibilities, corrected, sample.patterns, knots),
        lambda: intensities.bias,
    )
    return Intensities(gaussians, coefficients), cost, moments


def _improve_bias(
    gaussians: Gaussians,
    coefficients: Float[Array, "contrast 5 6 5"],
    responsibilities: Float[Array, "gaussian point"],
    corrected: Float[Array, "contrast point"],
    patterns: Int[Array, " point"],
    knots: Int[Array, " point"],
) -> Float[Array, "contrast 5 6 5"]:
    """The M-step of the bias field. Each voxel enters through the contrasts that it has."""
    contrasts = len(corrected)
    precisions = mixture.marginalize(gaussians).precisions
    weighted_means = precisions @ gaussians.means[:, None, :, None]
    # One product gives sum_k w_ik Sigma_k^-1 and, as a last column, sum_k w_ik Sigma_k^-1 mu_k, for every pattern.
    by_pattern = jnp.einsum("gpmn,gi->pmni", jnp.concatenate([precisions, weighted_means], axis=3), responsibilities)
    indicators = mixture.pattern_indicators(patterns, contrasts)
    by_voxel = sum(jnp.where(chosen, terms, 0) for chosen, terms in zip(indicators, by_pattern, strict=True))
    precision, expected = jnp.split(by_voxel, [contrasts], axis=1)
    residual = sum(precision[:, n] * corrected[n] for n in range(contrasts)) - expected[:, 0]
    return bias.improve(coefficients, knots, precision, residual)


@cached_jit(static=1)
def converge(
    layout: Layout,
    sample: VoxelSample,
    priors: Float[Array, "class point"],
    intensities: Intensities,
    diagonal: Bool[Array, ""],
    fit_bias: Bool[Array, ""],
    max_steps: int,
    tolerance: float,
) -> Progress:
    """Step until the cost falls by less than `tolerance` per mm3."""
    knots, volume = bias.nearest_knots(sample.points), sample.volumes.sum()

    def advance(progress: Progress) -> Progress:
        new, cost, moments = step(layout, sample, knots, priors, progress.intensities, diagonal, fit_bias)
        return Progress(new, cost, moments.counts, (progress.cost - cost) / volume, progress.steps + 1)

    infinity = jnp.array(jnp.inf, volume.dtype)
    no_counts = jnp.zeros_like(intensities.gaussians.weights)
    start = Progress(intensities, cost=infinity, counts=no_counts, gain=infinity, steps=jnp.int32(0))
    return jax.lax.while_loop(
        lambda progress: (progress.gain > tolerance) & (progress.steps < max_steps), advance, start
    )
