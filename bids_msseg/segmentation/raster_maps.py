"""Blurred maps of a scan's voxels on the atlas's raster, and the regions in which they are high."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from bids_msseg.images.blurring import smooth
from bids_msseg.segmentation.preparation import Prepared


class Detector(NamedTuple):
    """A map is blurred by `sigma_mm`. A region is where it exceeds half of `peak`, if it reaches `peak` somewhere."""

    sigma_mm: float
    peak: float

    def regions(self, values: Float[np.ndarray, "x y z"]) -> Bool[np.ndarray, "x y z"]:
        return ndimage.binary_propagation(values > self.peak, mask=values > self.peak / 2)


class Averager:
    """Blurred means of the voxels' values on the raster. Beyond the images they fade to zero."""

    def __init__(self, scan: Prepared) -> None:
        self.grid, voxels = scan.trained.template.grid, scan.voxels
        to_cells = np.linalg.inv(self.grid.affine).astype(np.float32)
        cells = to_cells[:3, :3] @ np.asarray(voxels.sample.points) + to_cells[:3, 3:]
        self.cells = np.ravel_multi_index(
            tuple(np.rint(cells, out=cells).astype(np.int32)), self.grid.shape, mode="clip"
        )
        self.per_cell = self.grid.voxel_mm3 / voxels.grid.moved(voxels.to_atlas).voxel_mm3

    def __call__(self, values: Float[np.ndarray, " voxel"], sigma_mm: float) -> Float[np.ndarray, "x y z"]:
        sums = np.bincount(self.cells, values, np.prod(self.grid.shape)).reshape(self.grid.shape)
        return smooth(sums / self.per_cell, self.grid, sigma_mm)
