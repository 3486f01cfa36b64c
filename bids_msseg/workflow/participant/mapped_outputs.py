"""A scan's files that come through standard space. They need only its other files, and so no new fit."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Int
from nibabel import Nifti1Image

from bids_msseg.atlas.cache import atlas_folder
from bids_msseg.atlas.labels import LESION
from bids_msseg.atlas.parcels import PARCELS, SPACE
from bids_msseg.atlas.standard import TEMPLATE_GRID, Standard, load_standard
from bids_msseg.dataset.regions import read_regions
from bids_msseg.dataset.sidecars import read_json_object
from bids_msseg.derivatives import region_tables as tables
from bids_msseg.derivatives.formats import read_image, read_transform, write_displacements, write_image
from bids_msseg.derivatives.saved import corrected_suffix, read_fit, read_volumes
from bids_msseg.derivatives.staging import ScanFiles
from bids_msseg.derivatives.writing import table_text, write_table
from bids_msseg.files import atomic_write
from bids_msseg.images.grid import Grid
from bids_msseg.images.volume import as_nifti, stored_grid
from bids_msseg.registration.standard import Warp
from bids_msseg.saved_fit import SavedFit
from bids_msseg.segmentation.devices import computing, on_the_cpu
from bids_msseg.segmentation.parcellation import Parcellator
from bids_msseg.segmentation.standard_space import onto_template, over_scan, over_template
from bids_msseg.segmentation.trained import load_trained
from bids_msseg.settings import Settings
from bids_msseg.workflow.participant.mapping import Mapped


def parcellator_of(labels: Nifti1Image, fit: SavedFit, to_atlas: np.ndarray, settings: Settings) -> Parcellator:
    warp = Warp(load_trained(atlas_folder(settings.atlas_dir)).fine, fit.parameters.node_positions, to_atlas)
    return Parcellator(np.asarray(labels.dataobj), stored_grid(labels), warp)


def cortical_parcels(
    parcellator: Parcellator, standard: Standard, fit: SavedFit, volumes: Mapping[str, float]
) -> tuple[Int[np.ndarray, "x y z"], list[dict[str, Any]]]:
    """Their image, and the rows of their table."""
    parcels = parcellator.cortical_parcels(standard.parcels)
    troubled = parcellator.troubled_mm3(standard.parcels, fit.trouble)
    return parcels, tables.parcel_rows(parcels.T[parcels.T > 0], parcellator.grid.voxel_mm3, volumes, troubled)


def write_mapped(files: ScanFiles, record: Mapping[str, Any], mapped: Mapped, settings: Settings) -> None:
    assert mapped.standard is not None
    image, standard = read_image(files / "dseg.nii.gz"), load_standard(mapped.standard)
    labels, grid = np.asarray(image.dataobj), Grid(image.shape, image.affine)
    fit = read_fit(files / "fit.npz")
    to_atlas = read_transform(files / f"from-atlas_to-{record['Reference']}_mode-image_xfm.txt")

    def write(name: str, regions: np.ndarray, description: str, columns: Mapping[str, Any] | None = None) -> None:
        sidecar = {"Description": description, "Sources": record["Sources"], **(columns or {})}
        write_image(files / f"seg-{name}_dseg.nii.gz", as_nifti(regions, grid.affine), sidecar)

    with computing(on_the_cpu(settings)):
        parcellator = parcellator_of(image, fit, to_atlas, settings)
        parcels, rows = cortical_parcels(parcellator, standard, fit, read_volumes(files / "volumes.tsv"))
        write(PARCELS, parcels, f"The Desikan-Killiany parcels of the cortex. {tables.NOT_THICKNESS}")
        write_table(files / f"seg-{PARCELS}_volumes.tsv", rows, tables.PARCEL_COLUMNS)
        for name, path in mapped.regions.items():
            given = read_regions(path)
            found = parcellator.regions(given.labels, given.grid)
            write(
                name, found, f"The regions of {path.name}. Their names are in seg-{name}_dseg.tsv.", tables.NAME_COLUMNS
            )
            inside = found.T > 0
            rows = tables.region_rows(found.T[inside], labels.T[inside], given.names, grid.voxel_mm3, settings.lesions)
            write_table(files / f"seg-{name}_volumes.tsv", rows, tables.REGION_COLUMNS)
            # Without a table of its own, BIDS tools would look the numbers up in the dataset's.
            names = [{"index": index, "name": region} for index, region in given.names.items()]
            atomic_write(files / f"seg-{name}_dseg.tsv", table_text(names, list(tables.NAME_COLUMNS)))
        if mapped.output_space:
            _write_in_space(files, record, parcellator.warp, image)


def _write_in_space(files: ScanFiles, record: Mapping[str, Any], warp: Warp, labels: Nifti1Image) -> None:
    reference, grid, sources = record["Reference"], Grid(labels.shape, labels.affine), {"Sources": record["Sources"]}
    forward, backward = over_template(warp), over_scan(warp, grid)
    for moving, fixed, field in ((reference, SPACE, forward), (SPACE, reference, backward)):
        sidecar = {"Description": f"The ITK displacement field that resamples an image of {moving} onto {fixed}"}
        path = files / f"from-{moving}_to-{fixed}_mode-image_xfm.nii.gz"
        write_displacements(path, field.offsets, field.lattice.affine, sidecar | sources)

    def write(name: str, voxels: np.ndarray, sidecar: Mapping[str, Any]) -> None:
        write_image(files / f"space-{SPACE}_{name}.nii.gz", as_nifti(voxels, TEMPLATE_GRID.affine, "mni"), sidecar)

    corrected = files / corrected_suffix(reference, reference)
    intensities = onto_template(np.asarray(read_image(corrected).dataobj), grid, forward, nearest=False)
    sidecar = read_json_object(corrected.with_name(corrected.name.replace(".nii.gz", ".json")))
    write(f"desc-preproc_{reference}", intensities, sidecar)
    if record["Settings"]["lesions"]:
        mask = onto_template(np.asarray(labels.dataobj) == LESION, grid, forward, nearest=True)
        write("label-L_mask", mask.astype(np.uint8), {"Type": "Lesion"} | sources)
