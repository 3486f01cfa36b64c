"""Generalised EM (GEM) for the Gaussians and the bias field, with the mesh held still (the paper's first appendix).

The E-step gives each Gaussian's responsibility w_ik for each voxel, under the likelihood of `likelihood.py`. The M-step
updates the Gaussians (`m_step.py`) and then the bias field, each with the other fixed. That lowers the cost without
minimising it, which is why the EM is called generalised.
"""

from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from bids_msseg.compilation.jit import cached_jit
from bids_msseg.model import bias, m_step, mixture
from bids_msseg.model.lesion_tie import apart_from_csf
from bids_msseg.model.likelihood import Intensities, Layout, VoxelSample, all_gaussians, relative_densities
from bids_msseg.model.mixture import Gaussians
from bids_msseg.model.outcome import Outcome, first_reason


class Progress(NamedTuple):
    """The best intensity model so far, with its cost and the mm3 that each Gaussian explains."""

    intensities: Intensities
    cost: Float[Array, ""]
    counts: Float[Array, " gaussian"]
    steps: Int[Array, ""]
    outcome: Int[Array, ""]


@cached_jit(static=1)
def initial_intensities(layout: Layout, sample: VoxelSample, priors: Float[Array, "class point"]) -> Intensities:
    """Where GEM starts: each class's moments under the atlas alone, no bias field, and CSF yet to be measured.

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
    even = jnp.asarray(layout.mixtures / layout.mixtures.sum(axis=1, keepdims=True), means.dtype)
    no_bias = jnp.zeros((contrasts, *bias.SHAPE), means.dtype)
    return Intensities(Gaussians(means, covariances), even, no_bias, csf=jnp.ones(contrasts, means.dtype))


def parameter_cost(layout: Layout, intensities: Intensities) -> Float[Array, ""]:
    """Minus the log prior of the intensity model, up to a constant."""
    return bias.prior_cost(intensities.bias) + m_step.prior_cost(layout, intensities.gaussians)


def step(
    layout: Layout,
    sample: VoxelSample,
    knots: Int[Array, " point"],
    priors: Float[Array, "class point"],
    intensities: Intensities,
    diagonal: Bool[Array, ""],
    fit_bias: Bool[Array, ""],
) -> tuple[Intensities, Float[Array, ""], Float[Array, " gaussian"]]:
    """One E-step and one M-step. Returns the new parameters, with the cost and each Gaussian's mm3 under the old."""
    # E-step. The responsibilities are multiplied by the voxels' volumes, so that their sums are in mm3.
    corrected = sample.values - bias.at_knots(intensities.bias, knots)
    densities, best = relative_densities(layout, intensities, corrected, sample.patterns)
    gaussian_priors = intensities.weights.T @ priors
    evidence = reduce(jnp.add, densities * gaussian_priors)
    cost = parameter_cost(layout, intensities) - jnp.sum(sample.volumes * (jnp.log(evidence) + best))
    scaled = densities * (sample.volumes / evidence)
    responsibilities = jnp.split(scaled * gaussian_priors, [layout.pure_csf])

    # M-step.
    kinds = zip(all_gaussians(layout, intensities), responsibilities, (corrected, jnp.exp(corrected)), strict=True)
    of_logs, linear = (
        mixture.complete_moments(old, mixture.marginalize(old), own @ mixture.monomials(values, sample.patterns).T)
        for old, own, values in kinds
    )
    new = intensities._replace(
        gaussians=m_step.improve(layout, intensities, of_logs, linear, diagonal),
        weights=_improve_weights(layout, intensities.weights, intensities.weights * (priors @ scaled.T)),
    )
    coefficients = jax.lax.cond(
        fit_bias,
        lambda: _improve_bias(layout, new, responsibilities, corrected, sample.patterns, knots),
        lambda: intensities.bias,
    )
    return new._replace(bias=coefficients), cost, jnp.concatenate([of_logs.counts, linear.counts])


