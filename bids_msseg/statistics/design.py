"""The sample under analysis, and linear models of it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from pandas.api.types import is_numeric_dtype
from scipy import stats
from statsmodels.regression.linear_model import OLS


@dataclass(frozen=True)
class Sample:
    """A row per participant, with no gaps in `covariates` or `groups`.

    Volumes are in mm3, and NaN where a scan does not show a structure reliably. A model takes one of `complete_parts`.
    """

    volumes: pd.DataFrame
    covariates: pd.DataFrame
    lesion_ml: pd.Series
    age: pd.Series
    groups: pd.Series | None = None
    reference: str | None = None
    more_pairs: tuple[tuple[str, str], ...] = ()
    against_reference: bool = True

    @cached_property
    def compared(self) -> list[str]:
        """The groups other than the reference."""
        return [] if self.groups is None else sorted(set(self.groups) - {self.reference})

    @property
    def pairs(self) -> list[tuple[str, str]]:
        """Each group against the reference, and then the other pairs that were asked for and are present."""
        wanted = [
            *((group, str(self.reference)) for group in self.compared if self.against_reference),
            *self.more_pairs,
        ]
        return [pair for pair in dict.fromkeys(wanted) if set(pair) <= set(self.levels)]

    def among(self, people: pd.Index) -> "Sample":
        parts = {name: getattr(self, name) for name in ("volumes", "covariates", "lesion_ml", "age", "groups")}
        some = replace(self, **{name: part.loc[people] for name, part in parts.items() if part is not None})
        if some.groups is None or some.members(self.reference).any() or some.groups.empty:
            return some
        # Without the reference group, any other can stand at the model's origin, and only the named pairs are left.
        return replace(some, reference=some.groups.iloc[0], against_reference=False)

    def complete_parts(self) -> list["Sample"]:
        """The structures that are known for the same people, each set with those people alone."""
        parts = known_together(self.volumes.notna())
        return [replace(self, volumes=self.volumes[names]).among(people) for people, names in parts]

    @property
    def levels(self) -> list[str]:
        """Every group, the reference first. Without groups, the whole sample is one."""
        return ["All"] if self.reference is None else [self.reference, *self.compared]

    @cached_property
    def testable(self) -> bool:
        """Whether there are more participants than the joint model can fit exactly."""
        return rank(self.design()) < len(self.volumes)

    def members(self, group: str | None) -> np.ndarray:
        return np.ones(len(self.volumes), bool) if self.groups is None else (self.groups == group).to_numpy(bool)

    def group_columns(self) -> Float[np.ndarray, "n compared"]:
        return np.array([self.members(group) for group in self.compared], float).reshape(-1, len(self.volumes)).T

    def design(self) -> Float[np.ndarray, "n terms"]:
        """The intercept, the covariates, and last a column for each compared group."""
        return np.column_stack([covariate_columns(self.covariates), self.group_columns()])

    def contrast(self, group: str, against: str | None) -> Float[np.ndarray, " terms"]:
        """The combination of the design's coefficients that is the difference between two groups."""
        signs = [(name == group) - (name == against) for name in self.compared]
        return np.concatenate([np.zeros(covariate_columns(self.covariates).shape[1]), signs])

    def group_numbers(self) -> Int[np.ndarray, " n"]:
        return (self.group_columns() @ np.arange(1, len(self.levels))).astype(int)


class Estimate(NamedTuple):
    """One coefficient with its 95% interval, for each outcome. All are NaN where the data cannot tell it."""

    value: Float[np.ndarray, " outcomes"]
    low: Float[np.ndarray, " outcomes"]
    high: Float[np.ndarray, " outcomes"]
    t: Float[np.ndarray, " outcomes"]
    p: Float[np.ndarray, " outcomes"]
    df: Float[np.ndarray, " outcomes"]
    residual_sd: Float[np.ndarray, " outcomes"]


def known_together(known: pd.DataFrame) -> list[tuple[pd.Index, list[str]]]:
    """The columns that are true for the same people, with those people. Such measures can share one design."""
    sets: dict[bytes, list[str]] = {}
    for name in known.columns[known.any()]:
        sets.setdefault(known[name].to_numpy().tobytes(), []).append(name)
    return [(known.index[known[names[0]]], names) for names in sets.values()]


