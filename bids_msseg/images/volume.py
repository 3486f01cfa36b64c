"""A checked 3D image in memory."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from nibabel import Nifti1Image, orientations

from bids_msseg.images.grid import Grid


@dataclass(frozen=True)
class Volume:
    """Finite float32 voxels with the affine to RAS+ mm. `name` and `warnings` are for messages."""

    data: Float[np.ndarray, "x y z"]
    affine: Float[np.ndarray, "4 4"]
    name: str
    warnings: tuple[str, ...] = ()

    @property
    def grid(self) -> Grid:
        return Grid(self.data.shape, self.affine)

    def canonical(self) -> "Volume":
        """In the axis order closest to RAS, so that no later step depends on how it was stored."""
        data = orientations.apply_orientation(self.data, orientations.io_orientation(self.affine))
        return Volume(data, self.grid.canonical().affine, self.name, self.warnings)


def as_nifti(data: np.ndarray, affine: Float[np.ndarray, "4 4"], space: str = "aligned") -> Nifti1Image:
    """With a qform as well, without which ITK refuses an image whose sform is slightly sheared."""
    image = Nifti1Image(data, affine)
    image.header.set_sform(affine, space)
    image.header.set_qform(affine, space)
    image.header.set_xyzt_units("mm")
    return image


def image_like(grid: Nifti1Image, data: np.ndarray) -> Nifti1Image:
    return Nifti1Image(data, grid.affine, grid.header, dtype=data.dtype)


def stored_grid(image: Nifti1Image) -> Grid:
    """With the affine as a file holds it, so that a fresh result and one that was read back give the same numbers."""
    return Grid(image.shape, image.header.get_best_affine())
