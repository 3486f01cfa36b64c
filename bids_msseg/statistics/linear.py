"""Least squares, and tests of it that do not assume that everyone scatters alike.

Patients scatter more than controls, and one site more than another. Classical standard errors then give far too many
false positives. So each person's variance is taken from their own residual (HC2; MacKinnon and White 1985), and the
degrees of freedom say how uncertain the resulting standard error is.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import stats

# With fewer participants than this beyond a model's terms, it follows them almost exactly, and estimates nothing.
FEWEST_DEGREES = 4
_TINY = 1e-300

Design = Float[np.ndarray, "n terms"]
Outcomes = Float[np.ndarray, "n outcomes"]
PerOutcome = Float[np.ndarray, " outcomes"]
# Beyond this many people with the most weight in a test, residuals are taken to be independent.
_MOST_COUPLED = 100


class Estimate(NamedTuple):
    """One coefficient with its 95% interval, for each outcome. All are NaN where the data cannot tell it."""

    value: PerOutcome
    low: PerOutcome
    high: PerOutcome
    t: PerOutcome
    p: PerOutcome
    df: PerOutcome
    residual_sd: PerOutcome
    partial_r: PerOutcome


def rank(design: Design) -> int:
    return int(np.linalg.matrix_rank(design, rtol=1e-9)) if design.size else 0


def spare_degrees(design: Design) -> int:
    return len(design) - rank(design)


def independent_columns(design: Design) -> list[int]:
    """The columns that are not combinations of earlier ones."""
    if rank(design) == design.shape[1]:
        return list(range(design.shape[1]))
    # The triangular factor has the same relations among its columns, and far fewer rows.
    small = np.asarray(np.linalg.qr(design, mode="r"))
    kept: list[int] = []
    for column in range(design.shape[1]):
        if rank(small[:, [*kept, column]]) > len(kept):
            kept.append(column)
    return kept


def is_estimable(design: Design, contrast: Float[np.ndarray, " terms"]) -> bool:
    """Whether the design tells this combination of its coefficients from all others."""
    return bool(np.allclose(contrast @ np.linalg.pinv(design, rtol=1e-9) @ design, contrast, atol=1e-6))


def residuals(outcomes: Outcomes, design: Design) -> Outcomes:
    return outcomes - design @ np.linalg.lstsq(design, outcomes, rcond=1e-9)[0]


def has_scatter(outcomes: Outcomes, design: Design) -> Bool[np.ndarray, " outcomes"]:
    """For each outcome, whether more than rounding error is left once the design is fitted."""
    return np.abs(residuals(outcomes, design)).max(axis=0) > 1e-9 * np.abs(outcomes).max(axis=0)


def group_means(values: Outcomes, groups: Int[np.ndarray, " n"]) -> Outcomes:
    """Each person gets the mean of their group."""
    members = groups == np.unique(groups)[:, None]
    return members.T @ (members @ values / members.sum(axis=1, keepdims=True))


def satterthwaite(parts: Float[np.ndarray, "parts outcomes"], degrees: Float[np.ndarray, " parts"]) -> PerOutcome:
    return parts.sum(axis=0) ** 2 / np.maximum((parts**2 / degrees[:, None]).sum(axis=0), _TINY)


def _matching_tail(parts: Float[np.ndarray, "parts outcomes"], degrees: Float[np.ndarray, " parts"]) -> PerOutcome:
    """The degrees of freedom of the t distribution that has the same 5% point as the statistic.

    That is a normal variable over the root of a sum of chi-squares, whose means are the `parts`. Its tail is Craig's
    (1991) integral.
    """
    angles = (np.arange(12) + 0.5) * np.pi / 24
    scales = (parts / degrees[:, None])[..., None] / np.sin(angles) ** 2
    squared = np.full(parts.shape[1], stats.norm.isf(0.025) ** 2)
    # Newton's method. The logarithm of the tail is convex, so it rises to the root from the normal's point.
    for _ in range(6):
        terms = scales * squared[:, None]
        tails = np.exp(-0.5 * np.tensordot(degrees, np.log1p(terms), 1))
        slopes = 0.5 * (tails * np.tensordot(degrees, scales / (1 + terms), 1)).mean(axis=1) / tails.mean(axis=1)
        squared += np.log(tails.mean(axis=1) / 0.05) / np.maximum(slopes, 1e-9)
    inverses = np.linspace(1e-6, 1, 200)
    return 1 / np.interp(np.sqrt(squared), stats.t.isf(0.025, 1 / inverses), inverses)


class _Scatter:
    """Each person's variance. Someone whom the model fits exactly, such as a group of one, has the pooled one.

    Both rules give the degrees of freedom of a weighted sum of the variances, if each group has one true variance.
    """

    def __init__(self, outcomes: Outcomes, design: Design, groups: Int[np.ndarray, " n"]) -> None:
        self.design, self.inverse, self.groups = design, np.linalg.pinv(design, rtol=1e-9), groups
        # The share of a degree of freedom that each residual has, which is 1 less the person's leverage.
        self.free = 1 - np.einsum("nt,tn->n", design, self.inverse)
        self.own, self.spare = self.free > 1e-6, round(self.free.sum())
        squares = (outcomes - design @ (self.inverse @ outcomes)) ** 2
        self.pooled = squares.sum(axis=0) / self.spare
        self.variances = np.where(self.own[:, None], squares / np.maximum(self.free, 1e-6)[:, None], self.pooled)

    def _parts(self, weights: Float[np.ndarray, " n"], independent: Bool[np.ndarray, " n"]) -> tuple[np.ndarray, ...]:
        """Those of the `independent` residuals and of the pooled variance, and their degrees of freedom."""
        parts = weights[:, None] * group_means(self.variances, self.groups)
        return np.vstack([parts[independent], parts[~self.own].sum(axis=0)]), np.append(
            self.free[independent], self.spare
        )

    def welch_degrees(self, weights: Float[np.ndarray, " n"]) -> PerOutcome:
        return np.clip(satterthwaite(*self._parts(weights, self.own)), 1, self.spare)

    def exact_degrees(self, weights: Float[np.ndarray, " n"]) -> PerOutcome:
        """A slope rests on the few people at the ends of its predictor, and Welch's rule then gives too few."""
        typical, chosen = group_means(self.variances, self.groups), np.zeros(len(weights), bool)
        chosen[np.argsort(-weights * self.own)[: min(_MOST_COUPLED, self.own.sum())]] = True
        chosen &= self.own
        # Each residual is a mixture of everyone's errors.
        mixing = -self.design[chosen] @ self.inverse
        mixing[np.arange(len(mixing)), np.flatnonzero(chosen)] += 1
        mixing *= np.sqrt(weights[chosen] / self.free[chosen])[:, None]
        covariance = sum(
            typical[own.argmax(), :, None, None] * (mixing[:, own] @ mixing[:, own].T)
            for own in self.groups == np.unique(self.groups)[:, None]
        )
        parts, degrees = self._parts(weights, self.own & ~chosen)
        parts = np.vstack([np.linalg.eigvalsh(covariance).T.clip(0), parts]) / np.maximum(weights @ typical, _TINY)
        return np.clip(_matching_tail(parts, np.append(np.ones(len(mixing)), degrees)), 1, self.spare)


