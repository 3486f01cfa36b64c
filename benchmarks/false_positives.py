"""How often each test of the group level is significant in simulated studies that have no true effect."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks.reuse import Bench, kept
from bids_msseg.statistics.activity import EITHER, Activity
from bids_msseg.statistics.design import Sample
from bids_msseg.statistics.findings import analyse
from bids_msseg.statistics.rates import personal_slopes

STUDIES = 2000


class Setting(NamedTuple):
    """`scatter` is the patients' over the controls'. The dispersions of the counts are the controls' and patients'."""

    controls: int
    patients: int
    scatter: float
    sites: int
    dispersions: tuple[float, float]


SETTINGS = (
    Setting(20, 20, 2, 2, (1, 2)),
    Setting(60, 20, 3, 3, (0.7, 3)),
    Setting(20, 60, 3, 3, (1, 2)),
    Setting(100, 200, 2, 20, (1, 2)),
    Setting(10, 15, 2, 2, (1, 3)),
)


def p_values(setting: Setting, random: np.random.Generator) -> dict[str, float]:
    """Patients are older, are followed for longer, and have the lesions and the disability. Sites differ in scatter."""
    count = setting.controls + setting.patients
    ill = np.arange(count) >= setting.controls
    site = random.choice(setting.sites, count, p=(sizes := np.linspace(1, 3, setting.sites)) / sizes.sum())
    scatter = setting.scatter**ill * np.linspace(1.5, 1, setting.sites)[site]
    age, icv = random.normal(40, 10, count) + 5 * ill, random.normal(1.5e6, 1e5, count)
    covariates = pd.DataFrame({"age": age, "sex": random.choice(["F", "M"], count), "icv": icv})
    covariates["site"] = site.astype(str)
    volumes = pd.DataFrame({"Thalamus": 7500 + 0.004 * (icv - 1.5e6) + random.normal(0, 300 * scatter)})
    lesion_ml = pd.Series(random.lognormal(np.where(ill, 1.5, -2), 1))
    groups = pd.Series(np.where(ill, "patient", "control"), dtype=object)
    sample = Sample(volumes, covariates, lesion_ml, covariates["age"], groups, "control")

    edss = np.round(2 * random.gamma(2, 1.4, count)).clip(0, 18) / 2
    scores = pd.DataFrame({"everyone": np.where(ill, edss, 0), "patients": np.where(ill, edss, np.nan)})
    # These loads have the same mean of ln(1 + ml) in both groups.
    loads = 1000 * np.expm1(random.normal(2.2, 0.8 * setting.scatter ** (ill - 1.0)).clip(0))
    years = np.exp(random.uniform(np.log(0.3), np.log(3), count)) * np.where(ill, 1.5, 1)
    change = random.normal(-0.3, 0.2 * scatter) * years + random.normal(0, 0.4 * scatter)
    followed = pd.concat([volumes, volumes.mul(np.exp(change / 100), axis=0)])
    slopes = personal_slopes(followed, pd.Series(np.concatenate([0 * years, years]), followed.index))
    dispersion = np.where(ill, *setting.dispersions[::-1])
    counts = random.poisson(1.5 * years * random.gamma(1 / dispersion, dispersion))
    activity = Activity(pd.DataFrame({EITHER: counts}), pd.DataFrame({EITHER: years}))

    found = analyse(sample, pd.DataFrame({"Lesion-Load": loads}), scores, covariates[["site"]], slopes, activity)
    associations = found.associations.set_index(["structure", "predictor"])["p"]
    return {
        "Volumes between groups": found.atrophy["p"].item(),
        "The same by the paper's Welch test": found.atrophy["welch_p"].item(),
        "Atrophy rates between groups": found.rates["p"].item(),
        "Lesion loads between groups": found.lesion_comparisons["p"].item(),
        "New or enlarging lesions between groups": found.activity_comparisons["p"].item(),
        "Volumes against lesion load": found.lesion_trends["p"].item(),
        "Volumes against age": found.age_trends["p"].item(),
        "Volumes against the EDSS, controls at 0": associations["Thalamus", "everyone"],
        "Volumes against the EDSS, patients alone": associations["Thalamus", "patients"],
        "Lesion loads against the EDSS, patients alone": associations["Lesion-Load", "patients"],
        "Atrophy rates against the EDSS, controls at 0": found.rate_associations["p"].iloc[0],
        "Volumes between sites": found.site_effects["p"].item(),
    }


def significant(setting: Setting, studies: int = STUDIES) -> dict[str, float]:
    """For each test, the percentage of the studies in which it has an answer that give p under 0.05."""
    random = np.random.default_rng(0)
    p = pd.DataFrame([p_values(setting, random) for _ in range(studies)])
    return (100 * (p < 0.05).sum() / p.count()).to_dict()


def measure(bench: Bench) -> list[dict]:
    folder = bench.folder(__name__)
    return [
        setting._asdict() | {"percent": kept(folder / f"{index}.json", lambda own=setting: significant(own))}
        for index, setting in enumerate(SETTINGS)
    ]
