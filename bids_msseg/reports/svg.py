"""Drawings as SVG. Pages are drawn once per scan, so a plotting library's second of start-up would count."""

from collections.abc import Sequence
from typing import Any

from markupsafe import Markup, escape

from bids_msseg.reports.shapes import FONT_PIXELS, Drawing, Line, Picture, Points, Shape, Text, colour

_MARKERS = (
    "m-3.2 0a3.2 3.2 0 1 0 6.4 0a3.2 3.2 0 1 0-6.4 0",
    "m0-4l4 7h-8z",
    "m-3-3h6v6h-6z",
    "m0-4l4 4l-4 4l-4-4z",
)


def tag(name: str, content: str = "", **attributes: Any) -> Markup:
    """An element. Underscores in attribute names become hyphens."""
    written = "".join(
        f' {key.replace("_", "-")}="{round(value, 1) if isinstance(value, float) else escape(value)}"'
        for key, value in attributes.items()
    )
    return Markup(f"<{name}{written}>{escape(content)}</{name}>")


def as_svg(drawing: Drawing) -> Markup:
    return document([_element(shape) for shape in drawing.shapes], drawing.width, drawing.height, drawing.title)


def document(parts: Sequence[Markup], width: float, height: float, label: str) -> Markup:
    return tag(
        "svg",
        Markup().join(parts),
        xmlns="http://www.w3.org/2000/svg",
        viewBox=f"0 0 {width:g} {height:g}",
        role="img",
        aria_label=label,
        font_family="Inter, system-ui, sans-serif",
        font_size=FONT_PIXELS,
    )


def _element(shape: Shape) -> Markup:
    match shape:
        case Line():
            points = " ".join(f"{x:.1f},{y:.1f}" for x, y in shape.points)
            dash = {"stroke_dasharray": " ".join(map(str, shape.dash))} if shape.dash else {}
            return tag(
                "polyline", points=points, stroke=shape.colour, stroke_width=shape.width, fill=shape.fill, **dash
            )
        case Points():
            return _points(shape)
        case Text():
            x, y = (-shape.y, shape.x) if shape.upright else (shape.x, shape.y)
            style: dict[str, Any] = {"font_weight": 600} if shape.bold else {}
            style |= {"transform": "rotate(-90)"} if shape.upright else {}
            return tag("text", shape.words, x=x, y=y, text_anchor=shape.anchor, fill=shape.colour, **style)
        case Picture():
            return tag("image", href=shape.address, x=shape.x, y=shape.y, width=shape.width, height=shape.height)


def _points(shape: Points) -> Markup:
    fill, marker = colour(shape.series), _MARKERS[shape.series % len(_MARKERS)]
    if shape.small:
        dots = "".join(f"M{x:.0f} {y:.1f}h0" for x, y in shape.points)
        return tag("path", d=dots, stroke=fill, stroke_width=2, stroke_linecap="round", stroke_opacity="0.5")
    return Markup().join(
        tag("path", tag("title", name) if name else "", d=f"M{x:.1f} {y:.1f}{marker}", fill=fill, fill_opacity="0.75")
        for (x, y), name in zip(shape.points, shape.names, strict=True)
    )
