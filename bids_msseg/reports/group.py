"""The group page."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

import pandas as pd
from pandas.api.types import is_numeric_dtype

from bids_msseg.derivatives.applied import read_applied
from bids_msseg.derivatives.frequency import Frequency
from bids_msseg.derivatives.measures import region_column
from bids_msseg.derivatives.saved import SavedScan
from bids_msseg.files import atomic_write
from bids_msseg.lesions.regions import REGIONS
from bids_msseg.reports import clinical, exclusion_sheet, group_charts, group_maps
from bids_msseg.reports.anatomy import Anatomy
from bids_msseg.reports.corrections import review_methods
from bids_msseg.reports.methods import segmentation_methods
from bids_msseg.reports.page import number, plain_name, render
from bids_msseg.reports.slices import DIVERGING, SEQUENTIAL
from bids_msseg.reports.surface import paint_surface
from bids_msseg.statistics.atrophy import CORTEX, FEWEST_Z_DEGREES, OUTLIER_SD, SIGNIFICANT
from bids_msseg.statistics.design import Sample
from bids_msseg.statistics.findings import Findings

MOST_Z_ROWS = 200


def write_group_report(
    path: Path,
    saved: Sequence[SavedScan],
    scans: pd.DataFrame,
    analysis: Findings,
    frequencies: Mapping[str, Frequency],
    cautions: Sequence[str],
    exclusion_table: exclusion_sheet.ExclusionTable,
    anatomy: Anatomy | None,
    drawn: datetime,
) -> None:
    """`scans` is the volumes table, with a row for each of `saved`; the sample's index points into both."""
    sample = analysis.sample
    chosen = scans.loc[sample.volumes.index]
    page = render(
        "group.html",
        drawn,
        title="Group report",
        sample=sample,
        cautions=cautions,
        methods=segmentation_methods(list(chosen["provenance"])),
        review=review_methods(
            [read_applied(scan) for scan, usable in zip(saved, scans["usable"], strict=True) if usable]
        ),
        covariates=[_describe_covariate(str(name), values) for name, values in sample.covariates.items()],
        statuses=scans["qc_status"].value_counts().to_dict(),
        cohort=_by_group(sample, _cohort_rows(sample, chosen)),
        comparisons=[_comparison(rows, anatomy, saved[0].root) for rows in _by_pair(analysis.atrophy)],
        rates=[_rate_comparison(rows) for rows in _by_pair(analysis.rates)],
        associations=clinical.describe_associations(analysis, chosen["participant_id"]),
        sites=clinical.describe_sites(analysis, chosen["participant_id"]),
        cards=exclusion_sheet.cards(saved, scans),
        exclusion_table=exclusion_table,
        exclusions=scans["exclusion"].value_counts().to_dict(),
        age_trends=_trends(analysis.age_trends, "percent_per_decade"),
        structure_charts=group_charts.structure_charts(sample, chosen["participant_id"]),
        lesions=_lesion_section(analysis, chosen) if sample.lesion_ml.notna().any() else None,
        frequency=group_maps.draw_frequencies(anatomy, frequencies) if anatomy else None,
        anatomy=anatomy,
        z_scores=_z_table(analysis.z_scores, chosen),
        scans=_records(scans),
        pages={page.stem for page in saved[0].root.glob("sub-*.html")},
        limits={"significant": SIGNIFICANT, "outlier_sd": OUTLIER_SD, "z_degrees": FEWEST_Z_DEGREES},
        scales={"diverging": DIVERGING, "sequential": SEQUENTIAL},
    )
    atomic_write(path, page)


def _records(table: pd.DataFrame) -> list[dict]:
    return table.astype(object).where(table.notna(), None).to_dict("records")


def _describe_covariate(name: str, values: pd.Series) -> str:
    if name == "icv":
        return "intracranial volume"
    if values.nunique() == 1:
        return f"{name} (the same for everyone)"
    if name in ("age", "sex"):
        return name
    return f"{name} (as a number)" if is_numeric_dtype(values) else f"{name} ({values.nunique()} categories)"


def _mean_sd(values: pd.Series, digits: int) -> str:
    return number(values.mean(), digits) + (f" \u00b1 {number(values.std(), digits)}" if values.count() > 1 else "")


