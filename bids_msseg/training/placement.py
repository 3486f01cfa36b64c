"""Manual labels in the atlas's space, and checks that they belong there."""

from pathlib import Path

import numpy as np
from jaxtyping import Bool, Float
from nibabel.affines import apply_affine
from scipy import ndimage

from bids_msseg.derivatives.manual import Manual
from bids_msseg.errors import InputError
from bids_msseg.images.grid import Grid
from bids_msseg.segmentation.trained import Trained
from bids_msseg.training.binary_masks import MOST_OUTSIDE


def atlas_grid(manual: Manual) -> Grid:
    """The manual labels' grid in atlas mm, by the affine registrations saved for their scan."""
    return manual.volume.grid.moved(manual.scan.transform("atlas") @ manual.to_reference())


def near_cranium(points: Float[np.ndarray, "point 3"], trained: Trained) -> Bool[np.ndarray, " point"]:
    voxels = apply_affine(np.linalg.inv(trained.template.grid.affine), points)
    return ndimage.map_coordinates(trained.near_cranium, voxels.T, order=0)


def check_in_head(marked: Bool[np.ndarray, "x y z"], grid: Grid, trained: Trained, path: Path) -> None:
    points = apply_affine(grid.affine, np.argwhere(marked))
    if len(points) and (outside := 1 - near_cranium(points, trained).mean()) > MOST_OUTSIDE:
        raise InputError(
            f"{outside:.0%} of what {path} marks falls outside the head. "
            "Check its header: a loose mask must be in MNI space, and one in a dataset in the space of its scan."
        )
