"""The plots of `evaluate` and `calibrate`, as SVG files."""

from collections.abc import Sequence

import pandas as pd
from markupsafe import Markup

from bids_msseg.reports import shapes, svg
from bids_msseg.reports.charts import Axis, Chart

_WIDTH, _HEIGHT, _ROW = 380, 300, 15
_TICKS = {tick / 5: f"{tick / 5:g}" for tick in range(6)}
_DICE = Axis(0, 1, _TICKS, "Dice")


def evaluation_plot(scans: pd.DataFrame, structures: pd.DataFrame) -> str:
    panels = []
    lesions = scans.dropna(subset="band")
    if len(lesions):
        names = (lesions["participant_id"] + " " + lesions["session_id"].fillna("")).tolist()
        volumes = [0, *lesions["manual_ml"], *lesions["found_ml"]]
        manual = Axis.around(volumes, "Manual load (ml)")
        overlap = Chart("Lesion overlap", manual, _DICE, _WIDTH, _HEIGHT)
        overlap.points(lesions["manual_ml"], lesions["dice"], 0, names)
        load = Chart("Lesion load", manual, Axis.around(volumes, "Found load (ml)"), _WIDTH, _HEIGHT)
        load.line([0, max(volumes)], [0, max(volumes)], shapes.GREY, 1, dash=(4, 3))
        load.points(lesions["manual_ml"], lesions["found_ml"], 0, names)
        panels += [svg.as_svg(overlap.drawing()), svg.as_svg(load.drawing())]
    height = max(_HEIGHT, _ROW * (len(structures) + 3))
    return _side_by_side(panels + ([_structure_bars(structures, height)] if len(structures) else []), height)


def calibration_plot(curves: pd.DataFrame, mean: pd.Series, threshold: float) -> str:
    title = f"Each scan and the mean; best at {threshold:g}"
    chart = Chart(title, Axis(0, 1, _TICKS, "Lesion threshold"), _DICE, _WIDTH, _HEIGHT)
    for curve in curves.to_numpy():
        chart.line(curves.columns, curve, "#aab4be", 1)
    chart.line(mean.index, mean, shapes.colour(0), 2.5)
    chart.line([threshold, threshold], [0, 1], shapes.INK, 1, dash=(4, 3))
    return _side_by_side([svg.as_svg(chart.drawing())], _HEIGHT)


def _structure_bars(structures: pd.DataFrame, height: int) -> Markup:
    parts: list[shapes.Shape] = [shapes.Text("Mean Dice by structure", 4, 13, "start", shapes.INK, bold=True)]
    for row, (name, dice) in enumerate(zip(structures["structure"], structures["dice"], strict=True), start=2):
        y, end = row * _ROW, 190 + 150 * float(dice)
        parts += [
            shapes.Text(name, 184, y + 4, "end"),
            shapes.segment(190, y, end, y, shapes.colour(0), 10),
            shapes.Text(f"{dice:.3f}", end + 4, y + 4, "start"),
        ]
    return svg.as_svg(shapes.Drawing("Mean Dice by structure", _WIDTH, height, parts))


def _side_by_side(panels: Sequence[Markup], height: int) -> str:
    placed = [svg.tag("svg", panel, x=at * _WIDTH, width=_WIDTH, height=height) for at, panel in enumerate(panels)]
    paper = svg.tag("rect", width="100%", height="100%", fill="#fff")
    return svg.document([paper, *placed], _WIDTH * max(len(panels), 1), height, "Agreement with manual labels")
