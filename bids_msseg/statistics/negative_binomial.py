"""The ratio of two groups' rates of events, by negative binomial regression.

A count has the mean mu = exposure x exp(design @ coefficients), and the variance mu + dispersion x mu^2. The ratio is
the maximum-likelihood one for a common dispersion, as R's MASS::glm.nb gives it.

That function's Wald test finds too many differences in trials of ordinary size, and far too many if the smaller group
is the more dispersed. So the p value and the interval come from a likelihood ratio, in a model that gives each group a
dispersion of its own. It is referred to an F distribution, since those dispersions are uncertain.
"""

from collections.abc import Callable
from enum import Enum
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import linalg, optimize, special, stats

from bids_msseg.statistics.linear import (
    FEWEST_DEGREES,
    Design,
    group_means,
    independent_columns,
    is_estimable,
    satterthwaite,
    spare_degrees,
)

PerPerson = Float[np.ndarray, " n"]

# Fewer people say nothing of their own dispersion.
FEWEST_IN_GROUP = 3
# From a Poisson distribution, for all purposes, to one person in hundreds having every event.
_LOG_DISPERSIONS = (-12.0, 6.0)
# The fitted mean of a group or site without any event tends to zero. Such people say nothing of the other terms.
_VANISHING = 1e-6
# An interval that reaches beyond a ratio of e^20 has no end.
_WIDEST = 20.0


class Limit(Enum):
    """Why there is no ratio, or only a bound on it."""

    UNOBSERVED = "One of the two groups has nobody in whom this was measured."
    NO_EVENTS = "Neither group has any such lesion."
    TOO_FEW = "There are too few participants, or too few with such lesions, for a model with these covariates."
    CONFOUNDED = "The covariates tell the groups apart, so their rates cannot be compared."
    EMPTY_GROUP = (
        "One group has no such lesion, so the interval has only one end. It assumes that this group's counts are as "
        "dispersed as the other's."
    )


class RateRatio(NamedTuple):
    """With its 95% interval. The ratio and the ends may be 0 or infinite."""

    value: float = np.nan
    low: float = np.nan
    high: float = np.nan
    p: float = np.nan
    limit: Limit | None = None


class _Fit(NamedTuple):
    coefficients: Float[np.ndarray, " terms"]
    means: PerPerson
    likelihood: float


def rate_ratio(
    counts: PerPerson,
    exposure: PerPerson,
    design: Design,
    contrast: Float[np.ndarray, " terms"],
    groups: Int[np.ndarray, " n"],
    pair: tuple[int, int],
) -> RateRatio:
    """`contrast` is the logarithm of the ratio between the `pair` of `groups`, as a combination of coefficients."""
    ours, theirs = (bool(counts[groups == group].any()) for group in pair)
    if not ours and not theirs:
        return RateRatio(limit=Limit.NO_EVENTS)
    if spare_degrees(design) < FEWEST_DEGREES or min(np.sum(groups == group) for group in pair) < FEWEST_IN_GROUP:
        return RateRatio(limit=Limit.TOO_FEW)
    if not is_estimable(design, contrast):
        return RateRatio(limit=Limit.CONFOUNDED)
    kept, offset = independent_columns(design), np.log(exposure)
    design, contrast = design[:, kept], contrast[kept]
    common, dispersion = _fit_with_dispersion(counts, design, offset)
    telling = common.means > _VANISHING
    if spare_degrees(design[telling]) < FEWEST_DEGREES:
        return RateRatio(limit=Limit.TOO_FEW)
    if ours and theirs and not is_estimable(design[telling], contrast):
        return RateRatio(limit=Limit.TOO_FEW)

    weights = np.sqrt(common.means / (1 + dispersion * common.means)) * telling
    inverse = np.linalg.pinv(weights[:, None] * design, rtol=1e-9)
    leverage = np.einsum("nt,tn->n", weights[:, None] * design, inverse)
    dispersions = _group_dispersions(counts, common.means, leverage, groups, telling)
    best = _fit(counts, design, offset, dispersions, common.coefficients)

    # Each person's part in the variance of the ratio's logarithm. With an empty group, the other one stands for both.
    parts = (contrast @ inverse) ** 2 if ours and theirs else telling * np.isin(groups, pair)
    parts = parts * (1 + dispersions * common.means) / (1 + dispersion * common.means)
    free = np.maximum(1 - leverage, 1e-3)
    degrees = float(np.clip(satterthwaite(parts[:, None], free)[0], 1, spare_degrees(design[telling])))
    # Counts can have heavier tails than a negative binomial. Their residuals then widen the interval.
    pearson = ((counts - best.means) ** 2 / (best.means * (1 + dispersions * best.means) + 1e-300) / free)[telling]
    scale = max(np.average(group_means(pearson[:, None], groups[telling])[:, 0], weights=parts[telling]), 1)

    others, along = design @ linalg.null_space(contrast[None]), design @ contrast / (contrast @ contrast)

    def statistic(log_ratio: float) -> float:
        return 2 * (best.likelihood - _fit(counts, others, offset + log_ratio * along, dispersions).likelihood) / scale

    centre = float(np.clip(contrast @ best.coefficients, -_WIDEST, _WIDEST))
    critical = stats.f.isf(0.05, 1, degrees)
    low = _interval_end(lambda at: statistic(at) - critical, centre, -1) if ours else 0.0
    high = _interval_end(lambda at: statistic(at) - critical, centre, 1) if theirs else np.inf
    value = float(np.exp(contrast @ common.coefficients)) if ours and theirs else np.inf if ours else 0.0
    p = float(stats.f.sf(statistic(0), 1, degrees))
    return RateRatio(value, low, high, p, None if ours and theirs else Limit.EMPTY_GROUP)


