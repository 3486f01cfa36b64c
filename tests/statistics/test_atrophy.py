from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.stats.multitest import multipletests

from bids_msseg.statistics import atrophy
from bids_msseg.statistics.cautions import statistical_cautions
from bids_msseg.statistics.design import Sample


def simulate(sizes, loss=0.0, years_apart=0.0, structures=3, seed=0, scatter=1.0):
    """Structures are independent repeats of one experiment. Every group after the first has the loss."""
    rng = np.random.default_rng(seed)
    groups = pd.Series(np.repeat(list(sizes), list(sizes.values())), dtype=object)
    ill, count = (groups != groups[0]).to_numpy(), len(groups)
    age, icv = rng.normal(40, 10, count) + years_apart * ill, rng.normal(1.5e6, 1e5, count)
    covariates = pd.DataFrame({"age": age, "sex": rng.choice(["F", "M"], count), "icv": icv})
    mean = (7500 - 30 * (age - 40) + 0.004 * (icv - 1.5e6)) * (1 - loss * ill)
    volumes = pd.DataFrame(
        mean[:, None] + rng.normal(0, 400 * scatter ** ill[:, None], (count, structures))
    ).add_prefix("s")
    return Sample(volumes, covariates, pd.Series(rng.uniform(0, 20, count)), covariates["age"], groups, groups[0])


def frame(sample):
    return sample.volumes.join(sample.covariates).assign(group=sample.groups, load=np.log2(1 + sample.lesion_ml))


@pytest.mark.parametrize("years_apart", [0, 10])
def test_a_planted_loss_is_recovered_without_bias(years_apart):
    table = atrophy.compare_groups(simulate({"control": 60, "MS": 60}, 0.05, years_apart, structures=400))
    assert table["difference_percent"].mean() == pytest.approx(-5, abs=0.25)
    assert ((table["ci_low_percent"] < -5) & (table["ci_high_percent"] > -5)).mean() == pytest.approx(0.95, abs=0.035)
    assert (table["welch_difference_percent"].mean() > -4.4) == bool(years_apart)


@pytest.mark.parametrize(
    ("controls", "patients", "scatter"),
    [(25, 50, 1), (60, 15, 3), (15, 60, 3), (12, 12, 2), (100, 10, 2), (10, 40, 0.5)],
)
def test_without_an_effect_one_test_in_twenty_is_significant(controls, patients, scatter):
    studies = [simulate({"control": controls, "MS": patients}, 0, 5, 200, seed, scatter) for seed in range(25)]
    p = np.concatenate([atrophy.compare_groups(sample)["p"] for sample in studies])
    assert 0.035 <= np.mean(p < 0.05) <= 0.065


def test_without_covariates_the_test_is_welchs():
    sample = simulate({"control": 20, "MS": 8}, scatter=3)
    table = atrophy.compare_groups(replace(sample, covariates=sample.covariates[[]]))
    assert table[["t", "df", "p"]].to_numpy() == pytest.approx(table[["welch_t", "welch_df", "welch_p"]].to_numpy())


def test_a_group_of_one_is_tested_by_the_others_scatter():
    sample = simulate({"control": 20, "MS": 1})
    row = atrophy.compare_groups(replace(sample, covariates=sample.covariates[[]])).iloc[0]
    assert row["t"] == pytest.approx(stats.ttest_ind(sample.volumes["s0"][20:], sample.volumes["s0"][:20]).statistic)


def test_three_groups_equal_a_calculation_by_formula():
    sample = simulate({"control": 15, "RRMS": 20, "SPMS": 9}, 0.05, 5)
    table, data = atrophy.compare_groups(sample), frame(sample)
    assert table["p_fdr"].to_numpy() == pytest.approx(multipletests(table["p"], method="fdr_bh")[1])
    assert len(table) == 6
    for row in table.itertuples():
        fit = smf.ols(f"{row.structure} ~ C(group, Treatment('control')) + age + sex + icv", data).fit(cov_type="HC2")
        term = f"C(group, Treatment('control'))[T.{row.group}]"
        expected = fit.predict(data[data["group"] == row.group].assign(group="control")).mean()
        percent = (
            100
            / expected
            * np.array([fit.params[term], *stats.t.interval(0.95, row.df, fit.params[term], fit.bse[term])])
        )
        assert (row.difference_percent, row.ci_low_percent, row.ci_high_percent) == pytest.approx(percent)
        assert (row.t, row.effect_size) == pytest.approx((fit.tvalues[term], fit.params[term] / np.sqrt(fit.scale)))
        left = smf.ols(f"{row.structure} ~ age + sex + icv", data).fit().resid
        welch = stats.ttest_ind(left[data["group"] == row.group], left[data["group"] == "control"], equal_var=False)
        assert (row.welch_t, row.welch_p, row.welch_df) == pytest.approx((welch.statistic, welch.pvalue, welch.df))


