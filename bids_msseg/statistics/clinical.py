"""Measures against clinical scores, lesions between groups, and the effect of sites."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bids_msseg.statistics.atrophy import with_fdr
from bids_msseg.statistics.design import Sample, covariate_columns, known_together
from bids_msseg.statistics.linear import estimate_contrast, estimate_slope, explained_by
from bids_msseg.statistics.rates import weighted_slope


def associate(
    sample: Sample, measures: pd.DataFrame, scores: pd.DataFrame, unit: str, noise: pd.Series | None = None
) -> pd.DataFrame:
    """Each measure's least-squares slope on each score, given the covariates, among those who have both.

    Measures that are rates come with the `noise` of `Slopes`.
    """
    numbers = pd.Series(sample.group_numbers(), sample.volumes.index)
    tables = []
    for name, score in scores.loc[measures.index].items():
        for people, columns in known_together(measures.notna().mul(score.notna(), axis=0).astype(bool)):
            others = sample.covariates.loc[people].drop(columns=[name], errors="ignore")
            design = np.column_stack([covariate_columns(others), score[people]])
            model = measures.loc[people, columns].to_numpy(float), design, numbers[people].to_numpy()
            slope = estimate_slope(*model) if noise is None else weighted_slope(*model, noise[people].to_numpy(float))
            found = {f"slope_{unit}": slope.value, f"ci_low_{unit}": slope.low, f"ci_high_{unit}": slope.high}
            test = {"t": slope.t, "df": slope.df, "p": slope.p, "partial_r": slope.partial_r}
            order = {
                "order": scores.columns.get_loc(name) * len(measures.columns) + measures.columns.get_indexer(columns)
            }
            tables.append(
                pd.DataFrame({"structure": columns, "predictor": name, "n": len(people)} | found | test | order)
            )
    return (
        with_fdr(pd.concat(tables).sort_values("order", ignore_index=True).drop(columns="order"))
        if tables
        else pd.DataFrame()
    )


def compare_lesions(sample: Sample, measures: pd.DataFrame) -> pd.DataFrame:
    """Loads in ml and counts are skewed and often zero, so the groups are compared in ln(1 + value)."""
    tables = [
        table
        for people, names in known_together(measures.notna())
        for table in _compare_lesions(sample.among(people), measures.loc[people, names].astype(float))
    ]
    return with_fdr(pd.concat(tables, ignore_index=True)) if tables else pd.DataFrame()


def _compare_lesions(known: Sample, values: pd.DataFrame) -> Iterator[pd.DataFrame]:
    for group, against in known.pairs:
        found = estimate_contrast(
            np.log1p(values.to_numpy()), known.design(), known.contrast(group, against), known.group_numbers()
        )
        ours, theirs = values[known.members(group)], values[known.members(against)]
        who = {
            "structure": values.columns,
            "group": group,
            "reference_group": against,
            "n": len(ours),
            "n_reference": len(theirs),
        }
        medians = {"median": ours.median().to_numpy(), "median_reference": theirs.median().to_numpy()}
        ratios = {"ratio": np.exp(found.value), "ci_low": np.exp(found.low), "ci_high": np.exp(found.high)}
        yield pd.DataFrame(who | medians | ratios | {"t": found.t, "df": found.df, "p": found.p})


def site_effects(sample: Sample, sites: pd.DataFrame) -> pd.DataFrame:
    """For each way of telling sites apart: the share of each volume's variance that it explains beyond the model."""
    volumes, tables = sample.volumes.to_numpy(float), []
    for name, site in sites.loc[sample.volumes.index].items():
        others = sample.covariates.drop(columns=[name], errors="ignore")
        plain = np.column_stack([covariate_columns(others), sample.group_columns()])
        share, p = explained_by(volumes, plain, covariate_columns(site.to_frame())[:, 1:], sample.group_numbers())
        about = {"structure": sample.volumes.columns, "variable": name, "levels": site.nunique()}
        tables.append(
            pd.DataFrame(about | {"adjusted_for": name in sample.covariates, "explained_percent": 100 * share, "p": p})
        )
    return with_fdr(pd.concat(tables, ignore_index=True)) if tables else pd.DataFrame()
