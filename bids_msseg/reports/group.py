"""The group page."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

import pandas as pd
from markupsafe import Markup
from pandas.api.types import is_numeric_dtype

from bids_msseg.atlas.labels import GRAY_TOTALS, WHOLE_BRAIN
from bids_msseg.atlas.parcels import SPACE
from bids_msseg.derivatives.applied import read_applied
from bids_msseg.derivatives.frequency import Frequency
from bids_msseg.derivatives.measures import REFERENCE_ICV_MM3, region_column
from bids_msseg.derivatives.saved import SavedScan
from bids_msseg.derivatives.staging import FIGURES
from bids_msseg.files import atomic_write
from bids_msseg.lesions.regions import REGIONS
from bids_msseg.reports import clinical, exclusion_sheet, figure_files, forests, group_charts, group_maps
from bids_msseg.reports.activity import describe_activity
from bids_msseg.reports.anatomy import Anatomy
from bids_msseg.reports.charts import Axis
from bids_msseg.reports.corrections import review_methods
from bids_msseg.reports.figure_files import Figures
from bids_msseg.reports.methods import segmentation_methods
from bids_msseg.reports.page import plain_name, render
from bids_msseg.reports.slices import DIVERGING, SEQUENTIAL
from bids_msseg.reports.surface import paint_surface
from bids_msseg.statistics.atrophy import CORTEX, FEWEST_Z_DEGREES, OUTLIER_SD, SIGNIFICANT
from bids_msseg.statistics.findings import Findings
from bids_msseg.statistics.linear import FEWEST_DEGREES
from bids_msseg.statistics.table1 import MEDIAN, Variable, table1

MOST_Z_ROWS = 200
# The columns that the table of all scans shows.
_LISTED = [
    *("participant_id", "session_id", "group", "qc_status", "qc_reasons", "analysed", "excluded_because", "outlier_in"),
    *("brain_mm3", "icv_mm3", "brain_parenchymal_fraction", "lesion_volume_mm3", "automatic_lesion_volume_mm3"),
    *("corrected", "reviewed"),
]
_FOREST = "with 95% confidence intervals. Filled points are significant at a false discovery rate of 0.05."
_SIDES_HEADING = "Mean of left and right"
_SIDES = "Paired structures are the mean of left and right."
# For each predictor of a trend: its column, and the step that the change is for.
_TRENDS = {"age": ("percent_per_decade", "decade"), "lesion load": ("percent_per_doubling", "doubling")}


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
    adjusted = f"adjusted for {', '.join(covariates)}" if covariates else "not adjusted for any covariate"
    comparisons = [_comparison(rows, anatomy, saved[0].root, adjusted, figures) for rows in _by_pair(analysis.atrophy)]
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
        adjusted=adjusted,
        statuses=scans["qc_status"].value_counts().to_dict(),
        baseline=_table(baseline),
        comparisons=comparisons,
        activity=describe_activity(analysis, names, adjusted, figures),
        rates=[_rate_comparison(rows, adjusted, figures) for rows in _by_pair(analysis.rates)],
        rate_chart=_rate_chart(analysis, names, figures),
        associations=clinical.describe_associations(analysis, names, adjusted, figures),
        sites=clinical.describe_sites(analysis, names, figures),
        cards=exclusion_sheet.cards(saved, scans),
        exclusion_table=exclusion_table,
        exclusions=scans["exclusion"].value_counts().to_dict(),
        age_trends=None if comparisons else _trends(analysis.age_trends, "age", adjusted, figures),
        structure_charts=group_charts.structure_charts(sample, names, adjusted, figures),
        lesions=_lesion_section(analysis, chosen, adjusted, figures) if sample.lesion_ml.notna().any() else None,
        frequency=_frequency(anatomy, frequencies, figures) if anatomy else None,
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


def _by_pair(table: pd.DataFrame) -> list[pd.DataFrame]:
    return [rows for _, rows in table.groupby(["group", "reference_group"], sort=False)] if len(table) else []


def _significant(rows: pd.DataFrame) -> list[dict]:
    return rows[rows["p_fdr"] < SIGNIFICANT].sort_values("p").to_dict("records")


def _comparison(
    pair: pd.DataFrame, anatomy: Anatomy | None, output_dir: Path, adjusted: str, figures: Figures
) -> dict[str, Any]:
    rows, cortex = pair[pair["family"] != CORTEX], pair[pair["family"] == CORTEX]
    group, against = pair[["group", "reference_group"]].iloc[0]
    title, stem = f"{group} against {against}", f"{group}-vs-{against}"
    panels = forests.of_structures(pair, "difference_percent")
    if pair["p"].notna().any():
        drawing = forests.for_print(f"Volumes: {title}", panels, "Difference, % (95% CI)", "p (FDR)", _SIDES_HEADING)
        figures.add(f"volumes_{stem}", drawing, f"Differences in volume of {title}, {adjusted}, {_FOREST} {_SIDES}")
    if painted := group_maps.paint_effects(anatomy, rows) if anatomy else None:
        ends = f"smaller, effect size \u2212{painted['limit']:g}", f"+{painted['limit']:g}, larger"
        caption = (
            f"Effect sizes of {title}, {adjusted}, with one value for each structure. Stripes mean not significant."
        )
        figures.add(f"effects_{stem}", group_maps.for_print(title, {"": painted["tiles"]}, DIVERGING, ends), caption)
    differences = cortex.set_index("structure")["difference_percent"].to_dict()
    unsure = set(cortex.loc[~(cortex["p_fdr"] < SIGNIFICANT), "structure"])
    if surface := paint_surface(output_dir, differences, DIVERGING, unsure):
        tiles, ends = (
            [{"size": surface["size"], "pictures": [surface["picture"]]}],
            (f"\u2212{surface['limit']:g}%", f"+{surface['limit']:g}%"),
        )
        caption = f"Differences in the cortical parcels' volumes of {title}, {adjusted}. Stripes mean not significant."
        figures.add(f"cortex_{stem}", group_maps.for_print(title, {"": tiles}, DIVERGING, ends), f"{caption} {_SIDES}")
    return {
        "group": group,
        "against": against,
        "surface": surface,
        "tested": rows["p"].count(),
        "found": _significant(rows),
        "cortex": _significant(cortex) if cortex["p"].count() else None,
        "forest": panels,
        "painted": painted,
    }


def _rate_comparison(rows: pd.DataFrame, adjusted: str, figures: Figures) -> dict[str, Any]:
    group, against = rows[["group", "reference_group"]].iloc[0]
    panels, title = forests.of_structures(rows, "difference_percent_per_year", 2), f"{group} against {against}"
    if tested := rows["p"].count():
        drawing = forests.for_print(
            f"Atrophy rates: {title}", panels, "Difference, %/year (95% CI)", "p (FDR)", _SIDES_HEADING
        )
        caption = f"Differences in the yearly change of volume of {title}, {adjusted}, {_FOREST}"
        figures.add(f"rates_{group}-vs-{against}", drawing, caption)
    return {"title": title, "group": group, "forest": panels, "tested": tested, "found": _significant(rows)}


def _rate_chart(analysis: Findings, names: pd.Series, figures: Figures) -> Markup | None:
    if WHOLE_BRAIN not in analysis.slopes or (rates := analysis.slopes[WHOLE_BRAIN].dropna()).empty:
        return None
    sample, axis = analysis.sample, Axis.around([0, *rates], "Change (% per year)", 4)
    groups = group_charts.categories_of(sample)
    drawing = group_charts.by_category("Whole brain", axis, rates, groups, sample.levels, names)
    caption = "Each participant's yearly change of brain volume, as measured. Bars mark the unweighted means."
    return figures.add("rate_whole-brain", drawing, caption)


def _trends(table: pd.DataFrame, predictor: str, adjusted: str, figures: Figures) -> list[forests.Panel] | None:
    if table.empty or table["p"].isna().all():
        return None
    column, step = _TRENDS[predictor]
    panels, title = forests.of_structures(table, column), f"Volumes against {predictor}"
    caption = f"{title}: the change with each {step}, in a model {adjusted}, {_FOREST}"
    figures.add(
        f"trends_{predictor}",
        forests.for_print(title, panels, f"% per {step} (95% CI)", "p (FDR)", _SIDES_HEADING),
        caption,
    )
    return panels


def _frequency(anatomy: Anatomy, frequencies: Mapping[str, Frequency], figures: Figures) -> dict[str, Any] | None:
    if maps := group_maps.draw_frequencies(anatomy, frequencies):
        rows = {f"{row['group']}, n = {row['n']:,}": row["tiles"] for row in maps["rows"]}
        drawing = group_maps.for_print(
            "Lesion frequency", rows, SEQUENTIAL, ("0%", f"{maps['limit_percent']:.0f}% of participants")
        )
        caption = (
            f"The share of participants with lesion at each place of {SPACE} space, smoothed by "
            f"{maps['smoothing_mm']:g} mm and shown from {maps['least_percent']:g}%."
        )
        figures.add("lesion-frequency", drawing, caption)
    return maps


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
        "trends": _trends(analysis.lesion_trends, "lesion load", adjusted, figures),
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
