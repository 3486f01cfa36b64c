"""The template of standard space and its parcels, as they are stored."""

from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, UInt8
from nibabel.affines import apply_affine, from_matvec
from scipy import ndimage

from bids_msseg.errors import InputError
from bids_msseg.images.grid import Grid

# It lies beside an atlas's own parts, and is no part of its identity.
STANDARD = "standard.npz"
TEMPLATE_GRID = Grid((197, 233, 189), from_matvec(np.eye(3), [-98, -134, -72]))


class Standard(NamedTuple):
    """On the template's grid: its image, and the parcel that is nearest to each voxel within its hemisphere.

    `surface` pictures a left hemisphere from both sides, as the parcel and the brightness of each pixel.
    """

    template: UInt8[np.ndarray, "197 233 189"]
    parcels: UInt8[np.ndarray, "197 233 189"]
    surface: UInt8[np.ndarray, "rows columns 2"]


@lru_cache(maxsize=1)
def load_standard(path: Path) -> Standard:
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
            return Standard._make(arrays[name] for name in Standard._fields)
    except Exception as error:
        raise InputError(f"{path} cannot be read ({error}). Delete it, and it will be fetched again.") from error


def look_up(image: np.ndarray, grid: Grid, points: Float[np.ndarray, "point 3"]) -> np.ndarray:
    """The nearest voxel's value, and zero outside."""
    voxels = apply_affine(np.linalg.inv(grid.affine), points).T
    return ndimage.map_coordinates(image, voxels, order=0, mode="grid-constant")
