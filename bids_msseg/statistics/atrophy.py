"""Volumes against group, lesion load and age."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import stats

from bids_msseg.atlas.labels import GRAY_TOTALS
from bids_msseg.atlas.parcels import cortical_structures
from bids_msseg.statistics.design import Sample, covariate_columns
from bids_msseg.statistics.linear import (
    Estimate,
    estimate_contrast,
    estimate_slope,
    has_scatter,
    independent_columns,
    residuals,
    spare_degrees,
)

SIGNIFICANT = 0.05
CORTEX, TOTALS = "cortex", "totals"
# Below these, a standard deviation is too uncertain to measure anyone against.
FEWEST_Z_DEGREES = 3
FEWEST_FOR_OUTLIERS = 10
OUTLIER_SD = 4.0


def by_structure(analysis: Callable[[Sample], pd.DataFrame], sample: Sample) -> pd.DataFrame:
    """The rows that `analysis` gives each structure, from the people whose scans show it reliably."""
    tables = [table for part in sample.complete_parts() if len(table := analysis(part))]
    if len(tables) < 2:
        return tables[0] if tables else pd.DataFrame()
    table = pd.concat(tables, ignore_index=True)
    order = sample.volumes.columns.get_indexer(table["structure"]).argsort(kind="stable")
    return with_fdr(table.iloc[order].reset_index(drop=True))


def compare_groups(sample: Sample) -> pd.DataFrame:
    """A row for each structure and compared group: the joint model's estimate, then the paper's Welch test."""
    volumes, design = sample.volumes.to_numpy(float), sample.design()
    tables = []
    for group, against in sample.pairs:
        difference = estimate_contrast(volumes, design, sample.contrast(group, against), sample.group_numbers())
        # What the model expects of these same people had they been in the reference group.
        expected = volumes[sample.members(group)].mean(axis=0) - difference.value
        columns = {
            "structure": sample.volumes.columns,
            "group": group,
            "reference_group": against,
            "n": sample.members(group).sum(),
            "n_reference": sample.members(against).sum(),
            "expected_mm3": expected,
            "difference_mm3": difference.value,
            **_as_percent("difference_percent", difference, expected),
            "effect_size": difference.value / difference.residual_sd,
        }
        tables.append(pd.DataFrame(columns | _welch_test(sample, group, against)))
    return with_fdr(pd.concat(tables, ignore_index=True)) if tables else pd.DataFrame()


def relate_to_lesion_load(sample: Sample) -> pd.DataFrame:
    """Each structure's change with each doubling of 1 + lesion load in ml."""
    return _trend(sample, sample.covariates, np.log2(1 + sample.lesion_ml), "percent_per_doubling")


def relate_to_age(sample: Sample) -> pd.DataFrame:
    """Each structure's change per decade."""
    return _trend(sample, sample.covariates.drop(columns="age", errors="ignore"), sample.age / 10, "percent_per_decade")


def adjusted_volumes(sample: Sample, keep: str | None = None) -> pd.DataFrame:
    """Volumes as the joint model has them at the sample's mean covariates, apart from the one to `keep`."""
    parts = [_adjusted(part, keep) if part.testable else part.volumes for part in sample.complete_parts()]
    return pd.concat([sample.volumes[[]], *parts], axis=1).reindex_like(sample.volumes)


def _adjusted(sample: Sample, keep: str | None) -> pd.DataFrame:
    volumes = sample.volumes.to_numpy(float)
    removed = covariate_columns(sample.covariates.drop(columns=[keep] if keep else [], errors="ignore"))[:, 1:]
    design = np.column_stack([removed, sample.design()])
    kept = independent_columns(design)
    slopes = np.zeros((design.shape[1], volumes.shape[1]))
    slopes[kept] = np.linalg.lstsq(design[:, kept], volumes, rcond=None)[0]
    return sample.volumes - (removed - removed.mean(axis=0)) @ slopes[: removed.shape[1]]


def z_scores(sample: Sample) -> pd.DataFrame:
    """For everyone outside the reference group: how far each volume lies from what a model of the reference group
    predicts for them, in standard errors of that prediction. Empty when the reference group is too small."""
    parts = [scores for part in sample.complete_parts() if part.against_reference and len(scores := _z_scores(part))]
    others = sample.volumes[~sample.members(sample.reference)]
    return pd.concat(parts, axis=1).reindex_like(others) if parts else pd.DataFrame()


