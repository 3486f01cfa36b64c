from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

from bids_msseg.statistics import atrophy, clinical
from bids_msseg.statistics.design import Sample
from tests.statistics.test_atrophy import frame, simulate

STORED = Path(__file__).with_name("lm")


def test_associations_equal_those_of_r():
    cohort, expected = (pd.read_table(STORED / f"{name}.tsv") for name in ("cohort", "fitted"))
    sample = Sample(cohort[["thalamus"]], cohort[["age", "sex", "site", "icv"]], cohort["load"], cohort["age"])
    found = clinical.associate(sample, cohort[["thalamus", "load"]], cohort[["edss"]], "mm3")
    pd.testing.assert_frame_equal(found[expected.columns], expected, check_dtype=False, rtol=1e-8)


@pytest.mark.parametrize(("controls", "patients", "scatter"), [(60, 20, 3), (15, 15, 3)])
def test_slopes_and_sites_hold_their_level_when_patients_scatter_more(controls, patients, scatter):
    p = []
    for seed in range(40):
        sample = simulate({"control": controls, "MS": patients}, 0, 5, 50, seed, scatter)
        ill, random = sample.members("MS"), np.random.default_rng(seed + 100)
        sample = replace(sample, lesion_ml=pd.Series(random.lognormal(np.where(ill, 1.5, -2))))
        scores = pd.DataFrame({"edss": ill * random.gamma(2, 1.4, len(ill))})
        sites = pd.DataFrame({"site": np.where(random.random(len(ill)) < 0.2 + 0.6 * ill, "clinic", "campus")})
        tables = {
            "edss": clinical.associate(sample, sample.volumes, scores, "mm3"),
            "load": atrophy.relate_to_lesion_load(sample),
            "site": clinical.site_effects(sample, sites),
        }
        p.append(pd.DataFrame({name: table["p"] for name, table in tables.items()}))
    shares = (pd.concat(p) < 0.05).mean()
    # With few patients, and sites that follow the groups, the test of sites is conservative.
    assert shares.max() <= 0.065, shares
    assert shares.drop(["site"] * (patients < 20)).min() >= 0.035, shares


@pytest.mark.parametrize(("patients", "estimated"), [(6, False), (8, False), (9, True)])
def test_a_model_that_follows_its_few_participants_gives_no_estimate(patients, estimated):
    sample = simulate({"MS": patients}, seed=2)
    scores = pd.DataFrame({"edss": np.arange(patients) % 4})
    for table in (clinical.associate(sample, sample.volumes, scores, "mm3"), atrophy.relate_to_lesion_load(sample)):
        assert table[["partial_r", "t", "p"]].notna().all(axis=None) == table["p"].notna().any() == estimated


def test_without_an_association_one_test_in_twenty_is_significant():
    p = []
    for seed in range(20):
        sample, random = simulate({"MS": 40}, structures=100, seed=seed), np.random.default_rng(seed + 100)
        scores = pd.DataFrame(
            {"edss": (sample.age / 10 + random.gamma(2, 1, 40)).round().where(random.random(40) < 0.8)}
        )
        p += clinical.associate(sample, sample.volumes, scores, "mm3")["p"].tolist()
    assert 0.035 <= np.mean(np.array(p) < 0.05) <= 0.065


@pytest.mark.parametrize("sizes", [{"RRMS": 45, "SPMS": 15}, {"RRMS": 15, "SPMS": 15}])
def test_skewed_loads_without_a_difference_are_significant_once_in_twenty(sizes):
    random, p = np.random.default_rng(0), []
    for seed in range(20):
        sample = simulate(sizes, seed=seed)
        loads = random.lognormal(1.5, 1.2, (len(sample.age), 200)) * (random.random((len(sample.age), 200)) < 0.9)
        p += clinical.compare_lesions(sample, pd.DataFrame(loads))["p"].tolist()
    assert 0.035 <= np.mean(np.array(p) < 0.05) <= 0.065


def test_the_effect_of_two_sites_is_their_difference():
    sample = simulate({"control": 15, "MS": 20})
    sites = pd.DataFrame({"site": np.resize(list("AB"), 35)})
    plain, full = (
        smf.ols(f"s0 ~ group + age + sex + icv{more}", frame(sample).join(sites)).fit(cov_type="HC2")
        for more in ("", " + site")
    )
    row = clinical.site_effects(sample, sites).iloc[0]
    assert row["explained_percent"] == pytest.approx(100 * (1 - full.ssr / plain.ssr))
    assert row["p"] == pytest.approx(2 * stats.t.sf(abs(full.tvalues["site[T.B]"]), full.df_resid), abs=0.01)
