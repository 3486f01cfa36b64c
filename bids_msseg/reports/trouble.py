"""Slices through the places where a scan is cut off or abnormal."""

from itertools import product

import numpy as np
from jaxtyping import Float
from nibabel.affines import apply_affine, voxel_sizes
from scipy import ndimage

from bids_msseg.reports.slices import PLANES, Frame, cut, grey_strip, outline_strip
from bids_msseg.reports.viewer import Backdrop
from bids_msseg.saved_fit import TROUBLES, TroubleCells

_TITLES = {
    "missing": "Brain that the atlas expects, but that no image shows",
    "folded": "Brain under wrap-around",
    "outlier": "Like no tissue that belongs there",
    "block": "A solid mass",
}
_OUTLINE = ("#ff3b30", "#ff3b30", "#301400")
# A cell is drawn this far to each side of its centre, so that neighbours join up.
_REACH_MM = 2.0


def draw_trouble(frame: Frame, backdrop: Backdrop, cells: TroubleCells) -> list[dict]:
    """For each kind of trouble, three planes through its thickest part."""
    return [
        {"title": _TITLES[TROUBLES[kind]], "tiles": _planes(frame, backdrop, cells.world_mm[cells.kinds == kind])}
        for kind in np.unique(cells.kinds)
    ]


def _planes(frame: Frame, backdrop: Backdrop, world_mm: Float[np.ndarray, "cell 3"]) -> list[dict]:
    spacing = voxel_sizes(frame.affine)
    voxels = np.rint(apply_affine(np.linalg.inv(frame.affine), world_mm)).astype(int)
    reach = np.rint(_REACH_MM / spacing).astype(int)
    # What is cut off lies beyond the image, so the picture grows to hold it.
    before = np.maximum(2 * reach + 1 - voxels.min(axis=0), 0)
    after = np.maximum(voxels.max(axis=0) + 2 * reach + 2 - frame.labels.shape, 0)
    image = np.pad(backdrop.voxels, list(zip(before, after, strict=True)))
    marked = np.zeros(image.shape, bool)
    for offset in product(*(range(-own, own + 1) for own in reach)):
        marked[tuple((voxels + before + offset).T)] = True
    (box,) = ndimage.find_objects(marked.view(np.uint8))
    thickness = ndimage.gaussian_filter(marked[box].astype(np.float32), 2 * _REACH_MM / spacing, mode="constant")
    centre = np.add(np.unravel_index(thickness.argmax(), thickness.shape), [side.start for side in box])
    tiles = []
    for plane in PLANES:
        width, height = np.delete(spacing * image.shape, plane.axis).round(2).tolist()
        grey = grey_strip([cut(image, plane, centre[plane.axis])], (width, height), backdrop.white)
        outline = outline_strip([cut(marked, plane, centre[plane.axis])], (width, height), _OUTLINE)
        tiles.append({"plane": plane, "size": (width, height), "pictures": [grey, outline], "caption": None})
    return tiles
