"""How often each voxel of standard space is lesion in a group."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from nibabel.affines import apply_affine

from bids_msseg.atlas.parcels import SPACE
from bids_msseg.derivatives.automatic import read_revision
from bids_msseg.derivatives.formats import write_image
from bids_msseg.derivatives.saved import SavedScan
from bids_msseg.images.grid import Grid
from bids_msseg.images.loading import read_grid
from bids_msseg.images.volume import as_nifti
from bids_msseg.longitudinal.revised import deformed_like
from bids_msseg.registration.standard import TEMPLATE_GRID, atlas_to_standard

# A voxel is carried over as parts of at most this width.
PART_MM = 0.6


class Frequency(NamedTuple):
    """From `mapped` of the group's `size` participants."""

    shares: Float[np.ndarray, "197 233 189"]
    mapped: int
    size: int


def lesion_voxels(scan: SavedScan) -> Int[np.ndarray, " voxel"]:
    """Flat indices of the template's voxels: the saved mask's, or else those that its lesion voxels fill by half."""
    if scan.has(mask := f"space-{SPACE}_label-L_mask.nii.gz"):
        return np.flatnonzero(scan.image(mask).dataobj)
    grid = read_grid(scan.path("dseg.nii.gz")).moved(scan.transform("atlas"))
    parts = np.ceil(grid.spacing / PART_MM).astype(int)
    offsets = ((np.indices(parts).reshape(3, -1).T + 0.5) / parts - 0.5) @ grid.affine[:3, :3].T
    points = atlas_to_standard(_in_atlas(scan, grid))[:, None] + offsets
    cells = np.rint(apply_affine(np.linalg.inv(TEMPLATE_GRID.affine), points.reshape(-1, 3))).astype(int)
    voxels, counts = np.unique(
        np.ravel_multi_index(tuple(cells.T), TEMPLATE_GRID.shape, mode="clip"), return_counts=True
    )
    return voxels[counts * grid.voxel_mm3 / len(offsets) >= 0.5]


def _in_atlas(scan: SavedScan, grid: Grid) -> Float[np.ndarray, "voxel 3"]:
    """The fit keeps the places of its own candidates. A voxel that a person added moves as the nearest of those."""
    lesions, revision = scan.fit().lesions, read_revision(scan)
    places = lesions.atlas_mm.reshape(-1, 3).astype(float)
    if revision is None:
        return places[lesions.probability > scan.provenance()["Settings"]["lesion_threshold"]]
    mask, known = (
        apply_affine(grid.affine, np.transpose(np.unravel_index(flat, grid.shape)))
        for flat in (revision.mask, lesions.voxels)
    )
    return deformed_like(mask, known, places)


def write_frequency_maps(folder: Path, groups: Mapping[str, Sequence[SavedScan]]) -> dict[str, Frequency]:
    """A map for each group whose scans still have their images."""
    frequencies: dict[str, Frequency] = {}
    taken = set()
    for group, scans in groups.items():
        if not (mapped := [scan for scan in scans if scan.has("fit.npz") and scan.has("dseg.nii.gz")]):
            continue
        counts = np.zeros(TEMPLATE_GRID.shape, np.float32)
        for scan in mapped:
            counts.reshape(-1)[lesion_voxels(scan)] += 1
        frequencies[group] = Frequency(counts / len(mapped), len(mapped), len(scans))
        label = re.sub("[^A-Za-z0-9]", "", group) or "group"
        while label.casefold() in taken:
            label += str(len(frequencies))
        taken.add(label.casefold())
        sidecar = {
            "Description": "The share of the group's participants with lesion here",
            "Group": group,
            "Participants": len(mapped),
        }
        image = as_nifti(frequencies[group].shares, TEMPLATE_GRID.affine, "mni")
        write_image(folder / f"space-{SPACE}_desc-{label}_label-L_probseg.nii.gz", image, sidecar)
    return frequencies
