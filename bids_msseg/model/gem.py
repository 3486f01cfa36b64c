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
from bids_msseg.model.blocks import Block, block_size, fold_blocks, map_blocks, materialize, only_if
from bids_msseg.model.lesion_tie import apart_from_csf
from bids_msseg.model.likelihood import Intensities, Layout, VoxelSample, all_gaussians, densities_of
from bids_msseg.model.mesh import dot
from bids_msseg.model.mixture import Gaussians
from bids_msseg.model.outcome import Outcome, first_reason


class Progress(NamedTuple):
    """The best intensity model so far, with its cost per mm3 and the mm3 that each Gaussian explains."""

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
    corrected = sample.values - bias.at_knots(intensities.bias, knots)
    gaussians = all_gaussians(layout, intensities)
    marginals = mixture.marginalize(gaussians)
    coefficients = mixture.density_coefficients(gaussians, marginals)
    found = _expect(layout, sample._replace(values=corrected), priors, intensities.weights, coefficients)

    moments = mixture.complete_moments(gaussians, marginals, found.sums)
    new = intensities._replace(
        gaussians=m_step.improve(layout, intensities, moments, diagonal),
        weights=_improve_weights(layout, intensities.weights, intensities.weights * found.by_class),
    )
    field = only_if(
        fit_bias,
        lambda: _improve_bias(layout, new, found.responsibilities, corrected, sample.patterns, knots),
        intensities.bias,
    )
    return new._replace(bias=field), parameter_cost(layout, intensities) + found.costs.sum(), moments.counts


class _Expectation(NamedTuple):
    """What the E-step finds. Each voxel counts by its volume, so that sums are in mm3.

    sums: of the responsibilities times the monomials.
    by_class: times a class's weight of a Gaussian, this is the volume that the Gaussian explains in that class.
    costs: parts of the data cost.
    """

    responsibilities: Float[Array, "gaussian point"]
    sums: Float[Array, "gaussian feature"]
    by_class: Float[Array, "class gaussian"]
    costs: Float[Array, " part"]


def _expect(
    layout: Layout,
    sample: VoxelSample,
    priors: Float[Array, "class point"],
    weights: Float[Array, "class gaussian"],
    coefficients: Float[Array, "gaussian feature"],
) -> _Expectation:
    """The E-step, on voxels whose values are bias-corrected."""

    def add(found: _Expectation, block: Block) -> _Expectation:
        own, own_priors = sample.within(block), materialize(block.of(priors, 1))
        densities = densities_of(layout, coefficients, own.values, own.patterns)
        gaussian_priors = by_gaussian @ own_priors
        evidence = materialize(dot(densities.relative, gaussian_priors))
        scaled = materialize(densities.relative * materialize(own.volumes / evidence))
        shares = materialize(scaled * gaussian_priors)
        kinds = zip(jnp.split(shares * block.fresh, [layout.pure_csf]), densities.monomials, strict=True)
        return _Expectation(
            block.stored(found.responsibilities, shares, 1),
            found.sums + jnp.concatenate([part @ monomials.T for part, monomials in kinds]),
            found.by_class + (own_priors * block.fresh) @ scaled.T,
            found.costs - own.volumes * block.fresh * (materialize(jnp.log(evidence)) + densities.best),
        )

    count, by_gaussian = len(sample.volumes), materialize(weights.T)
    shapes = (len(coefficients), count), coefficients.shape, weights.shape, block_size(count)
    return fold_blocks(add, _Expectation._make(jnp.zeros(shape, coefficients.dtype) for shape in shapes), count)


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
    responsibilities: Float[Array, "gaussian point"],
    corrected: Float[Array, "contrast point"],
    patterns: Int[Array, " point"],
    knots: Int[Array, " point"],
) -> Float[Array, "contrast 5 6 5"]:
    """The M-step of the bias field. Each voxel enters through the contrasts that it has.

    The cost is quadratic in the field for a Gaussian of log intensities. For a linear one, this is a Gauss-Newton step.
    """
    gaussians, contrasts = all_gaussians(layout, intensities), len(corrected)
    precisions = mixture.marginalize(gaussians).precisions
    # One product with these gives sum_k w_ik Sigma_k^-1 and, as a last column, sum_k w_ik Sigma_k^-1 mu_k.
    terms = jnp.concatenate([precisions, precisions @ gaussians.means[:, None, :, None]], axis=3)
    of_logs, linear = jnp.split(jnp.moveaxis(terms, 0, -1), [layout.pure_csf], axis=-1)

    def of_block(block: Block) -> Float[Array, "contrast contrast+1 point"]:
        logs, own = materialize((block.of(corrected, 1), block.of(patterns)))
        plain, shares = materialize(jnp.exp(logs)), jnp.split(block.of(responsibilities, 1), [layout.pure_csf])
        precision, residual = _least_squares(of_logs, shares[0], logs, own)
        plain_precision, plain_residual = _least_squares(linear, shares[1], plain, own)
        jacobian = reduce(jnp.add, shares[1]) * mixture.observed(own, contrasts)
        residual += plain * plain_residual - jacobian
        return jnp.concatenate(
            materialize([precision + plain[:, None] * plain_precision * plain, residual[:, None]]), 1
        )

    precision, residual = jnp.split(map_blocks(of_block, len(patterns), axis=2), [contrasts], axis=1)
    return bias.improve(intensities.bias, knots, precision, residual[:, 0])


def _least_squares(
    terms: Float[Array, "pattern contrast contrast+1 gaussian"],
    responsibilities: Float[Array, "gaussian point"],
    values: Float[Array, "contrast point"],
    patterns: Int[Array, " point"],
) -> tuple[Float[Array, "contrast contrast point"], Float[Array, "contrast point"]]:
    """At each voxel, sum_k w_ik Sigma_k^-1 and sum_k w_ik Sigma_k^-1 (values_i - mu_k)."""
    indicators = mixture.pattern_indicators(patterns, len(values))
    by_pattern = zip(indicators, terms @ responsibilities, strict=True)
    by_voxel = materialize(reduce(jnp.add, [jnp.where(chosen, own, 0) for chosen, own in by_pattern]))
    return by_voxel[:, :-1], dot(by_voxel.swapaxes(0, 1)[:-1], values) - by_voxel[:, -1]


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
        cost /= volume
        gain = best.cost - cost
        outcome = first_reason(
            {
                Outcome.NOT_FINITE: ~jnp.isfinite(cost),
                Outcome.STALLED: gain < 0,
                Outcome.CONVERGED: gain <= tolerance,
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