def _median_quartiles(values: pd.Series, digits: int) -> str:
    low, median, high = (number(value, digits) for value in values.quantile([0.25, 0.5, 0.75]))
    return f"{median} ({low} to {high})" if values.count() > 1 else median


def _counts(values: pd.Series, _digits: int) -> str:
    return ", ".join(f"{count} {level}" for level, count in sorted(values.value_counts().head(6).items()))


def _cohort_rows(sample: Sample, chosen: pd.DataFrame) -> dict[str, tuple]:
    rows: dict[str, tuple] = {"Age (years)": (sample.age, _mean_sd, 1)}
    for name, values in sample.covariates.drop(columns=["age", "icv"], errors="ignore").items():
        rows[plain_name(str(name))] = (values, _mean_sd if is_numeric_dtype(values) else _counts, 1)
    doubt = "" if chosen["icv_reliable"].all() else ", unreliable"
    return rows | {
        "Brain volume (ml)": (chosen["brain_mm3"] / 1000, _mean_sd, 0),
        f"Intracranial volume (ml){doubt}": (chosen["icv_mm3"] / 1000, _mean_sd, 0),
        f"Brain parenchymal fraction{doubt}": (chosen["brain_parenchymal_fraction"], _mean_sd, 3),
    }


def _by_group(sample: Sample, rows: dict[str, tuple]) -> dict[str, list[str]]:
    """Summarise each row's values, where it has any, in a cell for each group."""
    return {
        title: [summarise(values[sample.members(group)], digits) for group in sample.levels]
        for title, (values, summarise, digits) in rows.items()
        if values.notna().any()
    }


def _by_pair(table: pd.DataFrame) -> list[pd.DataFrame]:
    return [rows for _, rows in table.groupby(["group", "reference_group"], sort=False)] if len(table) else []


def _comparison(pair: pd.DataFrame, anatomy: Anatomy | None, output_dir: Path) -> dict[str, Any]:
    rows, cortex = pair[pair["family"] != CORTEX], pair[pair["family"] == CORTEX].set_index("structure")
    unsure = cortex.index[~(cortex["p_fdr"] < SIGNIFICANT)]
    return {
        "group": rows["group"].iloc[0],
        "against": rows["reference_group"].iloc[0],
        "surface": paint_surface(output_dir, cortex["difference_percent"].to_dict(), DIVERGING, unsure),
        "tested": rows["p"].count(),
        "found": rows[rows["p_fdr"] < SIGNIFICANT].sort_values("p").to_dict("records"),
        "forest": group_charts.forest(rows, "difference_percent"),
        "painted": group_maps.paint_effects(anatomy, rows) if anatomy else None,
    }


def _rate_comparison(rows: pd.DataFrame) -> dict[str, Any]:
    return rows.iloc[0].to_dict() | {"forest": group_charts.forest(rows, "difference_percent_per_year")}


def _trends(table: pd.DataFrame, estimate: str) -> list[dict] | None:
    return group_charts.forest(table, estimate) if len(table) and table["p"].notna().any() else None


def _lesion_section(analysis: Findings, chosen: pd.DataFrame) -> dict[str, Any]:
    sample = analysis.sample
    rows = {
        "Lesion load (ml)": (sample.lesion_ml, _median_quartiles, 1),
        "Lesions": (chosen["lesion_count"], _median_quartiles, 0),
    }
    for region in REGIONS:
        rows[f"{plain_name(region)} (ml)"] = (chosen[region_column(region, "volume_mm3")] / 1000, _median_quartiles, 2)
    return {
        "chart": group_charts.lesion_load_chart(sample, chosen["participant_id"]),
        "table": _by_group(sample, rows),
        "tests": analysis.lesion_comparisons.to_dict("records"),
        "trends": _trends(analysis.lesion_trends, "percent_per_doubling"),
    }


def _z_table(scores: pd.DataFrame, chosen: pd.DataFrame) -> dict[str, Any] | None:
    if scores.empty:
        return None
    shown = scores[[name for name in group_charts.SHOWN if name in scores]]
    furthest = shown.loc[shown.abs().max(axis=1).sort_values(ascending=False, kind="stable").index[:MOST_Z_ROWS]]
    rows = [
        (chosen.at[index, "participant_id"], chosen.at[index, "group"], row.tolist())
        for index, row in furthest.iterrows()
    ]
    return {"structures": list(shown), "rows": rows, "of": len(scores)}
