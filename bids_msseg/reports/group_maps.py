"""The brain pictures of the group page: effects and lesion frequencies, on slices of standard space."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from nibabel.affines import apply_affine
from scipy import ndimage

from bids_msseg.atlas.labels import HYPOINTENSITIES, LESION, label_table, labels_of
from bids_msseg.derivatives.frequency import Frequency
from bids_msseg.registration.standard import TEMPLATE_GRID
from bids_msseg.reports import slices
from bids_msseg.reports.anatomy import Anatomy, pixel_centres, size_mm
from bids_msseg.reports.page import number
from bids_msseg.reports.slices import AXIAL, CORONAL, SAGITTAL, Plane
from bids_msseg.statistics.atrophy import SIGNIFICANT

SMOOTHING_MM = 5.0
LEAST_SHOWN = 0.02
# Between them, these slices cut all of the main structures.
EFFECT_SLICES = ((AXIAL, 2), (CORONAL, 10), (CORONAL, -20), (SAGITTAL, -24))
FREQUENCY_HEIGHTS_MM = (-30, -4, 10, 20, 30, 42)
_TISSUE_GREYS = {"white": "#9a9a9a", "lesion": "#9a9a9a", "gray": "#666666", "fluid": "#222222"}


def paint_effects(anatomy: Anatomy, rows: pd.DataFrame) -> dict[str, Any] | None:
    """Each structure in the colour of its effect size, striped where that is not significant."""
    rows = rows.dropna(subset="effect_size")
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
