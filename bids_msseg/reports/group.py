"""The group page."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

import pandas as pd
from pandas.api.types import is_numeric_dtype

from bids_msseg.atlas.labels import GRAY_TOTALS
from bids_msseg.derivatives.applied import read_applied
from bids_msseg.derivatives.frequency import Frequency
from bids_msseg.derivatives.measures import REFERENCE_ICV_MM3, region_column
from bids_msseg.derivatives.saved import SavedScan
from bids_msseg.derivatives.staging import FIGURES
from bids_msseg.files import atomic_write
from bids_msseg.lesions.regions import REGIONS
from bids_msseg.reports import clinical, exclusion_sheet, figure_files, forests, group_charts, group_results
from bids_msseg.reports.activity import describe_activity
from bids_msseg.reports.anatomy import Anatomy
from bids_msseg.reports.corrections import review_methods
from bids_msseg.reports.figure_files import Figures
from bids_msseg.reports.methods import segmentation_methods
from bids_msseg.reports.page import plain_name, render
from bids_msseg.reports.slices import DIVERGING, SEQUENTIAL
from bids_msseg.statistics.activity import EITHER
from bids_msseg.statistics.atrophy import FEWEST_Z_DEGREES, OUTLIER_SD, SIGNIFICANT
from bids_msseg.statistics.findings import Findings
from bids_msseg.statistics.linear import FEWEST_DEGREES
from bids_msseg.statistics.table1 import MEDIAN, Variable, table1
from bids_msseg.words import joined

MOST_Z_ROWS = 200
# The columns that the table of all scans shows.
_LISTED = [
    *("participant_id", "session_id", "group", "qc_status", "qc_reasons", "analysed", "excluded_because", "outlier_in"),
    *("brain_mm3", "icv_mm3", "brain_parenchymal_fraction", "lesion_volume_mm3", "automatic_lesion_volume_mm3"),
    *("corrected", "reviewed"),
]


def write_group_report(
    folder: Path,
    saved: Sequence[SavedScan],
    scans: pd.DataFrame,
    analysis: Findings,
    baseline: pd.DataFrame,
    frequencies: Mapping[str, Frequency],
    cautions: Sequence[str],
    exclusion_table: exclusion_sheet.ExclusionTable,
    anatomy: Anatomy | None,
    drawn: datetime,
) -> None:
    """Write the page and its figures.

    `scans` is the volumes table, with a row for each of `saved`. The sample's index points into both.
    """
    sample, figures = analysis.sample, Figures()
    chosen = scans.loc[sample.volumes.index]
    names = chosen["participant_id"]
    covariates = [_describe_covariate(str(name), values) for name, values in sample.covariates.items()]
    adjusted = f"adjusted for {joined(covariates)}" if covariates else "not adjusted for any covariate"
    comparisons = [
        group_results.volume_comparison(rows, anatomy, saved[0].root, adjusted, figures)
        for rows in group_results.by_pair(analysis.atrophy)
    ]
    # Results over time rest on the later visits too.
    followed = EITHER in analysis.activity.counts or not analysis.slopes.empty
    later = scans["usable"] & scans["exclusion"].isna() & scans["participant_id"].isin(names)
    page = render(
        "group.html",
        drawn,
        title="Group report",
        sample=sample,
        cautions=cautions,
        methods=segmentation_methods(list((scans[later] if followed else chosen)["provenance"])),
        review=review_methods(
            [read_applied(scan) for scan, usable in zip(saved, scans["usable"], strict=True) if usable]
        ),
        adjusted=adjusted,
        gapped=int(sample.volumes.isna().any(axis=1).sum()),
        revisited=scans["participant_id"].duplicated().any(),
        statuses=scans["qc_status"].value_counts().to_dict(),
        baseline=_table(baseline),
        comparisons=comparisons,
        activity=describe_activity(analysis, names, adjusted, figures),
        rates=[
            group_results.rate_comparison(rows, adjusted, figures) for rows in group_results.by_pair(analysis.rates)
        ],
        rate_chart=group_results.rate_chart(analysis, names, figures),
        associations=clinical.describe_associations(analysis, names, adjusted, figures),
        sites=clinical.describe_sites(analysis, names, figures),
        cards=exclusion_sheet.cards(saved, scans),
        exclusion_table=exclusion_table,
        exclusions=scans["exclusion"].value_counts().to_dict(),
        age_trends=None if comparisons else group_results.trends(analysis.age_trends, "age", adjusted, figures),
        structure_charts=group_charts.structure_charts(sample, names, adjusted, figures),
        lesions=_lesion_section(analysis, chosen, adjusted, figures) if sample.lesion_ml.notna().any() else None,
        frequency=group_results.lesion_frequency(anatomy, frequencies, figures) if anatomy else None,
        black_holes=chosen["black_hole_volume_mm3"].notna().any(),
        reference_ml=REFERENCE_ICV_MM3 / 1000,
        figures=figures,
        sizes=forests.sizes,
        anatomy=anatomy,
        z_scores=_z_table(analysis.z_scores, chosen),
        scans=_records(scans[_LISTED]),
        pages={page.stem for page in saved[0].root.glob("sub-*.html")},
        limits={
            "significant": SIGNIFICANT,
            "outlier_sd": OUTLIER_SD,
            "z_degrees": FEWEST_Z_DEGREES,
            "degrees": FEWEST_DEGREES,
        },
        scales={"diverging": DIVERGING, "sequential": SEQUENTIAL},
    )
    atomic_write(folder / "report.html", page)
    figure_files.write_figures(folder / FIGURES, figures)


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


def _table(table: pd.DataFrame) -> dict[str, Any]:
    return {"groups": list(table.columns[2:]), "rows": table.astype(object).fillna("n/a").to_numpy().tolist()}


def _lesion_section(analysis: Findings, chosen: pd.DataFrame, adjusted: str, figures: Figures) -> dict[str, Any]:
    sample = analysis.sample
    variables = [
        Variable("Lesion load (ml)", sample.lesion_ml, (MEDIAN,)),
        Variable("Lesions", chosen["lesion_count"], (MEDIAN,), 0),
        *(
            Variable(f"{plain_name(region)} (ml)", chosen[region_column(region, "volume_mm3")] / 1000, (MEDIAN,), 2)
            for region in REGIONS
        ),
    ]
    return {
        "chart": group_charts.lesion_load_chart(sample, chosen["participant_id"], figures),
        "table": _table(table1(sample.among(sample.lesion_ml.dropna().index), variables)),
        "tests": analysis.lesion_comparisons.to_dict("records"),
        "trends": group_results.trends(analysis.lesion_trends, "lesion load", adjusted, figures),
    }


def _z_table(scores: pd.DataFrame, chosen: pd.DataFrame) -> dict[str, Any] | None:
    if scores.empty:
        return None
    shown = scores[[name for name in group_charts.SHOWN if name in scores and name not in GRAY_TOTALS]]
    furthest = shown.loc[shown.abs().max(axis=1).sort_values(ascending=False, kind="stable").index[:MOST_Z_ROWS]]
    rows = [
        (chosen.at[index, "participant_id"], chosen.at[index, "group"], row.tolist())
        for index, row in furthest.iterrows()
    ]
    return {"structures": list(shown), "rows": rows, "of": len(scores)}
