"""A scan's files that come through standard space. They need only its other files, and so no new fit."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from nibabel import Nifti1Image

from bids_msseg.atlas.cache import atlas_folder
from bids_msseg.atlas.labels import LESION
from bids_msseg.atlas.parcels import PARCELS, SPACE
from bids_msseg.atlas.standard import load_standard
from bids_msseg.dataset.regions import read_regions
from bids_msseg.dataset.sidecars import read_json_object
from bids_msseg.derivatives import region_tables as tables
from bids_msseg.derivatives.formats import read_image, read_transform, write_displacements, write_image
from bids_msseg.derivatives.saved import corrected_suffix, read_fit, read_volumes
from bids_msseg.derivatives.staging import ScanFiles
from bids_msseg.derivatives.writing import write_table
from bids_msseg.images.grid import Grid
from bids_msseg.images.volume import as_nifti
from bids_msseg.registration.standard import TEMPLATE_GRID, Warp
from bids_msseg.segmentation.parcellation import Parcellator
from bids_msseg.segmentation.pipeline import computing
from bids_msseg.segmentation.standard_space import onto_template, over_scan, over_template
from bids_msseg.segmentation.trained import load_trained
from bids_msseg.settings import Settings
from bids_msseg.workflow.participant.mapping import Mapped


def write_mapped(files: ScanFiles, record: Mapping[str, Any], mapped: Mapped, settings: Settings) -> None:
    assert mapped.standard is not None
    image, standard = read_image(files / "dseg.nii.gz"), load_standard(mapped.standard)
    labels, grid = np.asarray(image.dataobj), Grid(image.shape, image.affine)
    fit = read_fit(files / "fit.npz")
    to_atlas = read_transform(files / f"from-atlas_to-{record['Reference']}_mode-image_xfm.txt")

    def write(name: str, regions: np.ndarray, description: str) -> None:
        sidecar = {"Description": description, "Sources": record["Sources"]}
        write_image(files / f"seg-{name}_dseg.nii.gz", as_nifti(regions, grid.affine), sidecar)

    with computing(settings):
        warp = Warp(load_trained(atlas_folder(settings.atlas_dir)).fine, fit.parameters.node_positions, to_atlas)
        parcellator = Parcellator(labels, grid, warp)
        parcels = parcellator.cortical_parcels(standard.parcels)
        write(PARCELS, parcels, f"The Desikan-Killiany parcels of the cortex. {tables.NOT_THICKNESS}")
        troubled = parcellator.troubled_mm3(standard.parcels, fit.trouble)
        rows = tables.parcel_rows(parcels[parcels > 0], grid.voxel_mm3, read_volumes(files / "volumes.tsv"), troubled)
        write_table(files / f"seg-{PARCELS}_volumes.tsv", rows, tables.PARCEL_COLUMNS)
        for name, path in mapped.regions.items():
            given = read_regions(path)
            found = parcellator.regions(given.labels, given.grid)
            write(name, found, f"The regions of {path.name}. Their names are in seg-{name}_volumes.tsv.")
            inside = found > 0
            rows = tables.region_rows(found[inside], labels[inside], given.names, grid.voxel_mm3, settings.lesions)
            write_table(files / f"seg-{name}_volumes.tsv", rows, tables.REGION_COLUMNS)
        if mapped.output_space:
            _write_in_space(files, record, warp, image)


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
