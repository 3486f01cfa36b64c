"""The brain pictures of the group page. They need saved images, and are left out where those are absent."""

from collections.abc import Mapping, Sequence
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import ndimage

from bids_msseg.atlas.labels import HYPOINTENSITIES, LESION, label_table, labels_of
from bids_msseg.derivatives.frequency import Frequency
from bids_msseg.derivatives.saved import SavedScan
from bids_msseg.registration.standard import TEMPLATE_GRID
from bids_msseg.reports import slices
from bids_msseg.reports.page import number
from bids_msseg.reports.slices import AXIAL, CORONAL, SAGITTAL, Frame, cut
from bids_msseg.statistics.atrophy import SIGNIFICANT

SMOOTHING_MM = 5.0
LEAST_SHOWN = 0.02
_GRID_MM, _GRID_SHAPE = 2.0, (91, 109, 91)
_GRID_TO_ATLAS = nib.affines.from_matvec(_GRID_MM * np.eye(3), [-90, -126, -72])
_TISSUE_GREYS = {"white": "#9a9a9a", "lesion": "#9a9a9a", "gray": "#666666", "fluid": "#222222"}


def representative(saved: Sequence[SavedScan], scans: pd.DataFrame) -> SavedScan | None:
    """An analysed scan that still has its labels: one that passed if any did, with ventricles of typical size."""
    chosen = scans[scans["analysed"]]
    ventricles = chosen["Left-Lateral-Ventricle"] + chosen["Right-Lateral-Ventricle"]
    ranked = chosen.assign(unusual=(ventricles - ventricles.median()).abs()).sort_values(["qc_status", "unusual"])
    return next((saved[index] for index in ranked.index if saved[index].has("dseg.nii.gz")), None)


def paint_effects(frame: Frame, rows: pd.DataFrame) -> dict[str, Any] | None:
    """Each structure in the colour of its effect size, striped where that is not significant."""
    rows = rows.dropna(subset="effect_size")
    if rows.empty:
        return None
    limit = float(np.ceil(2 * rows["effect_size"].abs().max()) / 2) or 0.5
    painted = slices.scale_colours(slices.DIVERGING, 0.5 + rows["effect_size"] / (2 * limit))
    faded = [slices.scale_colours((colour, "#c4c4c0"), [0.85])[0] for colour in painted]
    colours = ["#30343a", "#555b63", *painted, *faded]
    entries = np.zeros(max(label_table()) + 1, np.uint8)
    entries[[label.number for label in label_table().values() if label.parenchyma]] = 2
    for entry, structure in enumerate(rows["structure"], start=3):
        entries[labels_of(structure)] = entry
    entries[[LESION, *HYPOINTENSITIES]] = entries[labels_of("Cerebral-White-Matter")[0]]
    unsure = 3 + np.flatnonzero(rows["p_fdr"] >= SIGNIFICANT)
    tiles = []
    for plane, through in (
        (AXIAL, "Thalamus"),
        (CORONAL, "Accumbens-area"),
        (CORONAL, "Thalamus"),
        (SAGITTAL, "Hippocampus"),
    ):
        size, index = frame.size_mm(plane), frame.centre_of(labels_of(through)[:1])[plane.axis]
        tile = slices.enlarged(entries[cut(frame.labels, plane, index)], size)
        borders = slices.edges(tile) & (tile > 0)
        tile[np.isin(tile, unsure) & (np.indices(tile.shape).sum(axis=0) % 14 < 6)] += len(painted)
        tile[borders] = 1
        tiles.append({"plane": plane, "size": size, "pictures": [slices.indexed_picture(tile, colours)], "caption": ""})
    return {"tiles": tiles, "limit": limit}


def draw_frequencies(groups: Mapping[str, Frequency], backdrop: SavedScan, frame: Frame) -> dict[str, Any] | None:
    """A row of the same slices for each group, over the tissues of one scan brought to the atlas."""
    if not groups or not backdrop.has("fit.npz"):
        return None
    to_template = np.linalg.solve(TEMPLATE_GRID.affine, _GRID_TO_ATLAS)
    maps = {
        name: ndimage.affine_transform(
            ndimage.gaussian_filter(each.shares, SMOOTHING_MM / 2.355), to_template, output_shape=_GRID_SHAPE, order=0
        )
        for name, each in groups.items()
    }
    limit = max(0.1, float(np.ceil(10 * max(volume.max() for volume in maps.values())) / 10))
    to_voxels = np.linalg.inv(backdrop.transform("atlas") @ frame.affine) @ _GRID_TO_ATLAS
    labels = ndimage.affine_transform(frame.labels, to_voxels, output_shape=_GRID_SHAPE, order=0)
    rows = [
        {
            "group": name,
            "n": groups[name].mapped,
            "of": groups[name].size,
            "tiles": _frequency_tiles(labels, volume, limit),
        }
        for name, volume in maps.items()
    ]
    return {
        "rows": rows,
        "limit_percent": 100 * limit,
        "smoothing_mm": SMOOTHING_MM,
        "least_percent": 100 * LEAST_SHOWN,
    }


def _frequency_tiles(labels: np.ndarray, frequency: Float[np.ndarray, "91 109 91"], limit: float) -> list[dict]:
    greys = {label.number: _TISSUE_GREYS[label.tissue] for label in label_table().values() if label.intracranial}
    size = (_GRID_SHAPE[0] * _GRID_MM, _GRID_SHAPE[1] * _GRID_MM)
    tiles = []
    for z_mm in (-30, -4, 10, 20, 30, 42):
        index = round((z_mm - _GRID_TO_ATLAS[2, 3]) / _GRID_MM)
        shares = ndimage.zoom(cut(frequency, AXIAL, index), 3, order=1, grid_mode=True, mode="nearest")
        heat = slices.heat_picture(np.where(shares >= LEAST_SHOWN, shares / limit, np.nan), slices.SEQUENTIAL)
        pictures = [slices.label_strip([cut(labels, AXIAL, index)], size, greys), heat]
        tiles.append({"plane": AXIAL, "size": size, "pictures": pictures, "caption": f"z = {number(z_mm, 0)} mm"})
    return tiles
