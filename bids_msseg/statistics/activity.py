"""New, enlarging and enhancing lesions, compared between groups."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bids_msseg.statistics.design import Sample
from bids_msseg.statistics.negative_binomial import Limit, RateRatio, rate_ratio

NEW, ENLARGING, EITHER, ENHANCING = "new_count", "enlarging_count", "new_or_enlarging_count", "enhancing_count"


class Activity(NamedTuple):
    """A row for each person and a column for each measure, with NaN where that was not observed.

    exposure: the years over which lesions were counted, or for enhancing ones the number of scans.
    after_baseline: whether enhancing lesions are those of later scans, and not of the analysed one.
    """

    counts: pd.DataFrame
    exposure: pd.DataFrame
    after_baseline: bool = True


def compare_activity(sample: Sample, activity: Activity) -> pd.DataFrame:
    """A row for each measure and compared group."""
    rows = []
    for measure, column in activity.counts.items():
        observed = sample.among(sample.volumes.index.intersection(column.dropna().index))
        counts, exposure = (table.loc[observed.volumes.index, measure].to_numpy(float) for table in activity[:2])
        for pair in sample.pairs:
            row = {"measure": measure, "group": pair[0], "reference_group": pair[1]}
            for group, ending in zip(pair, ("", "_reference"), strict=True):
                own = observed.members(group)
                row |= {name + ending: value for name, value in _observed(counts[own], exposure[own]).items()}
            ratio = RateRatio(limit=Limit.UNOBSERVED)
            if pair in observed.pairs:
                numbers = observed.levels.index(pair[0]), observed.levels.index(pair[1])
                design, contrast = observed.design(), observed.contrast(*pair)
                ratio = rate_ratio(counts, exposure, design, contrast, observed.group_numbers(), numbers)
            test = {"rate_ratio": ratio.value, "ci_low": ratio.low, "ci_high": ratio.high, "p": ratio.p}
            rows.append(row | test | {"note": ratio.limit and ratio.limit.value})
    return pd.DataFrame(rows)


def observed_activity(sample: Sample, activity: Activity) -> pd.DataFrame:
    """A row for each measure and group, with what was observed."""
    rows = [
        {"measure": measure, "group": group}
        | _observed(counts[people].to_numpy(), activity.exposure.loc[people, measure].to_numpy())
        for measure, counts in activity.counts.items()
        for group in sample.levels
        if len(people := sample.volumes.index[sample.members(group)].intersection(counts.dropna().index))
    ]
    return pd.DataFrame(rows)


def _observed(counts: np.ndarray, exposure: np.ndarray) -> dict[str, float]:
    return {
        "n": len(counts),
        "lesions": int(counts.sum()),
        "exposure": exposure.sum(),
        "rate": counts.sum() / exposure.sum() if len(counts) else np.nan,
        # It falls with a longer follow-up, and so is not tested.
        "inactive_percent": 100 * np.mean(counts == 0) if len(counts) else np.nan,
    }
