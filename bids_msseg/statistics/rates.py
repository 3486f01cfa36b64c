"""Annual rates of atrophy, compared between groups by a linear mixed model."""

import contextlib
import warnings

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import stats
from statsmodels.regression.mixed_linear_model import MixedLM, MixedLMResults

from bids_msseg.statistics.atrophy import with_fdr
from bids_msseg.statistics.design import Sample, has_scatter, independent_columns, is_estimable, residuals


def compare_rates(sample: Sample, volumes: pd.DataFrame, years: pd.Series) -> pd.DataFrame:
    """A row for each structure and compared group. NaN stands for what the data cannot tell.

    `volumes` and `years` have a row for each session, indexed by its participant's row of `sample`.
    """
    person, times = sample.volumes.index.get_indexer(volumes.index), years.to_numpy(float)
    design = sample.design()
    terms = range(design.shape[1] - len(sample.compared), design.shape[1])
    kept = independent_columns(design)
    fixed = np.column_stack([design[person][:, kept], times[:, None] * design[person][:, kept]])
    # Two sessions each cannot tell a person's own rate from the noise of measurement.
    random = np.column_stack([np.ones(len(times)), times])[:, : 2 if np.bincount(person).max() > 2 else 1]
    # A rate belongs to a person, so the participants, not their sessions, give the degrees of freedom.
    degrees = len(design) - len(kept)
    rows = []
    for structure, values in volumes.items():
        fit = _fit(values.to_numpy(float), fixed, random, person) if degrees > 0 else None
        for term, group in zip(terms, sample.compared, strict=True):
            rate = difference = error = np.nan
            if fit is not None and is_estimable(design, term):
                at = len(kept) + kept.index(term)
                difference, error = fit.fe_params[at], np.sqrt(fit.cov_params()[at, at])
                rate = design[sample.members(group)][:, kept].mean(axis=0) @ fit.fe_params[len(kept) :]
            margin = error * stats.t.isf(0.025, max(degrees, 1))
            rows.append(
                {
                    "structure": structure,
                    "group": group,
                    "reference_group": sample.reference,
                    "n": sample.members(group).sum(),
                    "n_reference": sample.members(sample.reference).sum(),
                    "percent_per_year": rate,
                    "expected_percent_per_year": rate - difference,
                    "difference_percent_per_year": difference,
                    "ci_low_percent": difference - margin,
                    "ci_high_percent": difference + margin,
                    "t": difference / error,
                    "df": degrees,
                    "p": 2 * stats.t.sf(abs(difference / error), max(degrees, 1)),
                }
            )
    return with_fdr(pd.DataFrame(rows))


def _fit(
    volumes: Float[np.ndarray, " sessions"],
    fixed: Float[np.ndarray, "sessions terms"],
    random: Float[np.ndarray, "sessions effects"],
    person: np.ndarray,
) -> MixedLMResults | None:
    """The model of 100 ln(volume), whose slopes are percentages, or None if it cannot be fitted."""
    if not (volumes > 0).all() or not has_scatter(np.log(volumes)[:, None], fixed).all():
        return None
    percent = 100 * np.log(volumes)
    errors = residuals(percent[:, None], fixed)[:, 0]
    means = np.bincount(person, errors) / np.bincount(person)
    # People differ far more than their sessions do. The optimiser stalls unless the intercept is scaled to that.
    ratio = np.clip(means.std() / max((errors - means[person]).std(), 1e-9), 1, 1e4)
    model = MixedLM(percent, fixed, person, random * [ratio, 1][: random.shape[1]])
    for method in ("bfgs", "lbfgs", "powell"):
        with warnings.catch_warnings(), contextlib.suppress(np.linalg.LinAlgError):
            # It warns of not converging, which is checked here, and of a variance near zero, which is a valid answer.
            warnings.simplefilter("ignore")
            fit = model.fit(method=[method])
            if fit.converged and np.isfinite(fit.llf) and (np.diag(fit.cov_params())[: fixed.shape[1]] > 0).all():
                return fit
    return None
