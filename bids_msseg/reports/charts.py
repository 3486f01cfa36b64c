"""Axes, and the charts that are drawn on a pair of them."""

import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import compress
from typing import Any

import numpy as np
from jaxtyping import Float

from bids_msseg.reports.shapes import (
    GREY,
    GRID,
    INK,
    LETTER_PIXELS,
    LINE_PIXELS,
    Drawing,
    Line,
    Points,
    Shape,
    Text,
    segment,
    title_lines,
)

WIDTH, HEIGHT = 270, 210
# With more points than these, they are small dots.
MOST_MARKERS = 400
_LEFT, _RIGHT = 50, 10
# Categories whose names would be cut into pieces shorter than this stand upright.
_SHORTEST_LINE = 7
# A longer name loses its middle, since names tend to differ at their ends.
_LONGEST_NAME = 30


@dataclass(frozen=True)
class Axis:
    """A range of values, and the labels at its ticks."""

    low: float
    high: float
    ticks: dict[float, str]
    title: str = ""

    @classmethod
    def around(cls, values: Any, title: str = "", steps: int = 5) -> "Axis":
        """An axis with round ticks that holds the finite `values`."""
        finite = np.asarray(values, float)[np.isfinite(np.asarray(values, float))]
        low, high = (finite.min(), finite.max()) if finite.size else (0.0, 1.0)
        margin = 0.07 * max(high - low, 1e-3 * abs(high)) or 1.0
        low, high = low - margin, high + margin
        power = 10.0 ** math.floor(math.log10((high - low) / steps))
        step = next(power * factor for factor in (1, 2, 5, 10) if (high - low) / (power * factor) <= steps + 1)
        ticks = np.arange(math.ceil(low / step), math.floor(high / step) + 1) * step
        digits = max(0, -math.floor(math.log10(step) + 1e-9))
        return cls(low, high, {tick: f"{tick:z.{digits}f}".replace("-", "\u2212") for tick in ticks}, title)

    @classmethod
    def of_categories(cls, names: Sequence[str]) -> "Axis":
        return cls(-0.5, len(names) - 0.5, dict(enumerate(names)))

    @classmethod
    def of_skewed(cls, largest: float, title: str) -> "Axis":
        """For ln(1 + value), which is logarithmic but includes zero."""
        top = float(np.log1p(max(largest, 1))) * 1.08
        steps = [
            0,
            *([0.5] if largest < 5 else []),
            *(factor * 10**power for power in range(6) for factor in (1, 2, 5)),
        ]
        return cls(-0.04 * top, top, {float(np.log1p(at)): str(at) for at in steps if np.log1p(at) <= top}, title)

    def place(self, values: Any, start: float, end: float) -> Any:
        return start + (np.asarray(values, float) - self.low) / (self.high - self.low) * (end - start)


