"""The voxels to be labelled: all contrasts on one working grid, as log intensities (the paper's D).

The grid is the reference image's, capped near 1 mm and cropped to the head. `pose_problem` draws from it the subsets
that the fit reads.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from bids_msseg.atlas.classes import Classes
from bids_msseg.errors import InputError
from bids_msseg.images.blurring import shrink
from bids_msseg.images.grid import Grid, working_grid
from bids_msseg.images.intensities import fill_enclosed
from bids_msseg.images.resampling import resample, resample_sharp
from bids_msseg.images.volume import Volume
from bids_msseg.model.fit import FitSettings, Problem
from bids_msseg.model.likelihood import VoxelSample
from bids_msseg.model.queries import CHUNK, chunks
from bids_msseg.model.subsampling import even_ranks, subsample
from bids_msseg.segmentation.alignment import Transforms
from bids_msseg.segmentation.inputs import Contrast
from bids_msseg.segmentation.trained import Trained
from bids_msseg.settings import DRAWN_ON

SPARSE_POINTS = CHUNK
DENSE_POINTS = 4 * CHUNK
FEWEST_VOXELS = 1000
# No tissue is further from the median, in logs. Clipping there keeps every square and exponential within float32.
LOG_RANGE = (-7.0, 3.0)


@dataclass(frozen=True)
class Voxels:
    """`sample` lists the voxels of `mask` in C order. Its values are log intensities less `centres`."""

    contrasts: tuple[str, ...]
    grid: Grid
    to_atlas: Float[np.ndarray, "4 4"]
    mask: Bool[np.ndarray, "x y z"]
    indices: Int[np.ndarray, "3 voxel"]
    sample: VoxelSample
    centres: Float[np.ndarray, " contrast"]

    def image(self, values: Shaped[np.ndarray, " voxel"]) -> Shaped[np.ndarray, "x y z"]:
        image = np.zeros(self.mask.shape, values.dtype)
        image[self.mask] = values
        return image

    def observed(self, contrast: str) -> Bool[np.ndarray, " voxel"]:
        return np.asarray(self.sample.patterns) & (1 << self.contrasts.index(contrast)) > 0


def in_reference(grid: Grid, transform: Float[np.ndarray, "4 4"]) -> Grid:
    """A grid placed in the reference's mm, given the matrix from there to its own."""
    return grid.moved(np.linalg.inv(transform))


def mask_grid(mask: Volume, contrasts: Mapping[str, Contrast], transforms: Transforms) -> Grid:
    """A mask on a contrast's grid moves with that contrast. Any other is in the reference's mm."""
    for name in (name for name in DRAWN_ON if name in contrasts):
        if mask.grid.has_voxels_of(contrasts[name].stored_grid):
            return in_reference(mask.grid, transforms[name])
    return mask.grid


def gather_voxels(
    contrasts: Mapping[str, Contrast],
    transforms: Transforms,
    trained: Trained,
    left_out: tuple[np.ndarray, Grid] | None,
) -> Voxels:
    """The voxels of the head that any contrast shows. Those in `left_out` are kept, but count as unobserved."""
    reference = next(iter(contrasts.values()))
    atlas_grid = in_reference(trained.template.grid, transforms["atlas"])
    grids = [in_reference(contrast.grid, transforms[name]) for name, contrast in contrasts.items()]
    grid = working_grid(reference.native.grid, grids, atlas_grid)
    images = [
        resample_sharp(*shrink(contrast.data, own_grid, grid.spacing), grid)
        for contrast, own_grid in zip(contrasts.values(), grids, strict=True)
    ]
    shown = np.logical_or.reduce([image > 0 for image in images])
    for name, contrast in contrasts.items():
        if contrast.saturated is not None:
            shown |= (
                resample(contrast.saturated, in_reference(contrast.native.grid.canonical(), transforms[name]), grid)
                > 0.5
            )
    zone = resample(trained.template.head.astype(np.float32) + trained.near_cranium, atlas_grid, grid)
    # Zeros that the head encloses, such as clipped CSF, are labelled by the atlas alone so that no volume is lost.
    mask = fill_enclosed(shown) & (zone > 0.5)

    intensities = np.stack([image[mask] for image in images])
    if left_out is not None:
        intensities[:, resample(*left_out, grid)[mask] > 0.5] = 0
    values, patterns, centres = _log_intensities(intensities, zone[mask] > 1.5, contrasts)
    indices = np.array(np.nonzero(mask), np.int16)
    to_atlas = (transforms["atlas"] @ grid.affine).astype(np.float32)
    points = to_atlas[:3, :3] @ indices + to_atlas[:3, 3:]
    sample = VoxelSample(points, values, patterns, np.full(len(patterns), grid.voxel_mm3, np.float32))  # type: ignore[arg-type]
    return Voxels(tuple(contrasts), grid, transforms["atlas"], mask, indices, sample, centres)


def _log_intensities(
    intensities: Float[np.ndarray, "contrast voxel"], near_cranium: np.ndarray, contrasts: Mapping[str, Contrast]
) -> tuple[Float[np.ndarray, "contrast voxel"], Int[np.ndarray, " voxel"], Float[np.ndarray, " contrast"]]:
    """Logs relative to each contrast's median, which removes the intensity scale, with the patterns and those logs."""
    observed = intensities > 0
    medians = np.ones(len(contrasts), np.float32)
    for index, contrast in enumerate(contrasts.values()):
        in_brain = intensities[index, observed[index] & near_cranium]
        if len(in_brain) < FEWEST_VOXELS:
            raise InputError(
                f"{contrast.native.name} shows almost nothing of the brain once aligned. "
                "Check that it is a head scan and that its header is right, or leave this contrast out."
            )
        medians[index] = np.median(in_brain[::7])
    values = np.log(intensities / medians[:, None], where=observed, out=np.zeros_like(intensities)).clip(*LOG_RANGE)
    patterns = sum(row.astype(np.int32) << bit for bit, row in enumerate(observed))
    return values, np.asarray(patterns), np.log(medians)


def pose_problem(voxels: Voxels, trained: Trained, classes: Classes, covariance: str) -> Problem:
    ranks = even_ranks(voxels.indices)
    importance = resample(trained.importance, trained.template.grid, voxels.grid.moved(voxels.to_atlas))[voxels.mask]
    sparse = jax.device_put(subsample(voxels.sample, ranks, importance, SPARSE_POINTS))
    few = len(ranks) < 1.5 * SPARSE_POINTS
    dense = [sparse] if few else jax.device_put(_in_chunks(subsample(voxels.sample, ranks, importance, DENSE_POINTS)))
    atlas_to_head = np.linalg.inv(voxels.to_atlas[:3, :3]).astype(np.float32)
    return Problem(classes.layout, covariance == "diagonal", atlas_to_head, sparse, dense, FitSettings())


def _in_chunks(sample: VoxelSample) -> list[VoxelSample]:
    parts = (VoxelSample._make(field[..., chunk] for field in sample) for chunk in chunks(len(sample.volumes)))
    return [part for part in parts if part.volumes.any()]
