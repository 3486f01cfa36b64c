from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bids_msseg.statistics.activity import Activity, compare_activity
from bids_msseg.statistics.design import Sample
from bids_msseg.statistics.negative_binomial import Limit, rate_ratio

STORED = Path(__file__).with_name("glm_nb")


def two_arms(treated, placebo, covariate=None, years=None):
    counts, arm = np.array([*treated, *placebo], float), np.repeat([1, 0], [len(treated), len(placebo)])
    design = np.column_stack([np.ones(len(arm)), *([] if covariate is None else [covariate]), arm])
    years = np.ones(len(arm)) if years is None else years
    return rate_ratio(counts, years, design, np.eye(design.shape[1])[-1], arm, (1, 0))


def test_rate_ratios_equal_those_of_glm_nb():
    trial, expected = (pd.read_table(STORED / f"{name}.tsv") for name in ("trial", "fitted"))
    sample = Sample(trial[[]], trial[["site", "age"]], trial["age"], trial["age"], trial["arm"], "placebo")
    counts = trial[expected["measure"].unique()]
    found = compare_activity(sample, Activity(counts, pd.DataFrame(dict.fromkeys(counts, trial["years"]))))
    pd.testing.assert_frame_equal(found[expected.columns[:3]], expected.iloc[:, :3], check_dtype=False, rtol=1e-4)
    widths = np.log(found["ci_high"] / found["ci_low"]) / np.log(expected["wald_high"] / expected["wald_low"])
    assert widths.between(0.9, 1.3).all(), widths
    placebo = trial[trial["arm"] == "placebo"]
    assert found.loc[0, "inactive_percent_reference"] == pytest.approx(100 * (placebo["dispersed"] == 0).mean())


def test_a_small_and_more_dispersed_arm_gives_few_false_positives():
    """The Wald test of glm.nb finds a difference in one of six such trials. The benchmarks run many more."""
    random, p = np.random.default_rng(0), []
    dispersion = np.repeat([3, 0.7], [20, 60])
    for _ in range(400):
        years = random.uniform(0.5, 2, 80)
        counts = random.poisson(1.5 * years * random.gamma(1 / dispersion, dispersion))
        p.append(two_arms(counts[:20], counts[20:], random.normal(size=80), years).p)
    assert 0.025 <= np.mean(np.array(p) < 0.05) <= 0.075


def test_an_arm_without_lesions_gets_a_bound():
    active = [0, 3, 1, 0, 7, 2, 0, 1, 4, 0, 2, 5]
    found, mirrored = two_arms([0] * 12, active), two_arms(active, [0] * 12)
    assert (found.value, found.low, found.limit) == (0, 0, Limit.EMPTY_GROUP)
    assert 0.05 < found.high < 0.3
    assert found.p < 0.005
    assert (mirrored.value, mirrored.high) == (np.inf, np.inf)
    assert (mirrored.low, mirrored.p) == pytest.approx((1 / found.high, found.p), rel=1e-3)
    assert two_arms([0] * 12, [0] * 11 + [9]).p > 0.1


@pytest.mark.parametrize(
    ("treated", "placebo", "covariate", "limit"),
    [
        ([0] * 10, [0] * 10, None, Limit.NO_EVENTS),
        ([1, 4], [9, 2, 0], None, Limit.TOO_FEW),
        ([0], [3] * 20, None, Limit.TOO_FEW),
        ([0] * 3, [2, 5, 1], None, Limit.TOO_FEW),
        ([1, 2, 0, 3] * 2, [4, 0, 2, 6] * 2, [1] * 8 + [0] * 8, Limit.CONFOUNDED),
        ([0] * 9 + [2], [0] * 9 + [1], [0] * 9 + [1] + [0] * 9 + [1], Limit.TOO_FEW),
    ],
)
def test_what_cannot_be_estimated_has_its_reason(treated, placebo, covariate, limit):
    *numbers, reason = two_arms(treated, placebo, covariate)
    assert reason is limit
    assert np.isnan(numbers).all()


ARM = st.lists(st.sampled_from([0, 0, 0, 0, 1, 1, 2, 5, 40, 300]), min_size=1, max_size=12)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(ARM, ARM, st.integers(0, 9))
def test_any_small_trial_gets_a_consistent_answer_or_a_reason(treated, placebo, seed):
    random, count = np.random.default_rng(seed), len(treated) + len(placebo)
    found = two_arms(treated, placebo, random.normal(size=count) if seed % 2 else None, random.uniform(0.1, 3, count))
    if np.isnan(found.p):
        assert found.limit in (Limit.NO_EVENTS, Limit.TOO_FEW)
    else:
        assert found.low <= found.value <= found.high
        assert (found.p < 0.05) == (not found.low <= 1 <= found.high)
