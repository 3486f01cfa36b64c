"""Forest plots: as the rows of a table on the page, and whole for a file."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from markupsafe import Markup

from bids_msseg.atlas.labels import label_table
from bids_msseg.atlas.parcels import lobes
from bids_msseg.reports.charts import Axis
from bids_msseg.reports.page import interval, number, p_value, plain_name
from bids_msseg.reports.shapes import (
    GREY,
    GRID,
    INK,
    PAPER,
    Drawing,
    Line,
    Shape,
    Text,
    colour,
    disc,
    segment,
    title_lines,
)
from bids_msseg.reports.svg import as_svg
from bids_msseg.statistics.atrophy import CORTEX, SIGNIFICANT, TOTALS

# On the page: a row's picture. In a file: the whole plot, where its bars start and end, and a row's height.
_WIDTH, _ROW = 340, 24
_PRINT_WIDTH, _PRINT_BARS, _PRINT_ROW = 720, (290, 490), 16


class Row(NamedTuple):
    """`ends` are the estimate and its interval on the axis, and `words` the same for a reader."""

    name: str
    ends: tuple[float, float, float]
    significant: bool
    words: str
    p: float
    record: dict[str, Any]


class Panel(NamedTuple):
    """Rows that share an axis, whose zero is no effect."""

    title: str
    axis: Axis
    rows: list[Row]

    def scale(self) -> Markup:
        return as_svg(Drawing("Scale", _WIDTH, 20, self.ticks(16, _WIDTH - 16, 14)))

    def bar(self, row: Row) -> Markup:
        label = f"{row.name}: estimate and confidence interval"
        return as_svg(Drawing(label, _WIDTH, _ROW, self.shapes(row, 16, _WIDTH - 16, 0, _ROW)))

    def ticks(self, left: float, right: float, y: float) -> list[Shape]:
        return [Text(label, float(self.axis.place(at, left, right)), y) for at, label in self.axis.ticks.items()]

    def shapes(self, row: Row, left: float, right: float, top: float, height: float) -> list[Shape]:
        grid = {float(self.axis.place(at, left, right)): GRID if at else GREY for at in self.axis.ticks}
        shapes: list[Shape] = [segment(x, top, x, top + height, own) for x, own in grid.items()]
        if not np.isnan(row.ends).any():
            value, low, high = self.axis.place(np.clip(row.ends, self.axis.low, self.axis.high), left, right)
            stroke, y = colour(int(row.ends[0] > 0)) if row.significant else GREY, top + height / 2
            shapes.append(segment(low, y, high, y, stroke, 2 if row.significant else 1.2))
            for x, end, back in ((low, row.ends[1], 5), (high, row.ends[2], -5)):
                if not self.axis.low <= end <= self.axis.high:
                    shapes.append(Line(np.array([[x + back, y - 4], [x, y], [x + back, y + 4]]), stroke, 1.2))
            shapes += [disc(value, y, 3.8, stroke, stroke if row.significant else PAPER)] * int(
                np.isfinite(row.ends[0])
            )
        return shapes


def of_structures(table: pd.DataFrame, estimate: str, digits: int = 1) -> list[Panel]:
    """Spaces of CSF change many times more than tissue, so they have their own axis."""
    csf = table["structure"].isin([label.structure for label in label_table().values() if label.tissue == "fluid"])
    cortex, lobe, totals = table["family"] == CORTEX, table["structure"].isin(lobes()), table["family"] == TOTALS
    parts = {
        "Brain tissue": ~csf & ~cortex & ~totals,
        "Gray matter, both sides together": totals,
        "Ventricles and choroid plexus": csf,
        "Cortical lobes": lobe,
        "Significant parcels": cortex & ~lobe & (table["p_fdr"] < SIGNIFICANT),
    }

    def row_of(row: dict[str, Any]) -> Row:
        ends = row[estimate], row["ci_low_percent"], row["ci_high_percent"]
        words = "n/a" if np.isnan(ends).any() else f"{number(ends[0], digits, '+')} ({interval(*ends[1:], digits)})"
        return Row(plain_name(row["structure"]), ends, row["p_fdr"] < SIGNIFICANT, words, row["p_fdr"], row)

    panels = []
    for title, rows in ((title, table[chosen]) for title, chosen in parts.items() if chosen.any()):
        axis = Axis.around([0, *rows["ci_low_percent"], *rows["ci_high_percent"]], steps=4)
        axis = Axis(axis.low, axis.high, {at: f"{label}%" for at, label in axis.ticks.items()})
        panels.append(Panel(title, axis, list(map(row_of, rows.to_dict("records")))))
    return panels


def of_ratios(table: pd.DataFrame, names: Sequence[str]) -> Panel:
    """On a logarithmic axis. An interval that runs beyond it ends in an arrow."""
    ratios = table[["rate_ratio", "ci_low", "ci_high"]].to_numpy(float)
    with np.errstate(divide="ignore"):
        logs = np.log(ratios)
    reach = 1.15 * np.clip(np.abs(logs[np.isfinite(logs)]).max(initial=0), np.log(2), np.log(100))
    factor = 2 if reach < np.log(10) else 10
    steps = [step for step in range(-3, 4) if abs(step) * np.log(factor) <= reach]
    axis = Axis(-reach, reach, {step * np.log(factor): f"{float(factor) ** step:.3g}" for step in steps})
    rows = [
        Row(name, tuple(ends), row["p"] < SIGNIFICANT, _ratio_words(*own), row["p"], row)
        for name, ends, own, row in zip(names, logs, ratios, table.to_dict("records"), strict=True)
    ]
    return Panel("", axis, rows)


def _ratio_words(value: float, low: float, high: float) -> str:
    def written(ratio: float) -> str:
        return number(ratio, 2) if ratio >= 0.01 else "<0.01" if ratio else "0"

    if np.isnan(value):
        return "n/a"
    bounds = f"{written(low)} to {written(high)}" if np.isfinite(high) else f"at least {written(low)}"
    return f"{written(value)} ({bounds})" if np.isfinite(value) else bounds


def for_print(title: str, panels: Sequence[Panel], heading: str, p_heading: str, rows_heading: str = "") -> Drawing:
    (left, right), columns = _PRINT_BARS, (_PRINT_BARS[0] - 12, _PRINT_WIDTH - 64, _PRINT_WIDTH - 4)
    shapes, y = title_lines(title, _PRINT_WIDTH)
    shapes.append(Text(rows_heading, 4, y + 20, "start"))
    shapes += [Text(words, x, y + 20, "end", INK) for words, x in zip(("n", heading, p_heading), columns, strict=True)]
    y += 24
    for panel in panels:
        y += _PRINT_ROW + 4
        shapes += [Text(panel.title, 4, y - 4, "start", INK, bold=True), *panel.ticks(left, right, y - 4)]
        for row in panel.rows:
            cells = sizes(row.record), row.words, p_value(row.p)
            shapes += [Text(row.name, 4, y + 12, "start", INK), *panel.shapes(row, left, right, y, _PRINT_ROW)]
            shapes += [Text(words, x, y + 12, "end", INK) for words, x in zip(cells, columns, strict=True)]
            y += _PRINT_ROW
    return Drawing(title, _PRINT_WIDTH, y + 6, shapes)


def sizes(record: dict[str, Any]) -> str:
    """The n of an estimate: that of the group, and then of its reference."""
    return "/".join(str(record[name]) for name in ("n", "n_reference") if name in record)
