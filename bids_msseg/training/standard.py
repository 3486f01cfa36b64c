"""Fit the atlas to the template of standard space: python -m bids_msseg.training.standard FILE

That makes atlas/standard_offsets.npz, which has to change only if the atlas's meshes or the template do.
"""

import sys

import numpy as np
from nibabel.affines import apply_affine

from bids_msseg.atlas.cache import atlas_folder
from bids_msseg.atlas.standard import TEMPLATE_GRID, load_standard
from bids_msseg.atlas.standard_cache import standard_file
from bids_msseg.images.volume import as_nifti
from bids_msseg.model.queries import values_at
from bids_msseg.registration.standard import OFFSET_MM, centres
from bids_msseg.segmentation.devices import computing
from bids_msseg.segmentation.pipeline import fit_scan
from bids_msseg.settings import Settings


def fit_offsets() -> dict[str, np.ndarray]:
    template, settings = load_standard(standard_file(atlas_folder(None))).template, Settings(lesions=False)
    with computing(settings):
        scan, fit = fit_scan({"T1w": as_nifti(template, TEMPLATE_GRID.affine)}, settings)
        mesh, lattice = scan.trained.fine, scan.trained.template.grid
        placed = values_at(mesh, mesh.nodes, np.asarray(fit.positions), centres(lattice).T)
    offsets = apply_affine(np.linalg.inv(scan.transforms["atlas"]), placed) - centres(lattice)
    steps = np.rint(offsets.T / OFFSET_MM).astype(np.int16).reshape(3, *lattice.shape)
    return {"offsets": steps, "affine": lattice.affine}


if __name__ == "__main__":
    np.savez_compressed(sys.argv[1], allow_pickle=False, **fit_offsets())
