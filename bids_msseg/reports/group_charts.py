"""The charts of the group page."""

from typing import Any

import numpy as np
import pandas as pd
from markupsafe import Markup

from bids_msseg.atlas.labels import MAIN_STRUCTURES, WHOLE_BRAIN, label_table
from bids_msseg.atlas.parcels import lobes
from bids_msseg.reports import svg
from bids_msseg.reports.page import plain_name
from bids_msseg.statistics.atrophy import CORTEX, SIGNIFICANT, adjusted_volumes
from bids_msseg.statistics.design import Sample

SHOWN = (WHOLE_BRAIN, *MAIN_STRUCTURES, "3rd-Ventricle")
_WIDTH, _ROW = 340, 24


def forest(table: pd.DataFrame, estimate: str) -> list[dict[str, Any]]:
    """The rows of a forest plot. Fluid spaces change many times more than tissue, so each has its own axis."""
    csf = table["structure"].isin([label.structure for label in label_table().values() if label.tissue == "fluid"])
    cortex, lobe, panels = table["family"] == CORTEX, table["structure"].isin(lobes()), []
    parts = {
        "Brain tissue": ~csf & ~cortex,
        "Ventricles and choroid plexus": csf,
        "Cortical lobes": lobe,
        "Significant parcels": cortex & ~lobe & (table["p_fdr"] < SIGNIFICANT),
    }
    for title, rows in ((title, table[chosen]) for title, chosen in parts.items() if chosen.any()):
        axis = svg.Axis.around([0, *rows["ci_low_percent"], *rows["ci_high_percent"]])
        ticks = [svg.text(f"{label}%", _across(axis, at), 14) for at, label in axis.ticks.items()]
        records = [
            row | {"estimate": row[estimate], "bar": _bar(axis, row, estimate)} for row in rows.to_dict("records")
        ]
        panels.append({"title": title, "rows": records, "axis": svg.drawing(ticks, _WIDTH, 20, "Scale")})
    return panels


def structure_charts(sample: Sample, names: pd.Series) -> list[Markup]:
    """Every participant's adjusted volumes: by group, or else against age."""
    by_age = sample.groups is None and sample.age.nunique() > 1
    volumes = adjusted_volumes(sample, keep="age" if by_age else None) / 1000
    charts = []
    for structure in (name for name in SHOWN if name in volumes and volumes[name].notna().any()):
        values, axis = volumes[structure], svg.Axis.around(volumes[structure].dropna(), "ml", 4)
        if by_age:
            chart = svg.Chart(plain_name(structure), svg.Axis.around(sample.age, "Age (years)"), axis)
            chart.points(sample.age, values, 0, names.tolist())
            known, ends = sample.age.notna() & values.notna(), [sample.age.min(), sample.age.max()]
            if sample.testable and known.sum() > 2:
                chart.line(ends, np.polyval(np.polyfit(sample.age[known], values[known], 1), ends))
        else:
            chart = _by_group(plain_name(structure), axis, sample, values, names, "mean")
        charts.append(chart.svg())
    return charts


def lesion_load_chart(sample: Sample, names: pd.Series) -> Markup:
    """Lesion load on a logarithmic axis that includes zero."""
    top = float(np.log1p(max(sample.lesion_ml.max(), 1))) * 1.08
    ticks = {float(np.log1p(ml)): str(ml) for ml in (0, 1, 2, 5, 10, 20, 50, 100, 200) if np.log1p(ml) <= top}
    axis = svg.Axis(-0.04 * top, top, ticks, "ml")
    chart = _by_group("Lesion load", axis, sample, np.log1p(sample.lesion_ml), names, "median")
    return chart.svg()


def _by_group(
    title: str, axis: svg.Axis, sample: Sample, values: pd.Series, names: pd.Series, centre: str
) -> svg.Chart:
    chart = svg.Chart(title, svg.Axis.of_categories(sample.levels), axis)
    for series, group in enumerate(sample.levels):
        members = sample.members(group) & values.notna().to_numpy()
        if members.any():
            chart.swarm(series, values[members].to_numpy(), names[members].tolist(), values[members].agg(centre))
    return chart


def _across(axis: svg.Axis, value: float) -> float:
    return round(float(axis.place(value, 16, _WIDTH - 16)), 1)


def _bar(axis: svg.Axis, row: dict, estimate: str) -> Markup:
    parts = [
        svg.tag("path", d=f"M{_across(axis, at)} 0v{_ROW}", stroke=svg.GRID if at else svg.GREY) for at in axis.ticks
    ]
    if np.isfinite(row[estimate]):
        low, value, high = (_across(axis, row[name]) for name in ("ci_low_percent", estimate, "ci_high_percent"))
        found = row["p_fdr"] < SIGNIFICANT
        stroke = svg.colour(int(row[estimate] > 0)) if found else svg.GREY
        parts += [
            svg.tag("path", d=f"M{low} {_ROW // 2}H{high}", stroke=stroke, stroke_width=2 if found else 1.2),
            svg.tag("circle", cx=value, cy=_ROW // 2, r=4.2, stroke=stroke, fill=stroke if found else "#fff"),
        ]
    return svg.drawing(parts, _WIDTH, _ROW, f"{plain_name(row['structure'])}: estimate and confidence interval")
