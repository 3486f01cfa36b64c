"""The parts of the group page that show a model's estimates or a map, each of which also becomes a figure."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd
from markupsafe import Markup

from bids_msseg.atlas.labels import WHOLE_BRAIN
from bids_msseg.atlas.parcels import SPACE
from bids_msseg.derivatives.frequency import Frequency
from bids_msseg.reports import forests, group_charts, group_maps
from bids_msseg.reports.anatomy import Anatomy
from bids_msseg.reports.charts import Axis
from bids_msseg.reports.figure_files import Figures
from bids_msseg.reports.slices import DIVERGING, SEQUENTIAL
from bids_msseg.reports.surface import paint_surface
from bids_msseg.statistics.atrophy import CORTEX, SIGNIFICANT
from bids_msseg.statistics.findings import Findings

_FOREST = "with 95% confidence intervals. Filled points are significant at a false discovery rate of 0.05."
_SIDES_HEADING = "Mean of left and right"
_SIDES = "Paired structures are the mean of left and right."
# For each predictor of a trend: its column, and the step that the change is for.
_TRENDS = {"age": ("percent_per_decade", "decade"), "lesion load": ("percent_per_doubling", "doubling")}


def by_pair(table: pd.DataFrame) -> list[pd.DataFrame]:
    return [rows for _, rows in table.groupby(["group", "reference_group"], sort=False)] if len(table) else []


def _significant(rows: pd.DataFrame) -> list[dict]:
    return rows[rows["p_fdr"] < SIGNIFICANT].sort_values("p").to_dict("records")


def volume_comparison(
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


def rate_comparison(rows: pd.DataFrame, adjusted: str, figures: Figures) -> dict[str, Any]:
    group, against = rows[["group", "reference_group"]].iloc[0]
    panels, title = forests.of_structures(rows, "difference_percent_per_year", 2), f"{group} against {against}"
    if tested := rows["p"].count():
        drawing = forests.for_print(
            f"Atrophy rates: {title}", panels, "Difference, %/year (95% CI)", "p (FDR)", _SIDES_HEADING
        )
        caption = f"Differences in the yearly change of volume of {title}, {adjusted}, {_FOREST}"
        figures.add(f"rates_{group}-vs-{against}", drawing, caption)
    return {"title": title, "group": group, "forest": panels, "tested": tested, "found": _significant(rows)}


def rate_chart(analysis: Findings, names: pd.Series, figures: Figures) -> Markup | None:
    if WHOLE_BRAIN not in analysis.slopes or (rates := analysis.slopes[WHOLE_BRAIN].dropna()).empty:
        return None
    sample, axis = analysis.sample, Axis.around([0, *rates], "Change (% per year)", 4)
    groups = group_charts.categories_of(sample)
    drawing = group_charts.by_category("Whole brain", axis, rates, groups, sample.levels, names)
    caption = "Each participant's yearly change of brain volume, as measured. Bars mark the unweighted means."
    return figures.add("rate_whole-brain", drawing, caption)


def trends(table: pd.DataFrame, predictor: str, adjusted: str, figures: Figures) -> list[forests.Panel] | None:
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


def lesion_frequency(anatomy: Anatomy, frequencies: Mapping[str, Frequency], figures: Figures) -> dict[str, Any] | None:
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
