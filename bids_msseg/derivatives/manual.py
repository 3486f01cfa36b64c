"""Manual labels, and our results brought onto their grid."""

import re
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
from jaxtyping import Bool, Int, Shaped
from scipy import ndimage

from bids_msseg.derivatives.saved import SavedScan, find_scans
from bids_msseg.errors import InputError
from bids_msseg.images.loading import load_volume
from bids_msseg.images.volume import Volume

LESION_MASK, STRUCTURES = "label-L_mask", "dseg"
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

    def onto_grid(self, result: nib.Nifti1Image) -> Shaped[np.ndarray, "x y z"]:
        """One of the scan's images at the nearest voxel to each manual one."""
        voxels, shape = np.asarray(result.dataobj), self.volume.data.shape
        to_result = np.linalg.inv(result.affine) @ self.to_reference() @ self.volume.affine
        if voxels.shape == shape and np.allclose(to_result, np.eye(4), atol=1e-4):
            return voxels
        return ndimage.affine_transform(voxels, to_result, output_shape=shape, order=0, mode="grid-constant")

    def to_reference(self) -> np.ndarray:
        named = re.search(r"_space-([A-Za-z0-9]+)", self.path.name)
        provenance = self.scan.provenance()
        if not named or named[1] in (provenance["Reference"], "orig", "scanner", "individual"):
            return np.eye(4)
        if named[1] not in provenance["Contrasts"]:
            raise InputError(
                f"{self.path} is in space {named[1]}. Bring it to one of the contrasts that were segmented."
            )
        return np.linalg.inv(self.scan.transform(named[1]))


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
