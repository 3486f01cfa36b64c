"""A scan's automatic result, whether or not corrections have since taken its place.

The files that corrections replace are kept in an archive beside them. The lesion masks come from the fit instead, since
a user may have edited those files before there was an archive.
"""

import zipfile
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import count
from typing import Any, NamedTuple

import numpy as np
from isal import igzip
from jaxtyping import Bool, Float, Int
from nibabel import Nifti1Image
from scipy.spatial import KDTree

from bids_msseg.atlas.labels import LESION
from bids_msseg.atlas.parcels import SPACE
from bids_msseg.derivatives.formats import image_bytes
from bids_msseg.derivatives.integrity import typed_rows
from bids_msseg.derivatives.saved import (
    ENHANCEMENT,
    POSSIBLE_LESIONS,
    SavedScan,
    corrected_suffix,
    has_native_t1,
    reading,
)
from bids_msseg.images.grid import Grid
from bids_msseg.images.loading import read_grid
from bids_msseg.images.volume import as_nifti, image_like, stored_grid
from bids_msseg.lesions.description import Voxels, at_centres, candidate_voxels, lesion_voxels, possible_voxels
from bids_msseg.lesions.kinds import T1Images
from bids_msseg.lesions.regridding import threshold_on_grid
from bids_msseg.saved_fit import SavedFit

LABELS, MASK, FLAIR_MASK = "dseg.nii.gz", "label-L_mask.nii.gz", "space-FLAIR_label-L_mask.nii.gz"
BRAIN_MASK, STANDARD_MASK = "desc-brain_mask.nii.gz", f"space-{SPACE}_{MASK}"
TEMPLATE_LESIONS = "desc-template_lesions.npz"
ARCHIVE, AUTOMATIC_MASK, REVISION = "desc-automatic_files.zip", "desc-automatic_mask.nii.gz", "corrections.npz"

Flat = Int[np.ndarray, " voxel"]


class Revision(NamedTuple):
    """What corrections made of a scan's lesions. Voxels are flat indices into the reference, in ascending order.

    ruled_out: of the lesions and possible lesions that were rejected.
    listed, numbers: the voxels of both corrected tables, and the number of each.
    flair: the mask on the FLAIR's grid, if the scan has that file.
    """

    mask: Flat
    ruled_out: Flat
    listed: Flat
    numbers: Int[np.ndarray, " voxel"]
    flair: Flat


def is_corrected(scan: SavedScan) -> bool:
    return scan.has(REVISION) or scan.has(ARCHIVE)


def read_revision(scan: SavedScan) -> Revision | None:
    if not is_corrected(scan):
        return None
    with reading(scan.path(REVISION)) as path, path.open("rb") as file, np.load(file) as stored:
        return Revision._make(stored[name] for name in Revision._fields)


def painted(flat: Flat, shape: tuple[int, ...], values: Any = True) -> np.ndarray:
    image = np.zeros(shape, np.asarray(values).dtype)
    image.reshape(-1)[flat] = values
    return image