def covariate_columns(covariates: pd.DataFrame) -> Float[np.ndarray, "n terms"]:
    """An intercept, each number standardised, and an indicator for each category but the first."""
    columns = [np.ones(len(covariates))]
    for _, values in covariates.items():
        if is_numeric_dtype(values):
            numbers = values.to_numpy(float)
            columns.append((numbers - numbers.mean()) / (numbers.std() or 1))
        else:
            columns += [(values == level).to_numpy(float) for level in sorted(set(values))[1:]]
    return np.column_stack(columns)


def rank(design: Float[np.ndarray, "n terms"]) -> int:
    return int(np.linalg.matrix_rank(design, rtol=1e-9))


def independent_columns(design: Float[np.ndarray, "n terms"]) -> list[int]:
    """The columns that are not combinations of earlier ones."""
    if rank(design) == design.shape[1]:
        return list(range(design.shape[1]))
    kept: list[int] = []
    for column in range(design.shape[1]):
        if rank(design[:, [*kept, column]]) > len(kept):
            kept.append(column)
    return kept


def is_estimable(design: Float[np.ndarray, "n terms"], term: int) -> bool:
    """Whether the other columns leave something for `term` to explain, and the sample something to spare."""
    return rank(np.delete(design, term, axis=1)) < rank(design) < len(design)


def estimate_term(
    outcomes: Float[np.ndarray, "n outcomes"], design: Float[np.ndarray, "n terms"], term: int
) -> Estimate:
    """Fit each outcome by ordinary least squares, and return the coefficient of column `term`."""
    found = np.full((outcomes.shape[1], len(Estimate._fields)), np.nan)
    if is_estimable(design, term):
        kept = independent_columns(design)
        at = kept.index(term % design.shape[1])
        for index in np.flatnonzero(has_scatter(outcomes, design)):
            fit = OLS(outcomes[:, index], design[:, kept]).fit()
            test = (fit.tvalues[at], fit.pvalues[at], fit.df_resid, np.sqrt(fit.scale))
            found[index] = (fit.params[at], *fit.conf_int()[at], *test)
    return Estimate(*found.T)


def estimate_contrast(
    outcomes: Float[np.ndarray, "n outcomes"],
    design: Float[np.ndarray, "n terms"],
    contrast: Float[np.ndarray, " terms"],
    groups: Int[np.ndarray, " n"],
) -> Estimate:
    """A combination of least-squares coefficients, tested without assuming that everyone scatters alike.

    The standard error is HC2, with Satterthwaite's degrees of freedom for a variance in each group. Without covariates
    that is Welch's test. Someone whom the model fits exactly, such as a group of one, is given the pooled variance.
    """
    found, spare = np.full((len(Estimate._fields), outcomes.shape[1]), np.nan), len(design) - rank(design)
    inverse = np.linalg.pinv(design, rtol=1e-9)
    if spare and np.allclose(contrast @ inverse @ design, contrast, atol=1e-6):
        usable = has_scatter(outcomes, design)
        shares, free = contrast @ inverse, 1 - np.einsum("nt,tn->n", design, inverse)
        squares, own = residuals(outcomes[:, usable], design) ** 2, free > 1e-6
        pooled = squares.sum(axis=0) / spare
        variances = np.where(own[:, None], squares / np.maximum(free, 1e-6)[:, None], pooled)
        members = groups == np.unique(groups)[:, None]
        typical = members.T @ (members @ variances / members.sum(axis=1, keepdims=True))
        parts = shares[:, None] ** 2 * typical
        noise = (parts[own] ** 2 / free[own, None]).sum(axis=0) + parts[~own].sum(axis=0) ** 2 / spare
        degrees = np.clip(parts.sum(axis=0) ** 2 / np.maximum(noise, 1e-300), 1, spare)
        value, error = shares @ outcomes[:, usable], np.sqrt(np.maximum(shares**2 @ variances, 1e-300))
        margin, t = error * stats.t.isf(0.025, degrees), value / error
        p = 2 * stats.t.sf(np.abs(t), degrees)
        found[:, usable] = value, value - margin, value + margin, t, p, degrees, np.sqrt(pooled)
    return Estimate(*found)


def residuals(
    outcomes: Float[np.ndarray, "n outcomes"], design: Float[np.ndarray, "n terms"]
) -> Float[np.ndarray, "n outcomes"]:
    return outcomes - design @ np.linalg.lstsq(design, outcomes, rcond=1e-9)[0]


def has_scatter(outcomes: Float[np.ndarray, "n outcomes"], design: Float[np.ndarray, "n terms"]) -> np.ndarray:
    """For each outcome, whether more than rounding error is left once the design is fitted."""
    return np.abs(residuals(outcomes, design)).max(axis=0) > 1e-9 * np.abs(outcomes).max(axis=0)
