"""Turning a segmentation into a scan's files, and redoing those that depend on the lesions but not on the fit."""

from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Int
from nibabel import Nifti1Image
from nibabel.affines import apply_affine

from bids_msseg.atlas.labels import LESION, WHITE_MATTER, label_table, labels_of
from bids_msseg.dataset.scan import Scan
from bids_msseg.dataset.sidecars import read_json_object
from bids_msseg.derivatives.automatic import TEMPLATE_LESIONS
from bids_msseg.derivatives.formats import read_transform, write_arrays, write_image, write_transform
from bids_msseg.derivatives.frequency import template_lesions, template_voxels
from bids_msseg.derivatives.measures import UNRELIABLE
from bids_msseg.derivatives.saved import INTRACRANIAL, POSSIBLE_LESIONS, SavedScan, corrected_suffix, has_native_t1
from bids_msseg.derivatives.scan_tables import VOLUME_COLUMNS, lesion_rows, volume_rows
from bids_msseg.derivatives.staging import ScanFiles
from bids_msseg.derivatives.writing import FORMAT_VERSION, write_json, write_table
from bids_msseg.files import atomic_write
from bids_msseg.images.grid import Grid
from bids_msseg.images.loading import load_volume, read_grid
from bids_msseg.images.volume import Volume, as_nifti, image_like, stored_grid
from bids_msseg.lesions.description import LESION_COLUMNS, POSSIBLE_COLUMNS
from bids_msseg.lesions.filling import fill_lesions
from bids_msseg.lesions.kinds import T1Images
from bids_msseg.lesions.regridding import threshold_on_grid
from bids_msseg.result import Quality, SegmentedScan
from bids_msseg.saved_fit import LesionVoxels, SavedFit
from bids_msseg.settings import Settings
from bids_msseg.threads import together
from bids_msseg.workflow.participant.post_contrast_outputs import write_post_contrast


