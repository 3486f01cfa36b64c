"""A scan's files that come through standard space. They need only its other files, and so no new fit."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from nibabel import Nifti1Image
from nibabel.affines import apply_affine

from bids_msseg.atlas.cache import atlas_folder
from bids_msseg.atlas.labels import LESION
from bids_msseg.atlas.parcels import HEMISPHERES, PARCELS, SPACE
from bids_msseg.atlas.standard import load_standard
from bids_msseg.dataset.regions import read_regions
from bids_msseg.dataset.sidecars import read_json_object
from bids_msseg.derivatives import region_tables as tables
from bids_msseg.derivatives.formats import read_image, read_transform, write_displacements, write_image
from bids_msseg.derivatives.saved import corrected_suffix, read_volumes
from bids_msseg.derivatives.staging import ScanFiles
from bids_msseg.derivatives.writing import write_table
from bids_msseg.images.grid import Grid
from bids_msseg.images.resampling import warp
from bids_msseg.images.volume import as_nifti
from bids_msseg.registration.standard import TEMPLATE_GRID, Warp, centres, lattice_over, look_up
from bids_msseg.reports.slices import is_intracranial
from bids_msseg.segmentation.pipeline import computing
from bids_msseg.segmentation.trained import load_trained
from bids_msseg.settings import Settings
from bids_msseg.workflow.participant.mapping import Mapped


def write_mapped(files: ScanFiles, record: Mapping[str, Any], mapped: Mapped, settings: Settings) -> None:
    assert mapped.standard is not None
    image, standard = read_image(files / "dseg.nii.gz"), load_standard(mapped.standard)
    labels, grid = np.asarray(image.dataobj), Grid(image.shape, image.affine)
    with (files / "fit.npz").open("rb") as file, np.load(file) as fit:
        positions = fit["node_positions"]
    to_atlas = read_transform(files / f"from-atlas_to-{record['Reference']}_mode-image_xfm.txt")

    def write(name: str, where: tuple, values: np.ndarray, description: str) -> None:
        painted = np.zeros(labels.shape, np.int16 if values.max(initial=0) < 2**15 else np.int32, order="F")
        painted[where] = values
        sidecar = {"Description": description, "Sources": record["Sources"]}
        write_image(files / f"seg-{name}_dseg.nii.gz", as_nifti(painted, grid.affine), sidecar)

    with computing(settings):
        mapping = Warp(load_trained(atlas_folder(settings.atlas_dir)).fine, positions, to_atlas)
        left, right = HEMISPHERES
        where = np.nonzero((labels == left.cortex) | (labels == right.cortex))
        # The midline cannot take a voxel to the other hemisphere, since the template's parcels are symmetric.
        voxels = apply_affine(
            np.linalg.inv(TEMPLATE_GRID.affine), mapping.to_standard(apply_affine(grid.affine, np.transpose(where)))
        )
        nearest = np.rint(voxels).astype(int).clip(0, np.array(TEMPLATE_GRID.shape) - 1)
        parcels = standard.parcels[tuple(nearest.T)] + np.where(labels[where] == left.cortex, left.first, right.first)
        write(PARCELS, where, parcels, f"The Desikan-Killiany parcels of the cortex. {tables.NOT_THICKNESS}")
        rows = tables.parcel_rows(parcels, grid.voxel_mm3, read_volumes(files / "volumes.tsv"))
        write_table(files / f"seg-{PARCELS}_volumes.tsv", rows, tables.PARCEL_COLUMNS)
        if mapped.regions:
            where = np.nonzero(is_intracranial(labels))
            places = mapping.to_standard(apply_affine(grid.affine, np.transpose(where)))
        for name, path in mapped.regions.items():
            regions = read_regions(path)
            found = look_up(regions.labels, regions.grid, places)
            write(name, where, found, f"The regions of {path.name}. Their names are in seg-{name}_volumes.tsv.")
            rows = tables.region_rows(found, labels[where], regions.names, grid.voxel_mm3, settings.lesions)
            write_table(files / f"seg-{name}_volumes.tsv", rows, tables.REGION_COLUMNS)
        if mapped.output_space:
            _write_in_space(files, record, mapping, image)


def _write_in_space(files: ScanFiles, record: Mapping[str, Any], mapping: Warp, labels: Nifti1Image) -> None:
    """The images go through the very transform that is written, so that other tools reproduce them."""
    reference, grid, sources = record["Reference"], Grid(labels.shape, labels.affine), {"Sources": record["Sources"]}
    own, lattice = lattice_over(grid), lattice_over(TEMPLATE_GRID)
    places = mapping.from_standard()
    for moving, fixed, nodes, ends in (
        (reference, SPACE, lattice, places),
        (SPACE, reference, own, mapping.to_standard(centres(own))),
    ):
        sidecar = {"Description": f"The ITK displacement field that resamples an image of {moving} onto {fixed}"}
        path = files / f"from-{moving}_to-{fixed}_mode-image_xfm.nii.gz"
        write_displacements(path, (ends - centres(nodes)).reshape(*nodes.shape, 3), nodes.affine, sidecar | sources)

    def carried(data: np.ndarray, nearest: bool) -> np.ndarray:
        return warp(data, grid, places.reshape(*lattice.shape, 3), lattice, TEMPLATE_GRID, nearest=nearest)

    corrected = files / corrected_suffix(reference, reference)
    sidecar = read_json_object(corrected.with_name(corrected.name.replace(".nii.gz", ".json")))
    image = as_nifti(carried(np.asarray(read_image(corrected).dataobj), False), TEMPLATE_GRID.affine, "mni")
    write_image(files / f"space-{SPACE}_desc-preproc_{reference}.nii.gz", image, sidecar)
    if record["Settings"]["lesions"]:
        mask = as_nifti(
            carried(np.asarray(labels.dataobj) == LESION, True).astype(np.uint8), TEMPLATE_GRID.affine, "mni"
        )
        write_image(files / f"space-{SPACE}_label-L_mask.nii.gz", mask, {"Type": "Lesion"} | sources)
