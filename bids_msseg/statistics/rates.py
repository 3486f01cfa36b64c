"""Annual rates of atrophy: a slope for each person, compared between groups."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy.optimize import nnls

from bids_msseg.statistics.atrophy import with_fdr
from bids_msseg.statistics.design import Sample
from bids_msseg.statistics.linear import Estimate, estimate_contrast, estimate_slope, residuals


class Slopes(NamedTuple):
    """A row for each person. `noise` is the variance of their slope if one session's measure has a variance of one."""

    percent_per_year: pd.DataFrame
    noise: pd.Series


def personal_slopes(volumes: pd.DataFrame, years: pd.Series) -> Slopes:
    """Of 100 ln(volume). `volumes` and `years` have a row for each session, indexed by its person."""
    times = years - years.groupby(level=0).transform("mean")
    spread = (times**2).groupby(level=0).sum()
    logs = 100 * np.log(volumes.where(volumes > 0))
    products = logs.mul(times.to_numpy(), axis=0)
    complete = products.notna().groupby(level=0).all()
    return Slopes(products.groupby(level=0).sum().div(spread, axis=0).where(complete), 1 / spread)


def compare_rates(sample: Sample, slopes: Slopes) -> pd.DataFrame:
    """A row for each structure and compared group. NaN stands for what the data cannot tell."""
    design, people, rows = sample.design(), sample.volumes.index, []
    noise, numbers = slopes.noise[people].to_numpy(float), sample.group_numbers()
    contrasts = {pair: sample.contrast(*pair) for pair in sample.pairs}
    for structure, column in slopes.percent_per_year.loc[people].items():
        values = column.to_numpy(float)
        scale = _precision(values, design, noise) ** 0.5
        outcomes, weighted = (scale * values)[:, None], scale[:, None] * design
        fitted = design @ np.linalg.lstsq(weighted, outcomes, rcond=1e-9)[0]
        for (group, against), contrast in contrasts.items():
            found = Estimate._make(field[0] for field in estimate_contrast(outcomes, weighted, contrast, numbers))
            rate = fitted[sample.members(group)].mean() if np.isfinite(found.value) else np.nan
            rows.append(
                {
                    "structure": structure,
                    "group": group,
                    "reference_group": against,
                    "n": sample.members(group).sum(),
                    "n_reference": sample.members(against).sum(),
                    "percent_per_year": rate,
                    "expected_percent_per_year": rate - found.value,
                    "difference_percent_per_year": found.value,
                    "ci_low_percent": found.low,
                    "ci_high_percent": found.high,
                    "t": found.t,
                    "df": found.df,
                    "p": found.p,
                }
            )
    return with_fdr(pd.DataFrame(rows)) if rows else pd.DataFrame()


def weighted_slope(
    rates: Float[np.ndarray, "n outcomes"],
    design: Float[np.ndarray, "n terms"],
    groups: Int[np.ndarray, " n"],
    noise: Float[np.ndarray, " n"],
) -> Estimate:
    """The coefficient of the design's last column, with each person's rate weighted by its precision."""
    found = []
    for own in rates.T:
        scale = _precision(own, design, noise)[:, None] ** 0.5
        found.append(estimate_slope(scale * own[:, None], scale * design, groups))
    return Estimate(*np.concatenate(found, axis=1))


def _precision(
    slopes: Float[np.ndarray, " n"], design: Float[np.ndarray, "n terms"], noise: Float[np.ndarray, " n"]
) -> Float[np.ndarray, " n"]:
    """People's true rates differ, and a short follow-up adds noise. The residuals tell how much of each there is."""
    parts, variance = np.column_stack([np.ones(len(noise)), noise]), 1 + noise / np.median(noise)
    for _ in range(2):
        squares = residuals((slopes / np.sqrt(variance))[:, None], design / np.sqrt(variance)[:, None])[:, 0] ** 2
        if (amounts := nnls(parts / variance[:, None], squares)[0]).any():
            variance = parts @ amounts
    return variance.mean() / variance
