"""The brain pictures of the group page: effects and lesion frequencies, on slices of standard space."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from nibabel.affines import apply_affine
from scipy import ndimage

from bids_msseg.atlas.labels import GRAY_TOTALS, HYPOINTENSITIES, LESION, label_table, labels_of
from bids_msseg.atlas.standard import TEMPLATE_GRID
from bids_msseg.derivatives.frequency import Frequency
from bids_msseg.reports import slices
from bids_msseg.reports.anatomy import Anatomy, pixel_centres, size_mm
from bids_msseg.reports.page import number
from bids_msseg.reports.shapes import INK, PAPER, Drawing, Picture, Text, segment, title_lines
from bids_msseg.reports.slices import AXIAL, CORONAL, SAGITTAL, Plane
from bids_msseg.statistics.atrophy import SIGNIFICANT

SMOOTHING_MM = 5.0
LEAST_SHOWN = 0.02
# Between them, these slices cut all of the main structures.
EFFECT_SLICES = ((AXIAL, 2), (CORONAL, 10), (CORONAL, -20), (SAGITTAL, -24))
FREQUENCY_HEIGHTS_MM = (-30, -4, 10, 20, 30, 42)
_PRINT_WIDTH = 720
_TISSUE_GREYS = {"white": "#9a9a9a", "lesion": "#9a9a9a", "gray": "#666666", "fluid": "#222222"}


def paint_effects(anatomy: Anatomy, rows: pd.DataFrame) -> dict[str, Any] | None:
    """Each structure in the colour of its effect size, striped where that is not significant."""
    rows = rows[~rows["structure"].isin(GRAY_TOTALS)].dropna(subset="effect_size")
    if rows.empty:
        return None
    limit = float(np.ceil(2 * rows["effect_size"].abs().max()) / 2) or 0.5
    painted = slices.scale_colours(slices.DIVERGING, 0.5 + rows["effect_size"] / (2 * limit))
    colours = ["#30343a", "#555b63", *painted, *map(slices.stripe_colour, painted)]
    entries = np.zeros(max(label_table()) + 1, np.uint8)
    entries[[label.number for label in label_table().values() if label.parenchyma]] = 2
    for entry, structure in enumerate(rows["structure"], start=3):
        entries[labels_of(structure)] = entry
    entries[[LESION, *HYPOINTENSITIES]] = entries[labels_of("Cerebral-White-Matter")[0]]
    unsure = 3 + np.flatnonzero(~(rows["p_fdr"] < SIGNIFICANT))
    tiles = []
    for plane, at_mm in EFFECT_SLICES:
        tile = entries[anatomy.labels(plane, at_mm)]
        # Borders of one pixel leave room for the colour of a thin structure.
        borders = (tile > 0) & ((tile != np.roll(tile, 1, axis=0)) | (tile != np.roll(tile, 1, axis=1)))
        tile[np.isin(tile, unsure) & slices.stripes(tile.shape)] += len(painted)
        tile[borders] = 1
        tiles.append(_tile(plane, at_mm, [slices.indexed_picture(tile, colours)]))
    return {"tiles": tiles, "limit": limit}


def draw_frequencies(anatomy: Anatomy, groups: Mapping[str, Frequency]) -> dict[str, Any] | None:
    """A row of the same slices for each group."""
    if not groups:
        return None
    maps = {name: ndimage.gaussian_filter(each.shares, SMOOTHING_MM / 2.355) for name, each in groups.items()}
    limit = max(0.1, float(np.ceil(10 * max(volume.max() for volume in maps.values())) / 10))
    rows = [
        {
            "group": name,
            "n": groups[name].mapped,
            "of": groups[name].size,
            "tiles": [_frequency_tile(anatomy, volume, z_mm, limit) for z_mm in FREQUENCY_HEIGHTS_MM],
        }
        for name, volume in maps.items()
    ]
    return {
        "rows": rows,
        "limit_percent": 100 * limit,
        "smoothing_mm": SMOOTHING_MM,
        "least_percent": 100 * LEAST_SHOWN,
    }


def for_print(title: str, rows: Mapping[str, Sequence[dict]], stops: Sequence[str], ends: tuple[str, str]) -> Drawing:
    """Rows of slices, each under its name, and a colour scale between the words at its `ends`."""
    shapes, top = title_lines(title, _PRINT_WIDTH)
    top += 7
    for name, tiles in rows.items():
        shapes.append(Text(name, 4, top + 12, "start", INK))
        top += 18 * bool(name)
        left, scale = 0.0, _PRINT_WIDTH / sum(tile["size"][0] for tile in tiles)
        height = scale * max(tile["size"][1] for tile in tiles)
        for tile in tiles:
            (width, own), plane = scale * np.array(tile["size"]), tile.get("plane")
            if plane:
                shapes.append(segment(left, top + height / 2, left + width, top + height / 2, "#000000", height))
            shapes += [Picture(each, left, top + (height - own) / 2, width, own) for each in tile["pictures"]]
            if plane:
                shapes += [
                    Text(plane.left, left + 6, top + 12, colour=PAPER),
                    Text(tile["caption"], left + width / 2, top + height + 13),
                ]
                shapes.append(Text(plane.right, left + width - 6, top + 12, colour=PAPER))
            left += width
        top += height + 20
    middle, bar = _PRINT_WIDTH / 2, slices.heat_picture(np.linspace(0, 1, 200)[None], stops)
    shapes += [Text(ends[0], middle - 106, top + 10, "end"), Text(ends[1], middle + 106, top + 10, "start")]
    return Drawing(title, _PRINT_WIDTH, top + 18, [*shapes, Picture(bar, middle - 100, top + 1, 200, 10)])


def _frequency_tile(anatomy: Anatomy, frequency: Float[np.ndarray, "197 233 189"], z_mm: float, limit: float) -> dict:
    greys = {label.number: _TISSUE_GREYS[label.tissue] for label in label_table().values() if label.intracranial}
    voxels = apply_affine(np.linalg.inv(TEMPLATE_GRID.affine), pixel_centres(AXIAL, z_mm))
    shares = ndimage.map_coordinates(frequency, np.moveaxis(voxels, -1, 0), order=1)
    tissues = slices.label_strip([anatomy.labels(AXIAL, z_mm)], size_mm(AXIAL), greys, max(shares.shape))
    heat = slices.heat_picture(np.where(shares >= LEAST_SHOWN, shares / limit, np.nan), slices.SEQUENTIAL)
    return _tile(AXIAL, z_mm, [tissues, heat])


def _tile(plane: Plane, at_mm: float, pictures: list[str]) -> dict[str, Any]:
    caption = f"{'xyz'[plane.axis]} = {number(at_mm, 0)} mm"
    return {"plane": plane, "size": size_mm(plane), "pictures": pictures, "caption": caption}
