"""The charts of the group page that have a point for each participant."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from markupsafe import Markup

from bids_msseg.atlas.labels import GRAY_TOTALS, MAIN_STRUCTURES, WHOLE_BRAIN, label_table
from bids_msseg.atlas.parcels import cortical_structures
from bids_msseg.reports.charts import Axis, Chart
from bids_msseg.reports.figure_files import Figures
from bids_msseg.reports.page import plain_name
from bids_msseg.reports.shapes import Drawing
from bids_msseg.statistics.atrophy import adjusted_volumes
from bids_msseg.statistics.design import Sample

SHOWN = (WHOLE_BRAIN, *GRAY_TOTALS, *MAIN_STRUCTURES, "3rd-Ventricle")


def structure_title(name: str) -> str:
    """It says so where the volume is that of one side."""
    is_paired = any(label.structure == name and label.side == "left" for label in label_table().values())
    return plain_name(name) + ", mean of left and right" * (is_paired or name in cortical_structures())


def structure_charts(sample: Sample, names: pd.Series, adjusted: str, figures: Figures) -> list[Markup]:
    """Every participant's adjusted volumes: by group, or else against age."""
    by_age = sample.groups is None and sample.age.nunique() > 1
    volumes, charts = adjusted_volumes(sample, keep="age" if by_age else None), []
    for structure in (name for name in SHOWN if name in volumes and volumes[name].notna().any()):
        measured, title = sample.volumes[structure], structure_title(structure)
        # A straight line through skewed volumes can take the smallest below zero.
        is_adjusted = volumes[structure].min() > 0 and not np.allclose(volumes[structure], measured, equal_nan=True)
        ml = (volumes[structure] if is_adjusted else measured) / 1000
        axis = Axis.around(ml.dropna(), "Adjusted volume (ml)" if is_adjusted else "Volume (ml)", 4)
        how = (
            f"{adjusted}{', but not for age' * (by_age and 'age' in sample.covariates)}"
            if is_adjusted
            else "as measured"
        )
        if by_age:
            drawing, marks = _against_age(title, axis, sample, ml, names), "The line is their least-squares fit."
        else:
            drawing = by_category(title, axis, ml, categories_of(sample), sample.levels, names)
            marks = "Bars mark the means."
        charts.append(
            figures.add(f"volume_{structure}", drawing, f"{title}: each participant's volume, {how}. {marks}")
        )
    return charts


def _against_age(title: str, axis: Axis, sample: Sample, ml: pd.Series, names: pd.Series) -> Drawing:
    known, ends = sample.age.notna() & ml.notna(), [sample.age.min(), sample.age.max()]
    chart = Chart(title, Axis.around(sample.age, "Age (years)"), axis, notes=[f"n = {known.sum():,}"])
    chart.points(sample.age, ml, 0, names.tolist())
    if sample.testable and sample.age[known].nunique() > 2:
        chart.line(ends, np.polyval(np.polyfit(sample.age[known], ml[known], 1), ends).clip(axis.low, axis.high))
    return chart.drawing()


def lesion_load_chart(sample: Sample, names: pd.Series, figures: Figures) -> Markup:
    logs, groups = np.log1p(sample.lesion_ml), categories_of(sample)
    axis, medians = (
        Axis.of_skewed(sample.lesion_ml.max(), "Lesion load (ml)"),
        sample.lesion_ml.groupby(groups).median(),
    )
    drawing = by_category("Lesion load", axis, logs, groups, sample.levels, names, np.log1p(medians))
    caption = "Each participant's lesion load, on a logarithmic axis that includes zero. Bars mark the medians."
    return figures.add("lesion-load", drawing, caption)


def categories_of(sample: Sample) -> pd.Series:
    return pd.Series(sample.levels[0], sample.volumes.index) if sample.groups is None else sample.groups


def by_category(
    title: str,
    axis: Axis,
    values: pd.Series,
    categories: pd.Series,
    levels: Sequence[str],
    names: pd.Series,
    bars: pd.Series | None = None,
) -> Drawing:
    """Each category's points, its n, and a bar, which by default marks the mean."""
    parts = [values[categories[values.index] == level].dropna() for level in levels]
    labels = [f"{level}\nn = {len(own):,}" for level, own in zip(levels, parts, strict=True)]
    chart = Chart(title, Axis.of_categories(labels), axis)
    for series, (level, own) in enumerate(zip(levels, parts, strict=True)):
        if len(own):
            chart.swarm(series, own.to_numpy(), names[own.index].tolist(), own.mean() if bars is None else bars[level])
    return chart.drawing()
