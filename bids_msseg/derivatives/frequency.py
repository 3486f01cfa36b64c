"""How often each voxel of standard space is lesion in a group."""

import logging
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from nibabel.affines import apply_affine

from bids_msseg.atlas.parcels import SPACE
from bids_msseg.atlas.standard import TEMPLATE_GRID
from bids_msseg.derivatives.automatic import STANDARD_MASK, TEMPLATE_LESIONS, AutomaticResult, read_revision
from bids_msseg.derivatives.formats import array_bytes, write_image
from bids_msseg.derivatives.saved import DamagedFile, SavedScan, reading
from bids_msseg.images.grid import Grid
from bids_msseg.images.loading import read_grid
from bids_msseg.images.volume import as_nifti
from bids_msseg.longitudinal.revised import deformed_like
from bids_msseg.registration.standard import atlas_to_standard
from bids_msseg.saved_fit import LesionVoxels

logger = logging.getLogger(__name__)

# A voxel is carried over as parts of at most this width.
PART_MM = 0.6


class Frequency(NamedTuple):
    """From `mapped` of the group's `size` participants."""

    shares: Float[np.ndarray, "197 233 189"]
    mapped: int
    size: int


def template_voxels(
    mask: Int[np.ndarray, " voxel"], candidates: LesionVoxels, grid: Grid, to_atlas: Float[np.ndarray, "4 4"]
) -> Int[np.ndarray, " voxel"]:
    """The template's voxels that a scan's mask fills by half. Both are flat indices.

    The fit keeps the places of its own candidates. A voxel that a person added moves as the nearest of those.
    """
    grid, places = grid.moved(to_atlas), candidates.atlas_mm.reshape(-1, 3).astype(float)
    if (is_candidate := np.isin(candidates.voxels, mask)).sum() == len(mask):
        places = places[is_candidate]
    else:
        own, known = (
            apply_affine(grid.affine, np.transpose(np.unravel_index(flat, grid.shape)))
            for flat in (mask, candidates.voxels)
        )
        places = deformed_like(own, known, places)
    parts = np.ceil(grid.spacing / PART_MM).astype(int)
    offsets = ((np.indices(parts).reshape(3, -1).T + 0.5) / parts - 0.5) @ grid.affine[:3, :3].T
    points = atlas_to_standard(places)[:, None] + offsets
    cells = np.rint(apply_affine(np.linalg.inv(TEMPLATE_GRID.affine), points.reshape(-1, 3))).astype(int)
    voxels, counts = np.unique(
        np.ravel_multi_index(tuple(cells.T), TEMPLATE_GRID.shape, mode="clip"), return_counts=True
    )
    return voxels[counts * grid.voxel_mm3 / len(offsets) >= 0.5]


def template_lesions(voxels: Int[np.ndarray, " voxel"]) -> bytes:
    """The content of `TEMPLATE_LESIONS`. With it, the group level need not open thousands of fits."""
    return array_bytes({"voxels": voxels.astype(np.int32)})


def lesion_voxels(scan: SavedScan) -> Int[np.ndarray, " voxel"] | None:
    """Flat indices of the template's voxels: the saved mask's, or else `template_voxels`. None if no file tells."""
    if scan.has(STANDARD_MASK):
        return np.flatnonzero(scan.image(STANDARD_MASK).dataobj)
    if scan.has(TEMPLATE_LESIONS):
        with reading(scan.path(TEMPLATE_LESIONS)) as path, path.open("rb") as file, np.load(file) as stored:
            return stored["voxels"]
    if not scan.has("fit.npz") or not scan.has("dseg.nii.gz"):
        return None
    result, revision = AutomaticResult(scan), read_revision(scan)
    mask, grid = revision.mask if revision else result.mask_voxels, read_grid(scan.path("dseg.nii.gz"))
    return template_voxels(mask, result.fit.lesions, grid, scan.transform("atlas"))


def write_frequency_maps(folder: Path, groups: Mapping[str, Sequence[SavedScan]]) -> dict[str, Frequency]:
    """A map for each group in which the lesions of some scan can be placed."""
    frequencies: dict[str, Frequency] = {}
    taken = set()
    for group, scans in groups.items():
        counts, mapped = np.zeros(TEMPLATE_GRID.shape, np.float32), 0
        for scan in scans:
            try:
                voxels = lesion_voxels(scan)
            except DamagedFile as error:
                logger.warning("The map of lesions leaves out %s. %s", scan.name, error)
                continue
            if voxels is not None:
                counts.reshape(-1)[voxels] += 1
                mapped += 1
        if not mapped:
            continue
        frequencies[group] = Frequency(counts / mapped, mapped, len(scans))
        label = re.sub("[^A-Za-z0-9]", "", group) or "group"
        while label.casefold() in taken:
            label += str(len(frequencies))
        taken.add(label.casefold())
        sidecar = {
            "Description": "The share of the group's participants with lesion here",
            "Group": group,
            "Participants": mapped,
        }
        image = as_nifti(frequencies[group].shares, TEMPLATE_GRID.affine, "mni")
        write_image(folder / f"space-{SPACE}_desc-{label}_label-L_probseg.nii.gz", image, sidecar)
    return frequencies