@dataclass
class Chart:
    """Draw on it in the coordinates of its axes. It grows by what its labels need.

    notes: lines under the title. key: the name of each series.
    """

    title: str
    x: Axis
    y: Axis
    width: float = WIDTH
    height: float = HEIGHT
    notes: Sequence[str] = ()
    key: Sequence[str] = ()
    marks: list[Line | Points] = field(default_factory=list)

    def line(self, x: Any, y: Any, colour: str = INK, width: float = 1.5, **style: Any) -> None:
        self.marks.append(Line(np.column_stack([x, y]).astype(float), colour, width, **style))

    def points(self, x: Any, y: Any, series: int, names: Sequence[str]) -> None:
        known = np.isfinite(points := np.column_stack([x, y]).astype(float)).all(axis=1)
        self.marks.append(Points(points[known], series, list(compress(names, known))))

    def swarm(self, series: int, values: Float[np.ndarray, " n"], names: Sequence[str], centre: float) -> None:
        """One category's points, spread sideways so that close values do not hide each other, and a bar."""
        order = np.argsort(np.argsort(values))
        self.points(series + 0.5 * ((0.5 + order * 0.618034) % 1 - 0.5), values, series, names)
        self.line([series - 0.33, series + 0.33], [centre, centre], width=2)

    def drawing(self) -> Drawing:
        width = max(self.width, _LEFT + _RIGHT + LINE_PIXELS * len(self.x.ticks))
        left, right = _LEFT if self.y.ticks else 20, width - _RIGHT
        shapes, top = self._heading(right)
        bottom = top + self.height - (60 if self.x.title else 46)

        def placed(points: Float[np.ndarray, "n 2"]) -> Float[np.ndarray, "n 2"]:
            return np.column_stack([self.x.place(points[:, 0], left, right), self.y.place(points[:, 1], bottom, top)])

        for value, label in self.y.ticks.items():
            y = float(self.y.place(value, bottom, top))
            shapes += [segment(left, y, right, y, GRID), Text(label, left - 6, y + 4, "end")]
        labels, end = self._x_labels(left, right, bottom)
        end += (LINE_PIXELS + 3) * bool(self.x.title)
        shapes += [
            *labels,
            Line(np.array([[left, top], [left, bottom], [right, bottom]]), GREY),
            Text(self.x.title, (left + right) / 2, end),
            Text(self.y.title, 11, (top + bottom) / 2, upright=True),
        ]
        crowded = sum(len(mark.points) for mark in self.marks if isinstance(mark, Points)) > MOST_MARKERS
        for mark in (each._replace(points=placed(each.points)) for each in self.marks):
            shapes.append(mark._replace(small=crowded) if isinstance(mark, Points) else mark)
        return Drawing(self.title, width, end + 6, shapes)

    def _heading(self, right: float) -> tuple[list[Shape], float]:
        """With the height at which the plot starts."""
        shapes, y = title_lines(self.title, right)
        for line in (line for note in self.notes for line in textwrap.wrap(note, int((right - 4) / LETTER_PIXELS))):
            shapes.append(Text(line, 4, y := y + LINE_PIXELS, "start"))
        x = math.inf
        for series, name in enumerate(self.key):
            length = 24 + LETTER_PIXELS * len(name := _shortened(name))
            x, y = (4, y + LINE_PIXELS) if x + length > right else (x, y)
            shapes += [Points(np.array([[x + 4, y - 4]]), series, [""]), Text(name, x + 12, y, "start")]
            x += length
        return shapes, y + 11

    def _x_labels(self, left: float, right: float, bottom: float) -> tuple[list[Shape], float]:
        """With the baseline of the lowest. A line break in a label is kept."""
        places = [float(self.x.place(at, left, right)) for at in self.x.ticks]
        room = int(np.diff(places).min(initial=right - left) / LETTER_PIXELS)
        shapes: list[Shape] = [segment(x, bottom, x, bottom + 3, GREY) for x in places]
        labels = [label.split("\n") for label in self.x.ticks.values()]
        if room < _SHORTEST_LINE and any(len(part) > room + 1 for parts in labels for part in parts):
            names = [", ".join(map(_shortened, parts)) for parts in labels]
            shapes += [
                Text(name, x + 4, bottom + 6, "end", upright=True) for name, x in zip(names, places, strict=True)
            ]
            return shapes, bottom + 6 + LETTER_PIXELS * max(map(len, names))
        wrapped = [[line for part in parts for line in textwrap.wrap(part, room + 1)] for parts in labels]
        for lines, x in zip(wrapped, places, strict=True):
            shapes += [Text(line, x, bottom + 15 + LINE_PIXELS * row) for row, line in enumerate(lines)]
        return shapes, bottom + 2 + LINE_PIXELS * max(map(len, wrapped), default=1)


def _shortened(name: str) -> str:
    return (
        name if len(name) <= _LONGEST_NAME else f"{name[: _LONGEST_NAME // 3]}\u2026{name[-2 * _LONGEST_NAME // 3 :]}"
    )
