"""Reading a scan's images."""

from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import PurePath

import numpy as np
from jaxtyping import Float
from nibabel.spatialimages import SpatialImage

from bids_msseg.errors import InputError
from bids_msseg.images.blurring import shrink
from bids_msseg.images.cropping import around_head
from bids_msseg.images.grid import Grid
from bids_msseg.images.intensities import restore_zero, shift_ratio_image, usable
from bids_msseg.images.loading import load_volume
from bids_msseg.images.slice_gain import level_slices
from bids_msseg.images.volume import Volume
from bids_msseg.settings import CONTRASTS
from bids_msseg.threads import each

Source = str | PathLike[str] | SpatialImage


@dataclass(frozen=True)
class Contrast:
    """One image: `native` as stored, and `data` in RAS order at no more than about 1 mm, with missing voxels at zero.

    `native` is cropped if the file, whose grid is `stored_grid`, holds far more air than head.
    `saturated` marks, on the native grid in RAS order, voxels that hold tissue of unknown intensity.
    `slice_modulation` is the depth of an alternating brightness of the slices, which has been levelled in both.
    """

    native: Volume
    stored_grid: Grid
    data: Float[np.ndarray, "x y z"]
    grid: Grid
    saturated: np.ndarray | None
    slice_modulation: float
    warnings: tuple[str, ...]


# A scan's images by contrast, and a lesion mask. Either may have been read already.
Images = Mapping[str, Source | Contrast]
Mask = Source | Volume


def check_contrasts(images: Images) -> None:
    if not isinstance(images, Mapping) or not images or not set(images) <= set(CONTRASTS):
        given = list(images) if isinstance(images, Mapping) else type(images).__name__
        raise InputError(f"The images are {given}. Give a mapping to images from any of: {', '.join(CONTRASTS)}.")


def read_contrasts(images: Images) -> dict[str, Contrast]:
    """The reference comes first."""
    check_contrasts(images)
    names = [name for name in CONTRASTS if name in images]
    return dict(zip(names, each(lambda name: read_contrast(name, images[name]), names), strict=True))


def read_contrast(name: str, source: Source | Contrast) -> Contrast:
    if isinstance(source, Contrast):
        return source
    native = load_volume(source, f"the {name} image" if isinstance(source, SpatialImage) else None)
    stored_grid, native = native.grid, around_head(native)
    native = shift_ratio_image(native) if name == "UNIT1" else restore_zero(native)
    native, modulation = level_slices(native)
    clean, saturated = usable(native.canonical())
    data, grid = shrink(clean.data, clean.grid, 0.9)
    # Warnings end up in reports that are passed around, so they name the file without its folder.
    warnings = tuple(warning.replace(native.name, PurePath(native.name).name) for warning in clean.warnings)
    return Contrast(native, stored_grid, np.ascontiguousarray(data), grid, saturated, modulation, warnings)