def _interval_end(excess: Callable[[float], float], centre: float, direction: int) -> float:
    """The ratio at which `excess`, a function of its logarithm, rises through zero."""
    inner, step = centre, 1.0
    while direction * inner < _WIDEST:
        if excess(outer := inner + direction * step) > 0:
            return float(np.exp(optimize.brentq(excess, inner, outer, xtol=1e-5)))
        inner, step = outer, 2 * step
    return np.inf if direction > 0 else 0.0


def _log_likelihood(counts: PerPerson, means: PerPerson, dispersion: PerPerson | float) -> PerPerson:
    """Without the term that depends on the counts alone."""
    shape = 1 / dispersion
    constant = special.gammaln(counts + shape) - special.gammaln(shape)
    return constant + special.xlogy(counts, dispersion * means) - (counts + shape) * np.log1p(dispersion * means)


def _fit(
    counts: PerPerson,
    design: Design,
    offset: PerPerson,
    dispersion: PerPerson | float,
    start: Float[np.ndarray, " terms"] | None = None,
) -> _Fit:
    """Newton's method, with steps that are halved until they gain. For a given dispersion, the problem is concave."""

    def at(coefficients: Float[np.ndarray, " terms"]) -> _Fit:
        means = np.exp(np.clip(design @ coefficients + offset, -300, 100))
        return _Fit(coefficients, means, float(_log_likelihood(counts, means, dispersion).sum()))

    fit = at(np.linalg.lstsq(design, np.log((counts + counts.mean()) / 2) - offset)[0] if start is None else start)
    for _ in range(200):
        gradient = design.T @ ((counts - fit.means) / (1 + dispersion * fit.means))
        curvature = fit.means * (1 + dispersion * counts) / (1 + dispersion * fit.means) ** 2
        step = np.linalg.solve(design.T @ (curvature[:, None] * design) + 1e-12 * np.eye(len(gradient)), gradient)
        if gradient @ step < 1e-9:
            break
        step /= max(np.abs(design @ step).max() / 5, 1)
        trials = (at(fit.coefficients + step / 2**halvings) for halvings in range(20))
        if (better := next((trial for trial in trials if trial.likelihood >= fit.likelihood - 1e-8), None)) is None:
            break
        fit = better
    return fit


def _best_dispersion(counts: PerPerson, means: PerPerson, leverage: PerPerson | float = 0.0) -> float:
    """With the leverages, this is Cox and Reid's (1987) estimate, which allows for the means having been fitted."""

    def cost(logarithm: float) -> float:
        dispersion = np.exp(logarithm)
        return -(_log_likelihood(counts, means, dispersion) + leverage / 2 * np.log1p(dispersion * means)).sum()

    return float(np.exp(optimize.minimize_scalar(cost, bounds=_LOG_DISPERSIONS, options={"xatol": 1e-4}).x))


def _fit_with_dispersion(counts: PerPerson, design: Design, offset: PerPerson) -> tuple[_Fit, float]:
    fit, dispersion = _fit(counts, design, offset, 1.0), 1.0
    for _ in range(50):
        dispersion, before = _best_dispersion(counts, fit.means), fit.likelihood
        if abs((fit := _fit(counts, design, offset, dispersion, fit.coefficients)).likelihood - before) < 1e-7:
            break
    return fit, dispersion


def _group_dispersions(
    counts: PerPerson,
    means: PerPerson,
    leverage: PerPerson,
    groups: Int[np.ndarray, " n"],
    telling: Bool[np.ndarray, " n"],
) -> PerPerson:
    """A group that cannot tell its own dispersion gets the largest of the others'."""
    dispersions = np.full(len(counts), np.nan)
    for group in np.unique(groups):
        if (1 - leverage[own := telling & (groups == group)]).sum() > 0.5:
            dispersions[groups == group] = _best_dispersion(counts[own], means[own], leverage[own])
    return np.nan_to_num(dispersions, nan=np.nanmax(dispersions))
