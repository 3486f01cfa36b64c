"""The group report's charts as files for a journal: a PDF with its fonts embedded, and a PNG at 300 dpi."""

import base64
import io
import logging
import re
import uuid
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from markupsafe import Markup
from PIL import Image

from bids_msseg import __version__
from bids_msseg.derivatives.folder import PIPELINE
from bids_msseg.derivatives.writing import write_json
from bids_msseg.files import atomic_write
from bids_msseg.reports.shapes import FONT_PIXELS, Drawing, Line, Picture, Points, Shape, Text, colour
from bids_msseg.reports.svg import as_svg
from bids_msseg.stopping import scratch_folder

if TYPE_CHECKING:
    from matplotlib.axes import Axes

DPI = 300
# One column of a journal's page, and both. A drawing wider than ONE_COLUMN_PIXELS takes both.
COLUMN_MM, PAGE_MM, ONE_COLUMN_PIXELS = 85, 180, 400
# TrueType, which publishers ask for, and whose text stays editable.
_STYLE = {"pdf.fonttype": 42, "text.parse_math": False}
_FAMILIES = ("Arial", "Helvetica", "Liberation Sans", "DejaVu Sans")
_ANCHORS = {"start": "left", "middle": "center", "end": "right"}


class Figure(NamedTuple):
    drawing: Drawing
    caption: str


class Figures(dict[str, Figure]):
    """The charts of one page, by the names of their files."""

    def add(self, name: str, drawing: Drawing, caption: str) -> Markup:
        """Returns the chart for the page."""
        stem = base = re.sub("-*_-*", "_", re.sub(r"\W+", "-", name.lower())).strip("-")[:80]
        while stem in self:
            stem = f"{base}-{len(self)}" if stem == base else f"{stem}0"
        self[stem] = Figure(drawing, caption)
        return as_svg(drawing)


def write_figures(folder: Path, figures: Figures) -> None:
    import matplotlib.style

    # A user's own style must not reach them. A letter that the font lacks is drawn as a box, which the manual says.
    with (
        matplotlib.style.context(["default", _STYLE]),
        warnings.catch_warnings(),
        scratch_folder(folder / ".fonts") as temporary,
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        shapes = (shape for figure in figures.values() for shape in figure.drawing.shapes)
        # Matplotlib measures a line by the letters l and p.
        letters = "lp" + "".join(shape.words for shape in shapes if isinstance(shape, Text))
        fonts = {bold: _reduced_font(temporary, letters, bold) for bold in (False, True)}
        for name, figure in figures.items():
            _write(folder, name, figure, fonts)


def _reduced_font(folder: Path, letters: str, bold: bool) -> Path:
    """Each PDF cuts its letters out of the font, which for a whole font takes longer than all the drawing."""
    from fontTools import subset
    from matplotlib import font_manager

    # It would report each table of the font that it drops.
    logging.getLogger(subset.__name__).setLevel(logging.ERROR)
    installed = {font.name for font in font_manager.fontManager.ttflist if font.fname.lower().endswith(".ttf")}
    family = next(name for name in _FAMILIES if name in installed)
    whole = font_manager.findfont(font_manager.FontProperties(family=family, weight="bold" if bold else "normal"))
    options = subset.Options(hinting=False, glyph_names=True, name_IDs=["*"], name_languages=["*"], font_number=0)
    options.drop_tables += ["GSUB", "GPOS", "GDEF", "MATH", "FFTM"]
    with subset.load_font(str(whole), options, dontLoadGlyphNames=False) as font:
        (cutter := subset.Subsetter(options)).populate(text=letters)
        cutter.subset(font)
        font.save(content := io.BytesIO())
    # Matplotlib remembers a font by its path.
    atomic_write(path := folder / f"{uuid.uuid4().hex}.ttf", content.getvalue())
    return path


def _write(folder: Path, name: str, figure: Figure, fonts: Mapping[bool, Path]) -> None:
    from matplotlib.figure import Figure as Canvas

    drawing = figure.drawing
    width_mm = COLUMN_MM if drawing.width <= ONE_COLUMN_PIXELS else PAGE_MM
    inches = width_mm / 25.4 / drawing.width
    canvas = Canvas((inches * drawing.width, inches * drawing.height))
    axes = canvas.add_axes((0, 0, 1, 1), xlim=(0, drawing.width), ylim=(drawing.height, 0))
    axes.set_axis_off()
    for order, shape in enumerate(drawing.shapes):
        _draw(axes, shape, 72 * inches, order, fonts)
    # Without a date, two runs give the same bytes.
    formats: dict[str, dict[str, Any]] = {
        "pdf": {"metadata": {"Title": drawing.title, "CreationDate": None}},
        "png": {"pil_kwargs": {"compress_level": 3}},
    }
    for kind, options in formats.items():
        canvas.savefig(content := io.BytesIO(), format=kind, dpi=DPI, **options)
        atomic_write(folder / f"{name}.{kind}", content.getvalue())
    about = {"Description": figure.caption, "WidthMm": width_mm, "DotsPerInch": DPI}
    write_json(folder / f"{name}.json", about | {"GeneratedBy": [{"Name": PIPELINE, "Version": __version__}]})


def _draw(axes: "Axes", shape: Shape, points: float, order: int, fonts: Mapping[bool, Path]) -> None:
    """`points` is the size of a pixel."""
    from matplotlib.font_manager import FontProperties
    from matplotlib.lines import Line2D
    from matplotlib.patches import Polygon

    match shape:
        case Line():
            dashes = (0, tuple(length / shape.width for length in shape.dash)) if shape.dash else "-"
            stroke = {"edgecolor": shape.colour, "linewidth": shape.width * points, "linestyle": dashes}
            axes.add_artist(Polygon(shape.points, closed=False, facecolor=shape.fill, zorder=order, **stroke))
        case Points():
            size, alpha = (2.5, 0.5) if shape.small else (6.4, 0.75)
            marks = Line2D(*shape.points.T, linestyle="", color=colour(shape.series), alpha=alpha, zorder=order)
            marks.set(marker="o^sD"[shape.series % 4], markersize=size * points, markeredgewidth=0)
            axes.add_artist(marks)
        case Text():
            font = {"fontproperties": FontProperties(fname=fonts[shape.bold], size=FONT_PIXELS * points * 0.95)}
            place = {"ha": _ANCHORS[shape.anchor], "rotation": 90 * shape.upright, "rotation_mode": "anchor"}
            axes.text(shape.x, shape.y, shape.words, {"color": shape.colour, "zorder": order} | font | place)
        case Picture():
            pixels = Image.open(io.BytesIO(base64.b64decode(shape.address.partition(",")[2]))).convert("RGBA")
            extent = (shape.x, shape.x + shape.width, shape.y + shape.height, shape.y)
            axes.imshow(np.asarray(pixels), extent=extent, aspect="auto", interpolation="none", zorder=order)