def _z_scores(sample: Sample) -> pd.DataFrame:
    controls = sample.members(sample.reference)
    volumes, design = sample.volumes.to_numpy(float), covariate_columns(sample.covariates)
    design = design[:, independent_columns(design[controls])]
    degrees = controls.sum() - design.shape[1]
    if not sample.compared or degrees < FEWEST_Z_DEGREES:
        return pd.DataFrame()
    inverse = np.linalg.pinv(design[controls])
    errors = volumes - design @ inverse @ volumes[controls]
    variance = (errors[controls] ** 2).sum(axis=0) / degrees
    variance[~has_scatter(volumes[controls], design[controls])] = np.nan
    leverage = ((design @ (inverse @ inverse.T)) * design).sum(axis=1, keepdims=True)
    scores = errors / np.sqrt(variance * (1 + leverage))
    return pd.DataFrame(scores, sample.volumes.index, sample.volumes.columns)[~controls]


def find_outliers(sample: Sample) -> pd.Series:
    """Each participant's structures whose log volume is over `OUTLIER_SD` robust deviations from the joint model."""
    far = pd.DataFrame(False, sample.volumes.index, sample.volumes.columns)
    for part in sample.complete_parts():
        found = _outliers(part)
        far.loc[found.index, found.columns] = found
    return pd.Series([", ".join(far.columns[row]) or None for row in far.to_numpy()], far.index, object)


def _outliers(sample: Sample) -> pd.DataFrame:
    names = sample.volumes.columns[~np.isin(family(sample.volumes.columns), (CORTEX, TOTALS))].to_numpy()
    logs, design = np.log1p(sample.volumes[names].to_numpy(float)), sample.design()
    errors, degrees = residuals(logs, design), spare_degrees(design)
    # A median deviation is worth 37% of its sample. Allowing for that keeps false flags near 1 value in 2,000.
    limit = max(OUTLIER_SD, stats.t.isf(1 / 4000, 0.37 * max(degrees, 1)))
    far = np.abs(errors - np.median(errors, axis=0)) > limit * stats.median_abs_deviation(errors, scale="normal")
    far &= has_scatter(logs, design) & (degrees >= FEWEST_FOR_OUTLIERS)
    return pd.DataFrame(far, sample.volumes.index, names)


def _welch_test(sample: Sample, group: str, against: str) -> dict[str, np.ndarray]:
    """The paper's analysis: regress the covariates out of everyone together, then compare the groups."""
    volumes, design = sample.volumes.to_numpy(float), covariate_columns(sample.covariates)
    normalised = residuals(volumes, design) + volumes.mean(axis=0)
    ours, theirs = normalised[sample.members(group)], normalised[sample.members(against)]
    found = np.full((4, volumes.shape[1]), np.nan)
    usable = has_scatter(volumes, sample.design())
    if sample.testable and min(len(ours), len(theirs)) > 1 and usable.any():
        ours, theirs = ours[:, usable], theirs[:, usable]
        test = stats.ttest_ind(ours, theirs, equal_var=False)
        found[:, usable] = 100 * (ours.mean(axis=0) / theirs.mean(axis=0) - 1), test.statistic, test.pvalue, test.df
    return dict(zip(("welch_difference_percent", "welch_t", "welch_p", "welch_df"), found, strict=True))


def _trend(sample: Sample, covariates: pd.DataFrame, predictor: pd.Series, name: str) -> pd.DataFrame:
    known = predictor.notna().to_numpy()
    if not known.any():
        return pd.DataFrame()
    volumes = sample.volumes.to_numpy(float)[known]
    design = np.column_stack([covariate_columns(covariates), sample.group_columns(), predictor])[known]
    slope = estimate_slope(volumes, design, sample.group_numbers()[known])
    columns = {
        "structure": sample.volumes.columns,
        "n": known.sum(),
        **_as_percent(name, slope, volumes.mean(axis=0)),
        "partial_r": slope.partial_r,
    }
    return with_fdr(pd.DataFrame(columns))


def _as_percent(name: str, estimate: Estimate, base: Float[np.ndarray, " outcomes"]) -> dict[str, np.ndarray]:
    scale = 100 / np.where(base > 0, base, np.nan)
    return {
        name: estimate.value * scale,
        "ci_low_percent": estimate.low * scale,
        "ci_high_percent": estimate.high * scale,
        "t": estimate.t,
        "df": estimate.df,
        "p": estimate.p,
    }


def family(structures: pd.Index | pd.Series) -> np.ndarray:
    kinds = [structures.isin(cortical_structures()), structures.isin(GRAY_TOTALS)]
    return np.select(kinds, [CORTEX, TOTALS], "structures")


def with_fdr(table: pd.DataFrame) -> pd.DataFrame:
    """Each family is corrected apart, so that neither the many parcels nor sums of structures move the others' p."""
    table = table.assign(family=family(table["structure"]), p_fdr=np.nan)
    for _, tested in table.dropna(subset="p").groupby("family")["p"]:
        table.loc[tested.index, "p_fdr"] = stats.false_discovery_control(tested)
    return table
