"""Measures against clinical scores, lesions between groups, and the effect of sites."""

import numpy as np
import pandas as pd
from scipy import stats

from bids_msseg.statistics.atrophy import with_fdr
from bids_msseg.statistics.design import (
    Sample,
    covariate_columns,
    estimate_contrast,
    estimate_term,
    known_together,
    rank,
    residuals,
)


def associate(measures: pd.DataFrame, scores: pd.DataFrame, covariates: pd.DataFrame, unit: str) -> pd.DataFrame:
    """Each measure's least-squares slope on each score, given the covariates, among those who have both."""
    tables = []
    for name, score in scores.loc[measures.index].items():
        for people, columns in known_together(measures.notna().mul(score.notna(), axis=0).astype(bool)):
            others = covariates.loc[people].drop(columns=[name], errors="ignore")
            design = np.column_stack([covariate_columns(others), score[people]])
            slope = estimate_term(measures.loc[people, columns].to_numpy(float), design, -1)
            found = {f"slope_{unit}": slope.value, f"ci_low_{unit}": slope.low, f"ci_high_{unit}": slope.high}
            test = {"t": slope.t, "df": slope.df, "p": slope.p, "partial_r": slope.t / np.sqrt(slope.t**2 + slope.df)}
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
    known = sample.among(measures.dropna().index)
    values, tables = measures.dropna().astype(float), []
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
        tables.append(pd.DataFrame(who | medians | ratios | {"t": found.t, "df": found.df, "p": found.p}))
    return with_fdr(pd.concat(tables, ignore_index=True)) if tables else pd.DataFrame()


def site_effects(sample: Sample, sites: pd.DataFrame) -> pd.DataFrame:
    """For each way of telling sites apart: the share of each volume's variance that it explains beyond the model."""
    volumes, tables = sample.volumes.to_numpy(float), []
    for name, site in sites.loc[sample.volumes.index].items():
        others = sample.covariates.drop(columns=[name], errors="ignore")
        plain = np.column_stack([covariate_columns(others), sample.group_columns()])
        full = np.column_stack([plain, covariate_columns(site.to_frame())[:, 1:]])
        terms, spare = rank(full) - rank(plain), len(full) - rank(full)
        before, after = ((residuals(volumes, design) ** 2).sum(axis=0) for design in (plain, full))
        share = 1 - after / np.where((before > 0) & (min(terms, spare) > 0), before, np.nan)
        p = stats.beta.sf(share, max(terms, 1) / 2, max(spare, 1) / 2)
        about = {"structure": sample.volumes.columns, "variable": name, "levels": site.nunique()}
        tables.append(
            pd.DataFrame(about | {"adjusted_for": name in sample.covariates, "explained_percent": 100 * share, "p": p})
        )
    return with_fdr(pd.concat(tables, ignore_index=True)) if tables else pd.DataFrame()
