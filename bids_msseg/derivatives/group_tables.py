"""The tables of the group level, and what their columns mean."""

from pathlib import Path
from typing import Any

import pandas as pd

from bids_msseg.derivatives import applied
from bids_msseg.derivatives.measures import endpoint_columns, measure_columns
from bids_msseg.derivatives.writing import write_table
from bids_msseg.statistics.atrophy import OUTLIER_SD
from bids_msseg.statistics.findings import Findings

Columns = dict[str, dict[str, str]]


def described(**descriptions: str) -> Columns:
    """Sidecar entries, with the units that the names give."""
    units = {"mm3": "mm^3", "ml": "ml", "percent": "%"}
    columns = {name: {"Description": text} for name, text in descriptions.items()}
    for name, column in columns.items():
        for word in units.keys() & name.split("_"):
            column["Units"] = units[word]
    return columns


SCAN = described(participant_id="The participant.", session_id="The session.")
_GROUP = described(group="The participant's group.")
_STRUCTURE = described(
    structure="The structure. Left and right are averaged, but the whole brain and gray matter are of both."
)
_TEST = described(
    ci_low_percent="Lower end of the 95% confidence interval, on the same scale.",
    ci_high_percent="Upper end of that interval.",
    t="The estimate over its standard error.",
    df="Degrees of freedom, which allow for unequal scatter.",
    p="Two-sided p value.",
    p_fdr="p after Benjamini-Hochberg correction over the rows of its family in this table.",
)
_STATUS = described(
    qc_status="pass, warn, fail, missing (no result) or damaged (a saved file is). The last three have no measures.",
    qc_reasons="The reasons for anything but a pass.",
    analysed="Whether this scan stands for its participant in the statistics.",
    excluded_because="Why it does not.",
    outlier_in=f"Structures over {OUTLIER_SD:g} robust standard deviations from the model. The scan stays in.",
    contrasts="The contrasts that were segmented.",
)
_REVIEW = described(
    corrected="Whether corrections make its lesions or their changes differ from the automatic ones.",
    reviewed="Whether a reviewer has approved it, and its lesions have not changed since.",
    automatic_lesion_volume_mm3="The lesion load before any corrections.",
)
_ATROPHY = (
    _STRUCTURE
    | described(
        group="The group that is compared.",
        reference_group="The group it is compared with.",
        n="Participants in the group.",
        n_reference="Participants in the reference group.",
        expected_mm3="Mean volume that the model expects of reference participants with this group's covariates.",
        difference_mm3="The group's coefficient in one linear model of volume on group and covariates.",
        difference_percent="difference_mm3 as a percentage of expected_mm3. Negative means smaller.",
    )
    | _TEST
    | described(
        effect_size="difference_mm3 over the model's residual standard deviation (an adjusted Cohen's d).",
        welch_difference_percent="Difference of means after regressing the covariates out of all participants "
        "together, as in Cerri et al. 2021. Too small where the groups differ in a covariate.",
        welch_t="Welch's t for that difference.",
        welch_df="Its degrees of freedom.",
        welch_p="Its two-sided p value, uncorrected.",
    )
)
_RATES = (
    {name: _ATROPHY[name] for name in ("structure", "group", "reference_group", "n", "n_reference")}
    | described(
        percent_per_year="The group's mean rate, from people's slopes of 100 ln(volume). Negative means loss.",
        expected_percent_per_year="The rate expected of reference participants with this group's covariates.",
        difference_percent_per_year="The difference of the two: the group's coefficient.",
    )
    | _TEST
)

_FAMILY = described(
    family="cortex (parcels and lobes), totals (of gray matter) or structures. p_fdr is corrected within each."
)
_P = {name: _TEST[name] for name in ("t", "df", "p", "p_fdr")}
_LESIONS = (
    described(structure="A lesion load in ml, or a count.")
    | {name: _ATROPHY[name] for name in ("group", "reference_group", "n", "n_reference")}
    | described(
        median="The group's median.",
        median_reference="The reference group's median.",
        ratio="Of the geometric means of 1 + the measure, adjusted for the covariates.",
        ci_low="Lower end of its 95% confidence interval.",
        ci_high="Upper end of that interval.",
    )
    | _P
)
_SITES = _STRUCTURE | described(
    variable="The column that tells the sites apart, or the scanner that the sidecars name.",
    levels="How many there are.",
    adjusted_for="Whether it is a covariate of the other tables.",
    explained_percent="Its share of the variance that group and the other covariates leave.",
    p="Of the ANOVA-type test, which allows for unequal scatter.",
    p_fdr=_TEST["p_fdr"]["Description"],
)
_INTERVALS = described(
    participant_id="The participant.",
    from_session="The earlier session.",
    to_session="The later session.",
    interval_years="The time between them.",
    new_count="New lesions, with any corrections.",
    enlarging_count="Enlarging lesions, with any corrections.",
    enhancing_count="Enhancing lesions in the later scan.",
    group="The participant's group.",
    analysed="Whether its new and enlarging lesions are compared. That needs a time, a group and every covariate.",
)
_OBSERVED = {
    "n": "Participants in the {}.",
    "lesions": "Lesions counted in the {}.",
    "exposure": "The years over which the {} was observed, or for enhancing_count its scans.",
    "rate": "The {}'s lesions over its exposure, without adjustment.",
    "inactive_percent": "The share of the {}'s participants who had no such lesion.",
}
_ACTIVITY = (
    described(measure="new_or_enlarging_count, new_count or enlarging_count per year, or enhancing_count per scan.")
    | {name: _ATROPHY[name] for name in ("group", "reference_group")}
    | described(
        rate_ratio="The group's rate over the reference's, by negative binomial regression on the covariates.",
        ci_low="Lower end of its 95% profile-likelihood interval.",
        ci_high="Upper end of that interval; n/a if it has none.",
        p="Of the likelihood ratio, with a dispersion for each group. Not corrected for multiple tests.",
        **{name: text.format("group") for name, text in _OBSERVED.items()},
        **{f"{name}_reference": text.format("reference group") for name, text in _OBSERVED.items()},
        note="Why there is no ratio, or only a bound on it.",
    )
)
_TABLE1 = described(variable="What is described, at the analysed scan.", statistic="How the cells are written.")


