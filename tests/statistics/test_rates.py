import numpy as np
import pandas as pd
import pytest
from scipy import stats

from bids_msseg.statistics.clinical import associate
from bids_msseg.statistics.design import Sample
from bids_msseg.statistics.rates import compare_rates, personal_slopes


def study(times, controls, *, difference=0.0, scatter=1.0, structures=1, seed=0):
    """Controls lose 0.3% a year, give or take 0.2, and a scan's noise is 0.3%. `times` has each person's years."""
    rng, ill = np.random.default_rng(seed), np.arange(len(times)) >= controls
    groups, person = pd.Series(np.where(ill, "patient", "control")), np.repeat(range(len(times)), list(map(len, times)))
    spread, years = scatter ** ill[:, None], np.concatenate(times)
    rates = -0.3 + difference * ill[:, None] + rng.normal(0, 0.2 * spread, (len(times), structures))
    percent = rates[person] * years[:, None] + rng.normal(0, 0.3 * spread[person], (len(years), structures))
    volumes = pd.DataFrame(7000 * np.exp((rng.normal(0, 8, (len(times), 1))[person] + percent) / 100), person)
    nothing = pd.Series(np.nan, groups.index)
    sample = Sample(
        volumes.groupby(level=0).first(), pd.DataFrame(index=groups.index), nothing, nothing, groups, "control"
    )
    return sample, personal_slopes(volumes, pd.Series(years, person))


@pytest.mark.parametrize("times", [(0, 2), (0, 1, 2, 3)])
def test_a_planted_difference_is_recovered_as_by_welchs_test_of_slopes(times):
    sample, slopes = study([times] * 30, 15, difference=-0.8)
    row, own = compare_rates(sample, slopes).iloc[0], slopes.percent_per_year[0]
    assert row["ci_low_percent"] < -0.8 < row["ci_high_percent"] < -0.4
    assert row["percent_per_year"] == pytest.approx(own[15:].mean())
    assert row["p"] == pytest.approx(stats.ttest_ind(own[15:], own[:15], equal_var=False).pvalue)


FOLLOW_UP = {
    "equal": lambda rng, ill: [0, 2],
    "unequal": lambda rng, ill: [0, np.exp(rng.uniform(np.log(0.25), np.log(6)))],
    "longer in patients": lambda rng, ill: [0, rng.uniform(0.5, 1.5) * (4 if ill else 1)],
    "dropouts": lambda rng, ill: np.arange(min(1 + rng.geometric(0.5 if ill else 0.2), 5)),
}


@pytest.mark.parametrize(
    ("follow_up", "controls", "patients", "scatter"),
    [("equal", 45, 15, 3), ("unequal", 20, 20, 1), ("longer in patients", 15, 45, 2), ("dropouts", 40, 12, 2)],
)
def test_without_a_difference_one_test_in_twenty_is_significant(follow_up, controls, patients, scatter):
    rng, p = np.random.default_rng(0), []
    for seed in range(40):
        times = [FOLLOW_UP[follow_up](rng, person >= controls) for person in range(controls + patients)]
        p += compare_rates(*study(times, controls, scatter=scatter, structures=50, seed=seed))["p"].tolist()
    assert 0.035 <= np.mean(np.array(p) < 0.05) <= 0.065


def test_rates_against_a_score_hold_their_level_with_unequal_follow_up():
    rng, p = np.random.default_rng(0), []
    for seed in range(40):
        times = [FOLLOW_UP["unequal"](rng, True) for _ in range(50)]
        sample, slopes = study(times, 20, scatter=2, structures=50, seed=seed)
        # The most disabled drop out soonest, so their rates are the noisiest.
        scores = pd.DataFrame({"edss": [rng.normal(3 - np.log(own[1]), 1) for own in times]})
        p += associate(sample, slopes.percent_per_year, scores, "percent_per_year", slopes.noise)["p"].tolist()
    assert 0.035 <= np.mean(np.array(p) < 0.05) <= 0.065


def test_one_participant_a_group_gives_no_estimate():
    assert compare_rates(*study([(0, 1)] * 2, 1))[["difference_percent_per_year", "p"]].isna().all(axis=None)
