"""A chart as plain shapes, so that a page and a file for print show the same one.

Positions are in pixels of the page, from the upper left.
"""

import textwrap
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

# Okabe and Ito's palette, which the colour-blind can tell apart. Markers and dashes repeat it for print.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555")
DASHES = ((), (7, 3), (2, 2), (8, 2, 2, 2))
INK, GREY, GRID, PAPER = "#1c2733", "#5b6875", "#e3e8ed", "#ffffff"
FONT_PIXELS, LINE_PIXELS = 11, 13
# The width of a letter, with room to spare in any sans-serif font.
LETTER_PIXELS = 6.6


class Line(NamedTuple):
    points: Float[np.ndarray, "n 2"]
    colour: str = INK
    width: float = 1.0
    dash: tuple[int, ...] = ()
    fill: str = "none"


class Points(NamedTuple):
    """Markers in the colour and shape of their series. A page shows the name of any that is not `small`."""

    points: Float[np.ndarray, "n 2"]
    series: int
    names: Sequence[str]
    small: bool = False


class Text(NamedTuple):
    """`y` is the baseline, and `anchor` is start, middle or end. `upright` text runs upwards."""

    words: str
    x: float
    y: float
    anchor: str = "middle"
    colour: str = GREY
    bold: bool = False
    upright: bool = False


class Picture(NamedTuple):
    """`address` holds the image itself, as `slices.py` makes it."""

    address: str
    x: float
    y: float
    width: float
    height: float


Shape = Line | Points | Text | Picture


class Drawing(NamedTuple):
    title: str
    width: float
    height: float
    shapes: Sequence[Shape]


def colour(series: int) -> str:
    return COLOURS[series % len(COLOURS)]


def segment(x0: float, y0: float, x1: float, y1: float, colour: str = INK, width: float = 1.0) -> Line:
    return Line(np.array([[x0, y0], [x1, y1]], float), colour, width)


def disc(x: float, y: float, radius: float, colour: str, fill: str) -> Line:
    angles = np.linspace(0, 2 * np.pi, 17)
    return Line(np.column_stack([x + radius * np.cos(angles), y + radius * np.sin(angles)]), colour, fill=fill)


def title_lines(title: str, width: float) -> tuple[list[Shape], float]:
    """With the baseline of the last."""
    lines = textwrap.wrap(title, int((width - 4) / (1.1 * LETTER_PIXELS)))
    shapes: list[Shape] = [
        Text(line, 4, LINE_PIXELS * row, "start", INK, bold=True) for row, line in enumerate(lines, 1)
    ]
    return shapes, LINE_PIXELS * len(lines)
