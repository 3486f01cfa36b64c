"""Manual labels, and our results brought onto their grid."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from jaxtyping import Bool, Int, Shaped
from nibabel import orientations
from scipy import ndimage

from bids_msseg.atlas.labels import LESION
from bids_msseg.derivatives.automatic import FLAIR_MASK, LABELS, AutomaticResult
from bids_msseg.derivatives.saved import SavedScan, find_scans
from bids_msseg.errors import InputError
from bids_msseg.images.grid import Grid
from bids_msseg.images.loading import load_volume
from bids_msseg.images.volume import Volume
from bids_msseg.settings import DRAWN_ON

LESION_MASK, LABEL_MAP = "label-L_mask", "dseg"
_LARGEST_LABEL = 2**16


@dataclass(frozen=True)
class Manual:
    """One image of manual labels, and the scan whose results it judges."""

    scan: SavedScan
    path: Path
    volume: Volume

    @classmethod
    def load(cls, scan: SavedScan, path: Path) -> "Manual":
        return cls(scan, path, load_volume(path, mask=True))

    def mask(self) -> Bool[np.ndarray, "x y z"]:
        return self.volume.data > 0.5

    def labels(self) -> Int[np.ndarray, "x y z"]:
        labels = np.rint(self.volume.data)
        if labels.min() < 0 or labels.max() > _LARGEST_LABEL or np.abs(labels - self.volume.data).max() > 0.01:
            raise InputError(f"{self.path} does not hold label numbers. Resample labels by nearest neighbour only.")
        return labels.astype(np.int32)

    def onto_grid(
        self, result: nib.Nifti1Image, motion: np.ndarray | None = None, order: int = 0
    ) -> Shaped[np.ndarray, "x y z"]:
        """One of the scan's images, interpolated at each manual voxel after `motion`, or else `to_reference`."""
        voxels, shape = np.asarray(result.dataobj), self.volume.data.shape
        to_result = (
            np.linalg.inv(result.affine) @ (self.to_reference() if motion is None else motion) @ self.volume.affine
        )
        if voxels.shape == shape and np.allclose(to_result, np.eye(4), atol=1e-4):
            return voxels
        return ndimage.affine_transform(voxels, to_result, output_shape=shape, order=order, mode="grid-constant")

    def to_reference(self) -> np.ndarray:
        space = self.space()
        if space == self.scan.provenance()["Reference"]:
            return np.eye(4)
        return np.linalg.inv(self.scan.transform(space))

    def space(self) -> str:
        """The contrast that it was drawn on: one in its name, or for lesions one with its grid, or the reference."""
        named, provenance = re.search(r"_space-([A-Za-z0-9]+)", self.path.name), self.scan.provenance()
        if named and named[1] not in ("orig", "scanner", "individual"):
            if named[1] not in provenance["Contrasts"]:
                raise InputError(
                    f"{self.path} is in space {named[1]}. Bring it to one of the contrasts that were segmented."
                )
            return named[1]
        inputs = provenance.get("Inputs", {}) if LESION_MASK in self.path.name else {}
        return next(
            (name for name in DRAWN_ON if has_grid(inputs.get(name, {}), self.volume.grid)), provenance["Reference"]
        )

    def found_lesions(self, *, automatic: bool = False) -> Bool[np.ndarray, "x y z"]:
        """Our lesion mask on this grid. The one that was thresholded on the FLAIR's own grid is the more exact."""
        read = AutomaticResult(self.scan).image if automatic else self.scan.image
        if self.space() == "FLAIR" and self.scan.has(FLAIR_MASK):
            return self.onto_grid(read(FLAIR_MASK), np.eye(4)) > 0
        return self.onto_grid(read(LABELS)) == LESION


def has_grid(image: dict[str, Any], grid: Grid) -> bool:
    """Of one of the `Inputs` of a scan's record."""
    if "Affine" in image:
        # The recorded affine is rounded, and flipping one of its axes would multiply that error by the axis' length.
        recorded = np.array(image["Affine"])
        turn = orientations.ornt_transform(*map(orientations.io_orientation, (grid.affine, recorded)))
        shape = [grid.shape[axis] for axis in np.argsort(turn[:, 0])]
        affine = grid.affine @ orientations.inv_ornt_aff(turn, grid.shape)
        return shape == list(image["Shape"]) and np.allclose(affine, recorded, atol=0.01)
    # Release 0.1.0 recorded only the shape and the voxel size.
    sizes = sorted(image.get("Shape", ())) == sorted(grid.shape)
    return sizes and np.allclose(sorted(image["VoxelSize"]), sorted(grid.spacing), atol=0.01)


def find_manual(output_dir: Path, manual_dir: Path, kind: str) -> dict[SavedScan, Path]:
    """Each file of this kind, by the scan in `output_dir` that it belongs to, whether or not that has a result."""
    found = {}
    for labelled in find_scans(manual_dir):
        paths = sorted(path for ending in ("nii", "nii.gz") for path in labelled.folder.glob(f"sub-*_{kind}.{ending}"))
        paths = [path for path in paths if path.name.startswith(f"{labelled.name}_{kind}.")] or paths
        if len(paths) > 1:
            raise InputError(f"{paths[0]} and {paths[1].name} both label {labelled.name}. Keep one in {manual_dir}.")
        if paths:
            found[SavedScan(output_dir, labelled.participant, labelled.session)] = paths[0]
    return found