def _improve_weights(
    layout: Layout, weights: Float[Array, "class gaussian"], counts: Float[Array, "class gaussian"]
) -> Float[Array, "class gaussian"]:
    """The M-step of the weights that are fitted, from the mm3 that each Gaussian explains in each class.

    One tissue's blends keep equal weights. Otherwise the class of CSF would come to explain the darker half of cortex.
    """
    is_blend = layout.home_class >= layout.atlas_classes
    alike = (layout.home_class[:, None] == layout.home_class) & is_blend | np.eye(len(is_blend), dtype=bool)
    counts = (counts @ (alike / alike.sum(axis=0)).astype(np.float32) + 1e-6) * layout.mixtures
    fitted = np.arange(len(weights))[:, None] < layout.atlas_classes - layout.has_lesions
    return jnp.where(fitted, counts / counts.sum(axis=1, keepdims=True), weights)


def _improve_bias(
    layout: Layout,
    intensities: Intensities,
    responsibilities: list[Float[Array, "gaussian point"]],
    corrected: Float[Array, "contrast point"],
    patterns: Int[Array, " point"],
    knots: Int[Array, " point"],
) -> Float[Array, "contrast 5 6 5"]:
    """The M-step of the bias field. Each voxel enters through the contrasts that it has.

    The cost is quadratic in the field for a Gaussian of log intensities. For a linear one, this is a Gauss-Newton step.
    """
    plain, (of_logs, linear) = jnp.exp(corrected), all_gaussians(layout, intensities)
    precision, residual = _least_squares(of_logs, responsibilities[0], corrected, patterns)
    plain_precision, plain_residual = _least_squares(linear, responsibilities[1], plain, patterns)
    jacobian = reduce(jnp.add, responsibilities[1]) * mixture.observed(patterns, len(plain))
    precision += plain[:, None] * plain_precision * plain
    return bias.improve(intensities.bias, knots, precision, residual + plain * plain_residual - jacobian)


def _least_squares(
    gaussians: Gaussians,
    responsibilities: Float[Array, "gaussian point"],
    values: Float[Array, "contrast point"],
    patterns: Int[Array, " point"],
) -> tuple[Float[Array, "contrast contrast point"], Float[Array, "contrast point"]]:
    """At each voxel, sum_k w_ik Sigma_k^-1 and sum_k w_ik Sigma_k^-1 (values_i - mu_k)."""
    contrasts, precisions = len(values), mixture.marginalize(gaussians).precisions
    weighted_means = precisions @ gaussians.means[:, None, :, None]
    # One product gives sum_k w_ik Sigma_k^-1 and, as a last column, sum_k w_ik Sigma_k^-1 mu_k, for every pattern.
    by_pattern = jnp.einsum("gpmn,gi->pmni", jnp.concatenate([precisions, weighted_means], axis=3), responsibilities)
    indicators = mixture.pattern_indicators(patterns, contrasts)
    by_voxel = sum(jnp.where(chosen, terms, 0) for chosen, terms in zip(indicators, by_pattern, strict=True))
    precision, expected = jnp.split(by_voxel, [contrasts], axis=1)
    return precision, sum(precision[:, n] * values[n] for n in range(contrasts)) - expected[:, 0]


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
    """Step until the cost falls by less than `tolerance` per mm3. A step that raises it, by rounding, is not taken."""
    knots, volume = bias.nearest_knots(sample.points), sample.volumes.sum()

    def advance(state: tuple[Progress, Intensities]) -> tuple[Progress, Intensities]:
        best, trial = state
        following, cost, counts = step(layout, sample, knots, priors, trial, diagonal, fit_bias)
        gain = best.cost - cost
        outcome = first_reason(
            {
                Outcome.NOT_FINITE: ~jnp.isfinite(cost),
                Outcome.STALLED: gain < 0,
                Outcome.CONVERGED: gain <= tolerance * volume,
                Outcome.OUT_OF_STEPS: best.steps >= max_steps,
            }
        )
        kept = jax.tree.map(partial(jnp.where, gain >= 0), (trial, cost, counts), best[:3])
        return Progress(*kept, best.steps + 1, outcome), following  # type: ignore[call-arg,arg-type]

    if layout.has_lesions:
        allowed = apart_from_csf(intensities.gaussians, layout.white, intensities.csf, diagonal)
        intensities = intensities._replace(gaussians=allowed)
    no_counts = jnp.zeros(len(layout.home_class), volume.dtype)
    start = Progress(intensities, jnp.array(jnp.inf, volume.dtype), no_counts, jnp.int32(0), jnp.int32(Outcome.RUNNING))
    return jax.lax.while_loop(lambda state: state[0].outcome == Outcome.RUNNING, advance, (start, intensities))[0]
