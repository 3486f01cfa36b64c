import numpy as np
import pandas as pd
import pytest
from scipy import stats

from bids_msseg.statistics.design import Sample
from bids_msseg.statistics.rates import compare_rates


def study(times, size=15, seed=0):
    """Controls lose 0.3% a year and patients 1.1%, each give or take 0.2; a scan's noise is 0.3%."""
    rng, groups = np.random.default_rng(seed), pd.Series(["control", "patient"] * size)
    rates = np.where(groups == "patient", -1.1, -0.3) + rng.normal(0, 0.2, len(groups))
    percent = (
        rng.normal(0, 8, (len(groups), 1)) + np.outer(rates, times) + rng.normal(0, 0.3, (len(groups), len(times)))
    )
    volumes = pd.DataFrame({"Thalamus": 7000 * np.exp(percent.ravel() / 100)}, groups.index.repeat(len(times)))
    nothing = pd.Series(np.nan, groups.index)
    sample = Sample(volumes[:: len(times)], pd.DataFrame(index=groups.index), nothing, nothing, groups, "control")
    return sample, volumes, pd.Series(np.tile(times, len(groups))), np.polyfit(times, percent.T, 1)[0]


@pytest.mark.parametrize("times", [(0, 2), (0, 1, 2, 3)])
def test_a_planted_difference_is_recovered_as_by_a_t_test_of_slopes(times):
    *arguments, slopes = study(times)
    row = compare_rates(*arguments).iloc[0]
    assert row["ci_low_percent"] < -0.8 < row["ci_high_percent"] < -0.4
    assert row["percent_per_year"] == pytest.approx(slopes[1::2].mean(), abs=1e-3)
    # With the same times for everyone, the two are one test.
    assert row["t"] == pytest.approx(stats.ttest_ind(slopes[1::2], slopes[::2]).statistic, rel=0.02)


def test_one_participant_a_group_gives_no_estimate():
    assert compare_rates(*study((0, 1), size=1)[:3])[["difference_percent_per_year", "p"]].isna().all(axis=None)
