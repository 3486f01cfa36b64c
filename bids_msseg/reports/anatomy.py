"""The anatomy in standard space on which the group's results are painted.

It is the atlas's most probable label, carried to the template. The group level downloads nothing, so on a machine
without an atlas, one scan of the study stands in.
"""

import logging
from collections.abc import Callable, Sequence
from functools import cache, lru_cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy import ndimage

from bids_msseg.atlas.cache import present_atlas
from bids_msseg.atlas.labels import HYPOINTENSITIES
from bids_msseg.atlas.standard import look_up
from bids_msseg.atlas.store import atlas_identity, load_atlas
from bids_msseg.derivatives.saved import DamagedFile, SavedScan
from bids_msseg.errors import InputError
from bids_msseg.images.grid import Grid
from bids_msseg.model.queries import values_at
from bids_msseg.registration.standard import standard_to_atlas
from bids_msseg.reports.slices import Plane
from bids_msseg.segmentation.devices import computing
from bids_msseg.settings import Settings

logger = logging.getLogger(__name__)

PIXEL_MM = 0.5
# The box that is shown: the template's brain, and a margin.
_LOW_MM, _HIGH_MM = np.array([-78.0, -112.0, -74.0]), np.array([78.0, 80.0, 88.0])
# The map from the template to the atlas is smooth, so it is inverted only at every so many pixels.
_COARSE = 4


class Anatomy(NamedTuple):
    """`labels` gives the slice of a plane at a coordinate in mm. `scan` names the scan, if it is not the template."""

    labels: Callable[[Plane, float], Int[np.ndarray, "rows columns"]]
    scan: str | None


def size_mm(plane: Plane) -> tuple[float, float]:
    width, height = np.delete(_HIGH_MM - _LOW_MM, plane.axis).tolist()
    return width, height


def pixel_centres(plane: Plane, at_mm: float) -> Float[np.ndarray, "rows columns 3"]:
    """In standard space, and in the orientation of every other picture."""
    across, down = (
        np.arange(_HIGH_MM[axis] - PIXEL_MM / 2, _LOW_MM[axis], -PIXEL_MM) for axis in range(3) if axis != plane.axis
    )
    return np.insert(np.stack(np.meshgrid(across, down), axis=-1), plane.axis, at_mm, axis=-1)


def choose_anatomy(saved: Sequence[SavedScan], scans: pd.DataFrame, atlas_dir: Path | None) -> Anatomy | None:
    """`scans` has a row for each of `saved`. There is no anatomy where there is neither an atlas nor an image."""
    try:
        if folder := present_atlas(atlas_dir):
            return _template(folder, atlas_identity(folder))
    except InputError as error:
        logger.warning("%s The report's pictures are drawn without the atlas.", error)
    for scan in _thinnest_first(saved, scans):
        try:
            image, to_atlas = scan.image("dseg.nii.gz"), scan.transform("atlas")
        except DamagedFile:
            continue
        in_atlas = partial(look_up, np.asarray(image.dataobj), Grid(image.shape, to_atlas @ image.affine))
        return Anatomy(_slicer(in_atlas), scan.name)
    return None


def _thinnest_first(saved: Sequence[SavedScan], scans: pd.DataFrame) -> list[SavedScan]:
    """The analysed scans with labels. Among equals, those that passed come first, and then typical ventricles."""
    chosen = scans[scans["analysed"]]
    ventricles = chosen["Left-Lateral-Ventricle"] + chosen["Right-Lateral-Ventricle"]
    ranked = chosen.assign(
        thickness=[round(max(each["Inputs"][each["Reference"]]["VoxelSize"]), 1) for each in chosen["provenance"]],
        unusual=(ventricles - ventricles.median()).abs(),
    ).sort_values(["thickness", "qc_status", "unusual"])
    return [saved[index] for index in ranked.index if saved[index].has("dseg.nii.gz")]


@lru_cache(maxsize=1)
def _template(folder: Path, _identity: str) -> Anatomy:
    atlas = load_atlas(folder)
    healthy = atlas.fine.probabilities * ~np.isin(atlas.labels, HYPOINTENSITIES)

    def likeliest(points: Float[np.ndarray, "point 3"]) -> Int[np.ndarray, " point"]:
        # Under a fit's settings, its compiled functions serve here too.
        with computing(Settings(device="cpu")):
            mesh = atlas.fine.mesh()
            return np.array(atlas.labels, np.uint16)[values_at(mesh, mesh.nodes, healthy, points.T).argmax(axis=1)]

    return Anatomy(_slicer(likeliest), None)


def _slicer(
    in_atlas: Callable[[Float[np.ndarray, "point 3"]], Int[np.ndarray, " point"]],
) -> Callable[[Plane, float], Int[np.ndarray, "rows columns"]]:
    @cache
    def labels(plane: Plane, at_mm: float) -> Int[np.ndarray, "rows columns"]:
        points = pixel_centres(plane, at_mm)
        coarse = points[::_COARSE, ::_COARSE]
        shifts = standard_to_atlas(coarse.reshape(-1, 3)).reshape(coarse.shape) - coarse
        cells = np.indices(points.shape[:2]) / _COARSE
        for axis in range(3):
            points[..., axis] += ndimage.map_coordinates(shifts[..., axis], cells, order=1, mode="nearest")
        return in_atlas(points.reshape(-1, 3)).reshape(points.shape[:2])

    return labels