class OutputWriter:
    """Writes one scan's files, all but `_dseg.json`, whose content `record` is."""

    def __init__(self, files: ScanFiles, scan: Scan, record: Mapping[str, Any], settings: Settings) -> None:
        self.files, self.scan, self.record, self.settings = files, scan, record, settings
        self.reference = record["Reference"]
        self.threshold = record["Settings"]["lesion_threshold"]
        self.source_of = dict(zip(record["Contrasts"], record["Sources"], strict=False))

    def write(self, result: SegmentedScan, then: Callable[[], None]) -> None:
        """`then` is called once the labels, the fit and the corrected images are there, beside the lesions' files."""
        write_json(self.files / "qc.json", _quality_record(result.quality))
        for moving, matrix in result.transforms.items():
            write_transform(self.files / self._transform_name(moving), matrix)
        tasks: list[Callable[[], None]] = []
        if (probability := result.lesion_probability) is not None:
            candidates, native = SavedFit.from_arrays(result.fit).lesions, result.corrected.get("T1w")
            tasks.append(partial(self._write_lesion_tables, result.labels, probability, candidates, native))
            tasks.append(partial(self._write_lesion_images, result.labels, probability, candidates))
            tasks.append(
                partial(self._write_image, "label-L_probseg", probability, Description="Probability of lesion")
            )
        if result.probabilities is not None:
            names = [label_table()[number].name for number in result.volumes]
            tasks.append(partial(self._write_image, "desc-structures_probseg", result.probabilities, LabelMap=names))
        stripped = result.quality.skull_stripped

        def write_anatomy() -> None:
            together(
                *(partial(self._write_corrected, name, own, stripped[name]) for name, own in result.corrected.items()),
                partial(self._write_labels, result.labels, result.volumes, result.intracranial_volume),
                partial(write_arrays, self.files / "fit.npz", result.fit),
            )
            then()

        # The longest tasks come first.
        brain_mask = partial(self._write_image, "desc-brain_mask", result.brain_mask, Type="Brain")
        together(*tasks[:1], write_anatomy, *tasks[1:], brain_mask)

    def rewrite_lesions(self, earlier: SavedScan) -> None:
        """Write what a new fit would, from the earlier one."""
        lesions, old, volumes = earlier.fit().lesions, earlier.image("dseg.nii.gz"), earlier.volumes()
        numbers = np.array(old.dataobj)
        numbers.flat[lesions.voxels] = np.where(lesions.probability > self.threshold, LESION, lesions.labels)
        labels, intracranial = image_like(old, numbers), volumes.pop(INTRACRANIAL)
        number_of = {label.name: number for number, label in label_table().items()}
        self._write_labels(labels, {number_of[name]: volume for name, volume in volumes.items()}, intracranial)
        if self.record["Settings"]["lesions"]:
            probability = earlier.image("label-L_probseg.nii.gz")
            native = earlier.image(corrected_suffix("T1w", "T1w")) if "T1w" in self.scan.images else None
            self._write_lesion_tables(labels, probability, lesions, native)
            self._write_lesion_images(labels, probability, lesions)

    def _transform_name(self, moving: str) -> str:
        return f"from-{moving}_to-{self.reference}_mode-image_xfm.txt"

    def _write_image(self, name: str, image: Nifti1Image, **sidecar: Any) -> None:
        write_image(self.files / f"{name}.nii.gz", image, {"Sources": self.record["Sources"], **sidecar})

    def _write_corrected(self, contrast: str, image: Nifti1Image, stripped: bool) -> None:
        sidecar = {"Description": "Bias-corrected", "Sources": [self.source_of[contrast]], "SkullStripped": stripped}
        if contrast != self.reference:
            sidecar["SpatialReference"] = self.source_of[self.reference]
        write_image(self.files / corrected_suffix(contrast, self.reference), image, sidecar)

    def _write_labels(self, labels: Nifti1Image, volumes: Mapping[int, float], intracranial: float) -> None:
        write_image(self.files / "dseg.nii.gz", labels)
        damaged = read_json_object(self.files / "qc.json").get(UNRELIABLE, {})
        write_table(self.files / "volumes.tsv", volume_rows(labels, volumes, intracranial, damaged), VOLUME_COLUMNS)

    def _write_lesion_tables(
        self, labels: Nifti1Image, probability: Nifti1Image, candidates: LesionVoxels, native: Nifti1Image | None
    ) -> None:
        t1 = None
        if native is not None:
            enhancement = write_post_contrast(self.files, self.scan, self.record, native, labels, self.settings)
            t1 = T1Images(np.asarray(native.dataobj), enhancement) if has_native_t1(self.record) else None
        rows, possible = lesion_rows(labels, probability, candidates, t1)
        write_table(self.files / "lesions.tsv", rows, LESION_COLUMNS)
        write_table(self.files / POSSIBLE_LESIONS, possible, POSSIBLE_COLUMNS)

    def _write_lesion_images(self, labels: Nifti1Image, probability: Nifti1Image, candidates: LesionVoxels) -> None:
        numbers = np.asarray(labels.dataobj)
        self._write_image("label-L_mask", image_like(labels, (numbers == LESION).view(np.uint8)), Type="Lesion")
        mask = candidates.voxels[candidates.probability > self.threshold]
        to_atlas = read_transform(self.files / self._transform_name("atlas"))
        placed = template_voxels(mask, candidates, stored_grid(labels), to_atlas)
        atomic_write(self.files / TEMPLATE_LESIONS, template_lesions(placed))
        self._write_filled(labels, numbers)
        if "FLAIR" in self.scan.images and self.reference != "FLAIR":
            self._write_flair_mask(
                Volume(np.asarray(probability.dataobj), stored_grid(labels).affine, "lesion probability")
            )

    def _write_filled(self, grid: Nifti1Image, labels: Int[np.ndarray, "x y z"]) -> None:
        image = load_volume(self.scan.images[self.reference].path)
        white = np.isin(labels, labels_of(*WHITE_MATTER), kind="table")
        filled = fill_lesions(
            image.data, labels == LESION, white, image.grid.spacing, self.record["Settings"]["random_seed"]
        )
        self._write_image(
            f"desc-filled_{self.reference}",
            image_like(grid, filled),
            Description="The input image, not bias-corrected, with lesions redrawn as white matter",
            SkullStripped=read_json_object(self.files / "qc.json")["SkullStripped"][self.reference],
        )

    def _write_flair_mask(self, probability: Volume) -> None:
        flair = read_grid(self.scan.images["FLAIR"].path)
        to_flair = read_transform(self.files / self._transform_name("FLAIR"))
        to_flair_voxels = np.linalg.inv(flair.affine) @ to_flair @ probability.affine
        corners = Grid(flair.shape, np.eye(4)).corners()
        same_grid = flair.shape == probability.data.shape and np.allclose(flair.affine, probability.affine, atol=1e-3)
        # Equal headers do not make the reference's mask fit a FLAIR in which the head has moved.
        if same_grid and np.abs(apply_affine(to_flair_voxels, corners) - corners).max() <= 0.1:
            return
        mask = threshold_on_grid(probability.data, to_flair_voxels, flair.shape, self.threshold)
        image = as_nifti(mask.astype(np.uint8), flair.affine)
        self._write_image("space-FLAIR_label-L_mask", image, Type="Lesion", SpatialReference=self.source_of["FLAIR"])


def describe_grid(path: Path) -> dict[str, Any]:
    grid = read_grid(path)
    return {"Shape": grid.shape, "VoxelSize": grid.spacing.round(4), "Affine": grid.affine.round(4)}


def _quality_record(quality: Quality) -> dict[str, Any]:
    return {
        "FormatVersion": FORMAT_VERSION,
        "Status": quality.status,
        "Reasons": quality.reasons,
        "Measures": quality.measures,
        "SkullStripped": quality.skull_stripped,
        "IntracranialVolumeReliable": quality.intracranial_volume_reliable,
        UNRELIABLE: quality.unreliable_structures,
    }