class AutomaticResult:
    """Each file is read once, when it is first needed."""

    def __init__(self, scan: SavedScan) -> None:
        self.scan = scan

    @cached_property
    def fit(self) -> SavedFit:
        return self.scan.fit()

    @cached_property
    def record(self) -> dict[str, Any]:
        return self.scan.provenance()

    @cached_property
    def mask_voxels(self) -> Flat:
        own = self.fit.lesions
        return own.voxels[own.probability > self.record["Settings"]["lesion_threshold"]]

    @cached_property
    def mask(self) -> Bool[np.ndarray, "x y z"]:
        return painted(self.mask_voxels, self.grid.shape)

    @cached_property
    def probability(self) -> Float[np.ndarray, "x y z"]:
        return painted(self.fit.lesions.voxels, self.grid.shape, self.fit.lesions.probability)

    @cached_property
    def real(self) -> Float[np.ndarray, "x y z"] | None:
        return self.fit.lesions.real_image(self.grid.shape)

    @cached_property
    def t1(self) -> T1Images | None:
        """None without a native T1w, or if that image was deleted."""
        if not has_native_t1(self.record) or not self.scan.has(native := corrected_suffix("T1w", "T1w")):
            return None
        return T1Images(
            *(np.asarray(self.image(name).dataobj) for name in (native, ENHANCEMENT) if self.scan.has(name))
        )

    @cached_property
    def _stored_labels(self) -> Nifti1Image:
        return self.image(LABELS)

    @property
    def grid(self) -> Grid:
        return stored_grid(self._stored_labels)

    @cached_property
    def structures(self) -> Int[np.ndarray, "x y z"]:
        """The labels as if there were no lesions. One that a user painted over takes that of its nearest neighbour."""
        labels = np.array(self._stored_labels.dataobj)
        labels = labels if labels.dtype.kind in "iu" else np.rint(labels).astype(np.int16)
        own = self.fit.lesions
        hidden = (labels.flat[own.voxels] == LESION) | self.mask.flat[own.voxels]
        labels.flat[own.voxels[hidden]] = own.labels[hidden]
        if (unknown := labels == LESION).any():
            from scipy.ndimage import binary_dilation

            lost, rim = np.argwhere(unknown), np.argwhere(binary_dilation(unknown) & ~unknown)
            labels[*lost.T] = labels[*rim[KDTree(rim * self.grid.spacing).query(lost * self.grid.spacing)[1]].T]
        return labels

    def labels_with(self, mask: Bool[np.ndarray, "x y z"]) -> Nifti1Image:
        labels = self.structures.copy(order="K")
        labels[mask] = LESION
        return self.on_grid(labels)

    def on_grid(self, voxels: np.ndarray) -> Nifti1Image:
        return image_like(self._stored_labels, voxels)

    @cached_property
    def flair_grid(self) -> Grid | None:
        """That of the mask on the FLAIR's grid, if the scan has one."""
        return read_grid(self.scan.path(FLAIR_MASK)) if self.scan.has(FLAIR_MASK) else None

    def to_voxels_of(self, contrast: str, grid: Grid) -> Float[np.ndarray, "4 4"]:
        """From the reference's voxel indices to those of a grid in that contrast's space."""
        motion = np.eye(4) if contrast == self.record["Reference"] else self.scan.transform(contrast)
        return np.linalg.inv(grid.affine) @ motion @ self.grid.affine

    def mask_on(self, contrast: str, grid: Grid) -> Bool[np.ndarray, "i j k"]:
        threshold = self.record["Settings"]["lesion_threshold"]
        return threshold_on_grid(self.probability, self.to_voxels_of(contrast, grid), grid.shape, threshold)

    @cached_property
    def lesions(self) -> list[Voxels]:
        """For each row of the table of lesions."""
        return lesion_voxels(self.mask)

    @cached_property
    def candidates(self) -> list[Voxels]:
        """The network's, outside the mask."""
        return [] if self.real is None else candidate_voxels(self.mask, self.real)

    @cached_property
    def possible(self) -> list[Voxels]:
        """For each row of the table of possible lesions."""
        if self.real is None:
            return []
        chances = [row["lesion_probability"] for row in self.table("lesions.tsv")[1]]
        possible = possible_voxels(self.candidates, self.real, self.grid.affine, chances)
        # Any further rows are candidates that enhance. To know them by their centres needs no other image.
        return possible + at_centres(self.candidates, self.rows[len(chances) + len(possible) :], self.grid.affine)

    @cached_property
    def rows(self) -> list[dict[str, Any]]:
        """Those of the table of lesions, and then those of the possible ones."""
        return [row for name in ("lesions.tsv", POSSIBLE_LESIONS) if self.scan.has(name) for row in self.table(name)[1]]

    def painted_rows(self, values: Sequence[int] | None = None) -> Int[np.ndarray, "x y z"]:
        """At each voxel, the value for its one of `rows`, which by default is its place from 1."""
        image = np.zeros(self.grid.shape, np.int32)
        for voxels, value in zip([*self.lesions, *self.possible], values or count(1), strict=False):
            image[*voxels.T] = value
        return image

    def content(self, ending: str) -> bytes:
        path = self.scan.path(ending)
        if is_corrected(self.scan):
            with reading(self.scan.path(ARCHIVE)) as archived, zipfile.ZipFile(archived) as archive:
                if path.name in archive.namelist():
                    return archive.read(path.name)
        with reading(path):
            return path.read_bytes()

    def image(self, ending: str) -> Nifti1Image:
        content = self.content(ending)
        with reading(self.scan.path(ending)):
            image = Nifti1Image.from_bytes(igzip.decompress(content))
            return Nifti1Image(np.asanyarray(image.dataobj), image.affine, image.header)

    def table(self, ending: str) -> tuple[list[str], list[dict[str, Any]]]:
        content = self.content(ending)
        with reading(self.scan.path(ending)) as path:
            return typed_rows(path, content=content)

    def correctable_files(self) -> dict[str, bytes]:
        """The content of each file that corrections can change, by the ending of its name."""
        tables = ("volumes.tsv", "lesions.tsv", POSSIBLE_LESIONS)
        images = (BRAIN_MASK, STANDARD_MASK, f"desc-filled_{self.record['Reference']}.nii.gz")
        endings = [*tables, *images, TEMPLATE_LESIONS, *self.region_files()]
        masks = {LABELS: self.labels_with(self.mask), MASK: self.on_grid(self.mask.view(np.uint8))}
        if self.flair_grid:
            masks[FLAIR_MASK] = as_nifti(self.mask_on("FLAIR", self.flair_grid).view(np.uint8), self.flair_grid.affine)
        contents = {ending: image_bytes(image) for ending, image in masks.items()}
        return contents | {ending: self.content(ending) for ending in endings if self.scan.has(ending)}

    def region_files(self) -> Iterator[str]:
        for ending in (name.removeprefix(f"{self.scan.name}_") for name in self.record.get("Outputs", ())):
            if ending.startswith("seg-") and ending.endswith(("_volumes.tsv", "_dseg.nii.gz")):
                yield ending