def _association_columns(unit: str, slope: str) -> Columns:
    interval = {
        f"ci_low_{unit}": "Lower end of its 95% confidence interval.",
        f"ci_high_{unit}": "Upper end of that interval.",
    }
    who = described(predictor="The score.", n="Participants who have both.")
    partial = described(partial_r="Partial correlation, given the covariates.")
    return _STRUCTURE | who | described(**{f"slope_{unit}": slope}, **interval) | partial | _P | _FAMILY


def _trend_columns(**slope: str) -> Columns:
    partial = described(partial_r="Partial correlation, given the covariates and the group.")
    return _STRUCTURE | described(n="Participants.", **slope) | _TEST | partial | _FAMILY


# The tables whose columns are the same in every study.
COLUMNS = {
    "lesion_activity": _INTERVALS,
    "activity_comparisons": _ACTIVITY,
    "atrophy": _ATROPHY | _FAMILY,
    "atrophy_rates": _RATES | _FAMILY,
    "lesion_comparisons": _LESIONS,
    "associations": _association_columns(
        "mm3", "Change in the measure for each unit of the score. For a count, in lesions."
    ),
    "rate_associations": _association_columns(
        "percent_per_year", "Change in the yearly rate for each unit of the score."
    ),
    "site_effects": _SITES | _FAMILY,
    "lesion_trends": _trend_columns(
        percent_per_doubling="Change in volume, over its mean, per doubling of 1 + lesion ml."
    ),
    "age_trends": _trend_columns(percent_per_decade="Change in volume, over its mean, per ten years of age."),
}


def volume_columns() -> Columns:
    """Those of `volumes.tsv` that follow the ids and the study's own."""
    return _STATUS | measure_columns() | _REVIEW | endpoint_columns()


def write_group_tables(
    folder: Path,
    scans: pd.DataFrame,
    variables: pd.DataFrame,
    analysis: Findings,
    intervals: pd.DataFrame,
    table1: pd.DataFrame,
    corrections: list[dict[str, Any]],
) -> None:
    """Write every table. One with nothing to say has only its header, so that no earlier result lingers."""
    before, after = SCAN | _GROUP, volume_columns()
    # A study's own column must not displace one of ours.
    variables = variables.rename(columns=lambda name: f"covariate_{name}" if name in before | after else name)
    given = {name: {"Description": "As read from the participants, sessions or phenotype table."} for name in variables}
    z_columns = {name: {"Description": "z-score against the reference group."} for name in analysis.sample.volumes}
    of_group = {"Description": "The participants of this group. A cell gives its n where some of them have no value."}
    columns = COLUMNS | {
        "table1": dict.fromkeys(table1, of_group) | _TABLE1,
        "volumes": before | given | after,
        "zscores": before | z_columns,
    }
    tables = {
        "table1": table1,
        "lesion_activity": intervals,
        "activity_comparisons": analysis.activity_comparisons,
        "volumes": scans[[*before, *after]].join(variables),
        "atrophy": analysis.atrophy,
        "atrophy_rates": analysis.rates,
        "lesion_comparisons": analysis.lesion_comparisons,
        "associations": analysis.associations,
        "rate_associations": analysis.rate_associations,
        "site_effects": analysis.site_effects,
        "zscores": analysis.z_scores.join(scans[list(before)]),
        "lesion_trends": analysis.lesion_trends,
        "age_trends": analysis.age_trends,
    }
    for name, table in tables.items():
        write_table(folder / f"{name}.tsv", table.to_dict("records"), columns[name])
    write_table(folder / "corrections.tsv", corrections, applied.COLUMNS)