def test_trends_equal_a_calculation_by_formula():
    sample = simulate({"control": 15, "MS": 20})
    fit = smf.ols("s0 ~ group + age + sex + icv + load", frame(sample)).fit(cov_type="HC2")
    load = atrophy.relate_to_lesion_load(sample).iloc[0]
    assert load["percent_per_doubling"] == pytest.approx(100 * fit.params["load"] / sample.volumes["s0"].mean())
    assert load["t"] == pytest.approx(fit.tvalues["load"])
    fit = smf.ols("s0 ~ group + age + sex + icv", frame(sample)).fit()
    decade = atrophy.relate_to_age(sample).iloc[0]["percent_per_decade"]
    assert decade == pytest.approx(1000 * fit.params["age"] / sample.volumes["s0"].mean())


def test_z_scores_are_in_standard_errors_of_the_controls_prediction():
    sample = simulate({"control": 15, "MS": 4}, 0.05)
    data = frame(sample)
    prediction = smf.ols("s0 ~ age + sex + icv", data[:15]).fit().get_prediction(data[15:])
    expected = (data["s0"][15:] - prediction.predicted_mean) / prediction.se_obs
    assert atrophy.z_scores(sample)["s0"].to_dict() == pytest.approx(expected.to_dict())
    assert atrophy.z_scores(simulate({"control": 6, "MS": 10})).empty


def test_plotted_volumes_differ_by_the_reported_difference():
    sample = simulate({"control": 15, "MS": 20}, 0.05, 10)
    means = atrophy.adjusted_volumes(sample).groupby(sample.groups).mean()
    difference = atrophy.compare_groups(sample)["difference_mm3"].tolist()
    assert (means.loc["MS"] - means.loc["control"]).tolist() == pytest.approx(difference)


def test_only_a_far_volume_is_an_outlier():
    sample = simulate({"control": 30, "MS": 30}, seed=1)
    sample.volumes.loc[7, "s1"] /= 2
    assert atrophy.find_outliers(sample).dropna().to_dict() == {7: "s1"}


def test_groups_that_a_covariate_separates_get_no_estimate():
    sample = simulate({"control": 20, "RRMS": 20, "SPMS": 20}, 0.05)
    sample.covariates["site"] = np.where(sample.groups == "SPMS", "Oslo", "Bergen")
    tested = atrophy.compare_groups(sample).groupby("group")[["difference_percent", "p"]].count()
    assert tested.to_dict("list") == {"difference_percent": [3, 0], "p": [3, 0]}
    cautions = " ".join(statistical_cautions(sample))
    assert "site is confounded with group" in cautions
    assert "tell SPMS and control apart completely" in cautions


def test_cautions_fit_the_sample():
    balanced = simulate({"control": 40, "MS": 40})
    assert statistical_cautions(balanced) == []
    assert "differ in age" in statistical_cautions(simulate({"control": 40, "MS": 40}, years_apart=10))[0]
    assert "age is confounded" in statistical_cautions(simulate({"control": 40, "MS": 40}, years_apart=40))[0]
    assert "MS has 5" in statistical_cautions(simulate({"control": 40, "MS": 5}))[0]


def test_too_few_participants_or_no_scatter_give_no_p_values():
    tiny = simulate({"control": 2, "MS": 1})
    assert atrophy.compare_groups(tiny)[["p", "welch_p"]].isna().all(axis=None)
    assert "too small to test" in statistical_cautions(tiny)[0]
    sample = simulate({"control": 10, "MS": 10})
    constant = atrophy.compare_groups(replace(sample, volumes=sample.volumes.assign(s0=0.0, s1=5.0)))
    assert constant["p"].notna().tolist() == [False, False, True]
