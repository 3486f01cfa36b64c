"""Dividing a segmented scan by label images in standard space: the cortical parcels, and the user's own regions.

The scan's fitted mesh takes each voxel to standard space, where it takes the label that it lands on. Only the scan's
labels and its mesh are needed, and so no new fit.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from jaxtyping import Float, Int, UInt8
from nibabel.affines import apply_affine

from bids_msseg.atlas.labels import label_table
from bids_msseg.atlas.parcels import HEMISPHERES
from bids_msseg.atlas.standard import TEMPLATE_GRID, look_up
from bids_msseg.images.grid import Grid
from bids_msseg.model.queries import CHUNK
from bids_msseg.registration.standard import Warp
from bids_msseg.saved_fit import TroubleCells
from bids_msseg.threads import each


class Parcellator:
    """One scan's labels, on `grid`, and its warp to standard space."""

    def __init__(self, labels: Int[np.ndarray, "x y z"], grid: Grid, warp: Warp) -> None:
        self.labels, self.grid, self.warp = labels, grid, warp
        self._intracranial: tuple[Int[np.ndarray, " voxel"], Float[np.ndarray, "voxel 3"]] | None = None
        # Voxels are numbered in the order of a NIfTI file, in which large images are read many times faster.
        self._flat = labels.ravel("F")

    def cortical_parcels(self, template_parcels: UInt8[np.ndarray, "197 233 189"]) -> Int[np.ndarray, "x y z"]:
        """FreeSurfer's number of the nearest parcel at each voxel of the cortex, and zero elsewhere."""
        left, right = HEMISPHERES
        cortex = np.flatnonzero((self._flat == left.cortex) | (self._flat == right.cortex))
        # The template's parcels are symmetric, so the side is the scan's own, even where the warp crosses the midline.
        first = np.where(self._flat[cortex] == left.cortex, left.first, right.first)
        return self._painted(cortex, self._in_standard_space(cortex, partial(_nearest, template_parcels)) + first)

    def troubled_mm3(
        self, template_parcels: UInt8[np.ndarray, "197 233 189"], trouble: TroubleCells | None
    ) -> Float[np.ndarray, " parcel"]:
        """How much of each parcel, by its number, is cut off or abnormal."""
        (left, right), count = HEMISPHERES, HEMISPHERES[-1].first + 1000
        if trouble is None or not len(trouble.kinds):
            return np.zeros(count)
        places = self.warp.to_standard(trouble.world_mm)
        parcels = _nearest(template_parcels, places) + np.where(places[:, 0] < 0, left.first, right.first)
        return np.bincount(parcels, trouble.cortex_mm3, count)

    def regions(self, regions: Int[np.ndarray, "i j k"], regions_grid: Grid) -> Int[np.ndarray, "x y z"]:
        """The region at each voxel inside the skull, and zero elsewhere."""
        if self._intracranial is None:
            numbers = [label.number for label in label_table().values() if label.intracranial]
            inside = np.flatnonzero(np.isin(self._flat, numbers, kind="table"))
            self._intracranial = inside, self._in_standard_space(inside, np.asarray)
        inside, places = self._intracranial
        return self._painted(inside, look_up(regions, regions_grid, places))

    def _in_standard_space(
        self, voxels: Int[np.ndarray, " voxel"], use: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """What `use` makes of the voxels' places."""
        to_standard = self.warp.mapping()

        def of_part(flat: Int[np.ndarray, " voxel"]) -> np.ndarray:
            indices = np.transpose(np.unravel_index(flat, self.labels.shape, "F"))
            return use(to_standard(apply_affine(self.grid.affine, indices)))

        return np.concatenate(each(of_part, np.split(voxels, range(CHUNK, len(voxels), CHUNK))))

    def _painted(
        self, voxels: Int[np.ndarray, " voxel"], values: Int[np.ndarray, " voxel"]
    ) -> Int[np.ndarray, "x y z"]:
        image = np.zeros(self.labels.size, np.int16 if values.max(initial=0) < 2**15 else np.int32)
        image[voxels] = values
        return image.reshape(self.labels.shape, order="F")


def _nearest(
    template_parcels: UInt8[np.ndarray, "197 233 189"], places: Float[np.ndarray, "voxel 3"]
) -> UInt8[np.ndarray, " voxel"]:
    voxels = apply_affine(np.linalg.inv(TEMPLATE_GRID.affine), places)
    return template_parcels[tuple(np.rint(voxels).astype(int).clip(0, np.array(TEMPLATE_GRID.shape) - 1).T)]