def estimate_contrast(
    outcomes: Outcomes,
    design: Design,
    contrast: Float[np.ndarray, " terms"],
    groups: Int[np.ndarray, " n"],
    *,
    exact: bool = False,
) -> Estimate:
    """A combination of the coefficients. For two groups without covariates, this is Welch's test."""
    found, spare = np.full((len(Estimate._fields), outcomes.shape[1]), np.nan), spare_degrees(design)
    if spare >= FEWEST_DEGREES and is_estimable(design, contrast):
        usable = has_scatter(outcomes, design)
        scatter = _Scatter(outcomes[:, usable], design, groups)
        shares = contrast @ scatter.inverse
        value, error = shares @ outcomes[:, usable], np.sqrt(np.maximum(shares**2 @ scatter.variances, _TINY))
        degrees = scatter.exact_degrees(shares**2) if exact else scatter.welch_degrees(shares**2)
        margin, t = error * stats.t.isf(0.025, degrees), value / error
        p = 2 * stats.t.sf(np.abs(t), degrees)
        partial_r = value / np.sqrt(value**2 + spare * scatter.pooled * (shares @ shares))
        found[:, usable] = value, value - margin, value + margin, t, p, degrees, np.sqrt(scatter.pooled), partial_r
    return Estimate(*found)


def estimate_slope(outcomes: Outcomes, design: Design, groups: Int[np.ndarray, " n"]) -> Estimate:
    """The coefficient of the last column."""
    return estimate_contrast(outcomes, design, np.eye(design.shape[1])[-1], groups, exact=True)


def explained_by(
    outcomes: Outcomes, design: Design, added: Float[np.ndarray, "n added"], groups: Int[np.ndarray, " n"]
) -> tuple[PerOutcome, PerOutcome]:
    """The share of the remaining variance that the `added` columns explain, and its p value.

    The test is the ANOVA-type statistic of Brunner, Dette and Munk (1997): the explained sum of squares over what
    chance gives, with Box's degrees of freedom. Unlike a Wald test, it stays valid with many small sites.
    """
    found, full = np.full((2, outcomes.shape[1]), np.nan), np.column_stack([design, added])
    if (terms := rank(full) - rank(design)) and spare_degrees(full) >= FEWEST_DEGREES:
        usable = has_scatter(outcomes, full)
        scatter = _Scatter(outcomes[:, usable], full, groups)
        basis = np.linalg.svd(residuals(added, design), full_matrices=False)[0][:, :terms]
        explained, weights = ((basis.T @ outcomes[:, usable]) ** 2).sum(axis=0), (basis**2).sum(axis=1)
        expected = weights @ scatter.variances
        spread = np.array([np.square(basis.T @ (own[:, None] * basis)).sum() for own in scatter.variances.T])
        # The square of a squared residual is three times too large on average.
        excess = 2 / 3 * weights**2 @ scatter.variances**2
        numerator = np.clip((expected**2 - excess) / np.maximum(spread - excess, _TINY), 1, terms)
        # With one degree of freedom this is the test of a slope. With many, only the denominator's variance matters.
        welch = scatter.welch_degrees(weights)
        p = stats.f.sf(explained / expected, numerator, welch + (scatter.exact_degrees(weights) - welch) / numerator)
        found[:, usable] = explained / (explained + scatter.pooled * scatter.spare), p
    return found[0], found[1]
