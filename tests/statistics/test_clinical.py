from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from bids_msseg.statistics import clinical
from tests.statistics.test_atrophy import frame, simulate

STORED = Path(__file__).with_name("lm")


def test_associations_equal_those_of_r():
    cohort, expected = (pd.read_table(STORED / f"{name}.tsv") for name in ("cohort", "fitted"))
    found = clinical.associate(
        cohort[["thalamus", "load"]], cohort[["edss"]], cohort[["age", "sex", "site", "icv"]], "mm3"
    )
    pd.testing.assert_frame_equal(found[expected.columns], expected, check_dtype=False, rtol=1e-8)


def test_without_an_association_one_test_in_twenty_is_significant():
    p = []
    for seed in range(20):
        sample, random = simulate({"MS": 40}, structures=100, seed=seed), np.random.default_rng(seed + 100)
        scores = pd.DataFrame(
            {"edss": (sample.age / 10 + random.gamma(2, 1, 40)).round().where(random.random(40) < 0.8)}
        )
        p += clinical.associate(sample.volumes, scores, sample.covariates, "mm3")["p"].tolist()
    assert 0.035 <= np.mean(np.array(p) < 0.05) <= 0.065


@pytest.mark.parametrize("sizes", [{"RRMS": 45, "SPMS": 15}, {"RRMS": 15, "SPMS": 15}])
def test_skewed_loads_without_a_difference_are_significant_once_in_twenty(sizes):
    random, p = np.random.default_rng(0), []
    for seed in range(20):
        sample = simulate(sizes, seed=seed)
        loads = random.lognormal(1.5, 1.2, (len(sample.age), 200)) * (random.random((len(sample.age), 200)) < 0.9)
        p += clinical.compare_lesions(sample, pd.DataFrame(loads))["p"].tolist()
    assert 0.035 <= np.mean(np.array(p) < 0.05) <= 0.065


def test_the_effect_of_a_site_is_its_f_test():
    sample = simulate({"control": 15, "MS": 20})
    sites = pd.DataFrame({"site": np.resize(list("ABC"), 35)})
    plain, full = (
        smf.ols(f"s0 ~ group + age + sex + icv{more}", frame(sample).join(sites)).fit() for more in ("", " + site")
    )
    row = clinical.site_effects(sample, sites).iloc[0]
    assert (row["p"], row["explained_percent"]) == pytest.approx(
        (full.compare_f_test(plain)[1], 100 * (1 - full.ssr / plain.ssr))
    )
