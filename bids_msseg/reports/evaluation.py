"""The plots of `evaluate` and `calibrate`, as SVG files."""

from collections.abc import Sequence

import pandas as pd
from markupsafe import Markup

from bids_msseg.reports import svg

_WIDTH, _HEIGHT, _ROW = 380, 300, 15
_TICKS = {tick / 5: f"{tick / 5:g}" for tick in range(6)}
_DICE = svg.Axis(0, 1, _TICKS, "Dice")


def evaluation_plot(scans: pd.DataFrame, structures: pd.DataFrame) -> str:
    panels = []
    lesions = scans.dropna(subset="band")
    if len(lesions):
        names = (lesions["participant_id"] + " " + lesions["session_id"].fillna("")).tolist()
        volumes = [0, *lesions["manual_ml"], *lesions["found_ml"]]
        manual = svg.Axis.around(volumes, "Manual load (ml)")
        overlap = svg.Chart("Lesion overlap", manual, _DICE, _WIDTH, _HEIGHT)
        overlap.points(lesions["manual_ml"], lesions["dice"], 0, names)
        load = svg.Chart("Lesion load", manual, svg.Axis.around(volumes, "Found load (ml)"), _WIDTH, _HEIGHT)
        load.line([0, max(volumes)], [0, max(volumes)], svg.GREY, 1, stroke_dasharray="4 3")
        load.points(lesions["manual_ml"], lesions["found_ml"], 0, names)
        panels += [overlap.svg(), load.svg()]
    height = max(_HEIGHT, _ROW * (len(structures) + 3))
    return _side_by_side(panels + ([_structure_bars(structures, height)] if len(structures) else []), height)


def calibration_plot(curves: pd.DataFrame, mean: pd.Series, threshold: float) -> str:
    title = f"Each scan and the mean; best at {threshold:g}"
    chart = svg.Chart(title, svg.Axis(0, 1, _TICKS, "Lesion threshold"), _DICE, _WIDTH, _HEIGHT)
    for curve in curves.to_numpy():
        chart.line(curves.columns, curve, "#aab4be", 1)
    chart.line(mean.index, mean, svg.colour(0), 2.5)
    chart.line([threshold, threshold], [0, 1], svg.INK, 1, stroke_dasharray="4 3")
    return _side_by_side([chart.svg()], _HEIGHT)


def _structure_bars(structures: pd.DataFrame, height: int) -> Markup:
    parts = [svg.text("Mean Dice by structure", 10, 14, "start", svg.INK, font_weight=600, font_size=12)]
    for row, (name, dice) in enumerate(zip(structures["structure"], structures["dice"], strict=True), start=2):
        y, length = row * _ROW, 150 * float(dice)
        parts += [
            svg.text(name, 184, y + 4, "end"),
            svg.tag("rect", x=190, y=y - 5, width=length, height=10, fill=svg.colour(0)),
            svg.text(f"{dice:.3f}", 194 + length, y + 4, "start"),
        ]
    return svg.drawing(parts, _WIDTH, height, "Mean Dice by structure")


def _side_by_side(panels: Sequence[Markup], height: int) -> str:
    placed = [svg.tag("svg", panel, x=at * _WIDTH, width=_WIDTH, height=height) for at, panel in enumerate(panels)]
    paper = svg.tag("rect", width="100%", height="100%", fill="#fff")
    return svg.drawing([paper, *placed], _WIDTH * max(len(panels), 1), height, "Agreement with manual labels")
