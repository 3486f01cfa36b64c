"""Every result of the group level."""

from dataclasses import replace
from typing import NamedTuple

import pandas as pd

from bids_msseg.statistics import atrophy, clinical
from bids_msseg.statistics.activity import Activity, compare_activity, observed_activity
from bids_msseg.statistics.atrophy import by_structure
from bids_msseg.statistics.design import Sample
from bids_msseg.statistics.rates import Slopes, compare_rates


class Findings(NamedTuple):
    """A table is empty where the sample lacks what it needs. The last six are what the tables were made from."""

    atrophy: pd.DataFrame
    z_scores: pd.DataFrame
    lesion_trends: pd.DataFrame
    age_trends: pd.DataFrame
    lesion_comparisons: pd.DataFrame
    activity_by_group: pd.DataFrame
    activity_comparisons: pd.DataFrame
    rates: pd.DataFrame
    associations: pd.DataFrame
    rate_associations: pd.DataFrame
    site_effects: pd.DataFrame
    sample: Sample
    measures: pd.DataFrame
    scores: pd.DataFrame
    sites: pd.DataFrame
    activity: Activity
    slopes: pd.DataFrame


def analyse(
    sample: Sample,
    lesions: pd.DataFrame,
    scores: pd.DataFrame,
    sites: pd.DataFrame,
    slopes: Slopes | None,
    activity: Activity,
) -> Findings:
    """`lesions` has loads in mm3, whose names end in Load, and counts."""
    measures, rates, rate_associations = sample.volumes.join(lesions), pd.DataFrame(), pd.DataFrame()
    if slopes is not None:
        followed = replace(sample.among(slopes.noise.index), volumes=slopes.percent_per_year)
        rates = by_structure(lambda part: compare_rates(part, Slopes(part.volumes, slopes.noise)), followed)
        rate_associations = clinical.associate(sample, followed.volumes, scores, "percent_per_year", slopes.noise)
    return Findings(
        atrophy=by_structure(atrophy.compare_groups, sample),
        z_scores=atrophy.z_scores(sample),
        lesion_trends=by_structure(atrophy.relate_to_lesion_load, sample),
        age_trends=by_structure(atrophy.relate_to_age, sample),
        lesion_comparisons=clinical.compare_lesions(
            sample, lesions / [1000 if name.endswith("Load") else 1 for name in lesions]
        ),
        activity_by_group=observed_activity(sample, activity),
        activity_comparisons=compare_activity(sample, activity),
        rates=rates,
        associations=clinical.associate(sample, measures, scores, "mm3"),
        rate_associations=rate_associations,
        site_effects=by_structure(lambda part: clinical.site_effects(part, sites), sample),
        sample=sample,
        measures=measures,
        scores=scores.loc[sample.volumes.index],
        sites=sites.loc[sample.volumes.index],
        activity=activity,
        slopes=pd.DataFrame() if slopes is None else slopes.percent_per_year,
    )
