"""Small SVG charts. Pages are drawn once per scan, so a plotting library's second of start-up would count."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Float
from markupsafe import Markup, escape

# Okabe and Ito's palette, which the colour-blind can tell apart. Shapes and dashes repeat it for print.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555")
DASHES = ("none", "7 3", "2 2", "8 2 2 2")
INK, GREY, GRID = "#1c2733", "#5b6875", "#e3e8ed"
_SHAPES = (
    "m-3.2 0a3.2 3.2 0 1 0 6.4 0a3.2 3.2 0 1 0-6.4 0",
    "m0-4l4 7h-8z",
    "m-3-3h6v6h-6z",
    "m0-4l4 4l-4 4l-4-4z",
)
_MOST_NAMED_POINTS = 200


def tag(name: str, content: str = "", **attributes: Any) -> Markup:
    """An element. Underscores in attribute names become hyphens."""
    written = "".join(
        f' {key.replace("_", "-")}="{round(value, 1) if isinstance(value, float) else escape(value)}"'
        for key, value in attributes.items()
    )
    return Markup(f"<{name}{written}>{escape(content)}</{name}>")


def drawing(parts: Sequence[Markup], width: int, height: int, label: str) -> Markup:
    return tag(
        "svg",
        Markup().join(parts),
        xmlns="http://www.w3.org/2000/svg",
        viewBox=f"0 0 {width} {height}",
        role="img",
        aria_label=label,
        font_family="Inter, system-ui, sans-serif",
        font_size=11,
    )


def text(words: str, x: float, y: float, anchor: str = "middle", fill: str = GREY, **style: Any) -> Markup:
    return tag("text", words, x=x, y=y, text_anchor=anchor, fill=fill, **style)


def colour(series: int) -> str:
    return COLOURS[series % len(COLOURS)]


def marker(series: int, x: float, y: float, title: str = "") -> Markup:
    shape = f"M{x:.1f} {y:.1f}{_SHAPES[series % len(_SHAPES)]}"
    return tag("path", tag("title", title) if title else "", d=shape, fill=colour(series), fill_opacity="0.75")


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
        return cls(low, high, {tick: f"{tick:zg}".replace("-", "\u2212") for tick in ticks}, title)

    @classmethod
    def of_categories(cls, names: Sequence[str]) -> "Axis":
        room = max(36 // len(names), 3)
        short = [name if len(name) <= room else name[: room - 1] + "\u2026" for name in names]
        return cls(-0.5, len(names) - 0.5, dict(enumerate(short)))

    def place(self, values: Any, start: float, end: float) -> Any:
        return start + (np.asarray(values, float) - self.low) / (self.high - self.low) * (end - start)


@dataclass
class Chart:
    """A pair of axes to draw on, in data coordinates."""

    title: str
    x: Axis
    y: Axis
    width: int = 270
    height: int = 210
    marks: list[Markup] = field(default_factory=list)

    def line(self, x: Any, y: Any, stroke: str = INK, width: float = 1.5, **style: Any) -> None:
        points = " ".join(f"{a:.1f},{b:.1f}" for a, b in zip(*self._place(x, y), strict=True))
        self.marks.append(tag("polyline", points=points, stroke=stroke, stroke_width=width, **{"fill": "none"} | style))

    def points(self, x: Any, y: Any, series: int, names: Sequence[str]) -> None:
        """Markers that show their name when pointed at; or, where there are too many for that, plain dots."""
        placed = [point for point in zip(*self._place(x, y), names, strict=True) if np.isfinite(point[:2]).all()]
        if len(placed) <= _MOST_NAMED_POINTS:
            self.marks += [marker(series, *point) for point in placed]
            return
        dots = "".join(f"M{a:.0f} {b:.1f}h0" for a, b, _ in placed)
        style: dict[str, Any] = {"stroke_width": 2, "stroke_linecap": "round", "stroke_opacity": "0.5"}
        self.marks.append(tag("path", d=dots, stroke=colour(series), **style))

    def swarm(self, series: int, values: Float[np.ndarray, " n"], names: Sequence[str], centre: float) -> None:
        """One category's points, spread sideways so that close values do not hide each other, and a bar."""
        order = np.argsort(np.argsort(values))
        self.points(series + 0.5 * ((0.5 + order * 0.618034) % 1 - 0.5), values, series, names)
        self.line([series - 0.33, series + 0.33], [centre, centre], width=2)

    def svg(self) -> Markup:
        (left, right), (bottom, top) = self._place([self.x.low, self.x.high], [self.y.low, self.y.high])
        parts = [text(self.title, left, 14, "start", INK, font_weight=600, font_size=12)]
        for value, label in self.y.ticks.items():
            y = float(self._place(0, value)[1])
            parts += [tag("path", d=f"M{left} {y:.1f}H{right}", stroke=GRID), text(label, left - 6, y + 4, "end")]
        parts += [text(label, float(self._place(at, 0)[0]), bottom + 15) for at, label in self.x.ticks.items()]
        parts += [
            tag("path", d=f"M{left} {bottom}H{right}", stroke=GREY),
            text(self.x.title, (left + right) / 2, self.height - 4),
            text(self.y.title, -(top + bottom) / 2, 11, transform="rotate(-90)"),
        ]
        return drawing(parts + self.marks, self.width, self.height, self.title)

    def _place(self, x: Any, y: Any) -> tuple[Any, Any]:
        bottom = self.height - (36 if self.x.title else 22)
        return self.x.place(x, 50 if self.y.ticks else 20, self.width - 10), self.y.place(y, bottom, 24)
