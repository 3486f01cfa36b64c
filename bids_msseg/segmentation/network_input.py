"""A fitted scan as the input of the U-Nets, on a grid of its own, and their answer back at the scan's voxels."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from nibabel.affines import apply_affine, from_matvec
from scipy import ndimage

from bids_msseg.atlas.labels import label_table, labels_of
from bids_msseg.images.grid import Grid
from bids_msseg.images.resampling import is_aligned, resample
from bids_msseg.lesions.network_input import INPUT_CONTRASTS, PRIOR_CHANNELS, NetworkInput
from bids_msseg.lesions.tiles import Rows, in_box
from bids_msseg.model.fit import Fit
from bids_msseg.model.queries import values_at, values_where
from bids_msseg.registration.standard import atlas_to_standard, standard_to_atlas
from bids_msseg.segmentation.labelling import Labelling
from bids_msseg.segmentation.preparation import Prepared
from bids_msseg.segmentation.voxels import Voxels

CHANNEL_STRUCTURES = {
    "white": ("Cerebral-White-Matter", "Cerebellum-White-Matter", "Brain-Stem", "VentralDC", "WM-hypointensities"),
    "cortex": ("Cerebral-Cortex", "Cerebellum-Cortex", "Hippocampus", "Amygdala"),
    "nuclei": ("Thalamus", "Caudate", "Putamen", "Pallidum", "Accumbens-area"),
    "ventricle": ("Lateral-Ventricle", "Inf-Lat-Vent", "3rd-Ventricle", "4th-Ventricle", "choroid-plexus"),
}
# The scan's images that can serve as each of the network's contrasts.
SOURCES = {"T1w": ("T1w", "UNIT1"), "FLAIR": ("FLAIR",), "T2w": ("T2w",)}
# Voxels that are wider than this within a slice are divided.
WIDEST_MM = 1.4
PLACE_MM = 60.0


def in_cranium(labelling: Labelling) -> Bool[np.ndarray, " voxel"]:
    inside = [label.number for label in label_table().values() if label.intracranial]
    return np.isin(labelling.labels, inside, kind="table") | (labelling.parenchyma_prior > 0.5)


def input_grid(voxels: Voxels, chosen: Bool[np.ndarray, " voxel"]) -> Grid:
    """The working grid around the chosen voxels, with its thickest axis first, or else the axial slices."""
    indices, spacing = voxels.indices.compress(chosen, axis=1), voxels.grid.spacing
    low, high = indices.min(axis=1), indices.max(axis=1) + 1
    thickest = int(np.argmax(spacing * [1, 1, 1.25]))
    order = [thickest, *(axis for axis in range(3) if axis != thickest)]
    parts = np.where((np.arange(3) == thickest) | (spacing <= WIDEST_MM), 1, np.ceil(spacing / WIDEST_MM)).astype(int)
    to_working = from_matvec(np.diag(1 / parts)[:, order], low + (1 / parts - 1) / 2)
    return Grid(tuple(int(size) for size in ((high - low) * parts)[order]), voxels.grid.affine @ to_working)


def sources_of(contrasts: Sequence[str]) -> list[str | None]:
    """The scan's image that serves as each of the network's contrasts."""
    return [next((name for name in SOURCES[contrast] if name in contrasts), None) for contrast in INPUT_CONTRASTS]


def from_input_grid(image: Float[np.ndarray, "slice x y"], grid: Grid, voxels: Voxels) -> Float[np.ndarray, " voxel"]:
    """Where voxels were divided for the network, their parts are averaged again."""
    parts = np.rint(1 / np.linalg.norm(grid.voxels_in(voxels.grid)[:3, :3], axis=0)).astype(int)
    if parts.max() > 1:
        image = ndimage.uniform_filter(image, parts - 1 + parts % 2)
    return resample(image, grid, voxels.grid)[voxels.mask]


def _numbers(voxels: Voxels, grid: Grid, mask: Bool[np.ndarray, "x y z"]) -> Rows:
    """On a grid that shares its voxels with the working grid: the mask's voxels, numbered from 1, and 0 elsewhere."""
    numbers = np.zeros(mask.shape, np.int32)
    numbers[mask] = np.arange(1, 1 + np.count_nonzero(mask), dtype=np.int32)
    return resample(numbers, voxels.grid, grid).astype(np.intp)


def _listed(values: Float[np.ndarray, " voxel"], gaps: bool = False) -> Float[np.ndarray, "1 1 voxel+1"]:
    return np.concatenate([[0], values], dtype=np.float32)[None, None]


def placer(voxels: Voxels, grid: Grid, chosen: Bool[np.ndarray, " voxel"] | None = None) -> Callable[..., np.ndarray]:
    """A function that resamples values at the chosen voxels onto the grid. It takes the `gaps` of `resample`."""
    mask = voxels.mask if chosen is None else voxels.image(chosen)
    # Where the two grids share their voxels, one look-up serves every channel.
    numbers = _numbers(voxels, grid, mask) if is_aligned(voxels.grid, grid) else None

    def placed(values: Float[np.ndarray, " chosen"], gaps: bool = False) -> Float[np.ndarray, "slice x y"]:
        if numbers is not None:
            return in_box(_listed(values), numbers)
        image = np.zeros(mask.shape, np.float32)
        image[mask] = values
        return resample(image, voxels.grid, grid, gaps=gaps)

    return placed


class Cranium(NamedTuple):
    """The voxels that the networks look at, the grid around them, and a function that takes their values there.

    Its results have this `shape`. With `rows`, they are lists and not boxes: see `in_box`.
    """

    inside: Bool[np.ndarray, " voxel"]
    grid: Grid
    placed: Callable[..., np.ndarray]
    shape: tuple[int, ...]
    rows: Rows | None = None

    @classmethod
    def of(cls, voxels: Voxels, inside: Bool[np.ndarray, " voxel"], as_list: bool = False) -> "Cranium":
        """A list takes less than half the memory of the box. It can be had if the voxels need no resampling."""
        grid = input_grid(voxels, inside)
        if as_list and is_aligned(voxels.grid, grid):
            return cls(
                inside, grid, _listed, (1, 1, 1 + int(inside.sum())), _numbers(voxels, grid, voxels.image(inside))
            )
        return cls(inside, grid, placer(voxels, grid, inside), grid.shape)


def _stacked(
    place: Callable[..., np.ndarray], channels: Sequence[Float[np.ndarray, " chosen"]], shape: tuple[int, ...]
) -> Float[np.ndarray, "channel slice x y"]:
    """Unlike `np.stack`, this never holds the channels twice."""
    return np.fromiter(map(place, channels), np.dtype((np.float32, shape)), len(channels))


def network_input_of(
    scan: Prepared,
    fit: Fit,
    labelling: Labelling,
    cranium: Cranium,
    sampled: Float[np.ndarray, " voxel"] | None = None,
    sources: Sequence[str | None] = (),
) -> NetworkInput:
    """`sampled` is the paper's probability of lesion, or None if that is zero or still to come."""
    voxels, atlas, (inside, grid, placed, shape, _) = scan.voxels, scan.trained.atlas, cranium
    members = np.array(
        [np.isin(atlas.labels, labels_of(*CHANNEL_STRUCTURES[name])) for name in PRIOR_CHANNELS], np.float32
    )
    table = np.column_stack(
        [atlas.fine.probabilities @ members.T, atlas.fine.lesion_prior, atlas.fine.nodes / PLACE_MM]
    )
    *priors, lesion, x, y, z = values_where(scan.trained.fine, table, labelling.located, inside).T
    images, (gray, csf) = np.zeros((len(INPUT_CONTRASTS), *shape), np.float32), np.ones((2, len(INPUT_CONTRASTS)))
    means, layout = np.asarray(fit.intensities.gaussians.means), scan.problem.layout
    relative = np.exp(labelling.corrected.T.compress(inside, axis=1) - means[layout.white, :, None])
    levels = np.array([np.exp(means[layout.gray] - means[layout.white]), fit.intensities.csf])
    for channel, name in enumerate(sources or sources_of(voxels.contrasts)):
        if name:
            column = voxels.contrasts.index(name)
            images[channel] = placed(relative[column] * voxels.observed(name)[inside], gaps=True)
            gray[channel], csf[channel] = levels[:, column]

    anatomy = _stacked(placed, [*priors, 2 * np.sqrt(lesion), np.abs(x), y, z], shape)
    hint = np.zeros(shape, np.float32) if sampled is None else placed(sampled[inside])
    return NetworkInput(np.moveaxis(images, 0, -1), np.moveaxis(anatomy, 0, -1), hint, gray, csf, grid.spacing[0])


def mirror_and_places(
    scan: Prepared, fit: Fit, labelling: Labelling, network_input: NetworkInput, cranium: Cranium, beyond: bool = True
) -> tuple[Float[np.ndarray, "slice x y 3"], Float[np.ndarray, "slice x y 3"]]:
    """The images at the same anatomy in the other hemisphere, and each voxel's place in standard space.

    The atlas is not symmetric, but standard space is. So each node of the mesh is mirrored there, and brought back.
    Places `beyond` the cranium are needed only where the box is resampled, as in training.
    """
    voxels, mesh, grid = scan.voxels, scan.trained.fine, cranium.grid
    nodes = np.asarray(mesh.nodes)
    standard = atlas_to_standard(nodes)
    opposite = standard_to_atlas(standard * [-1, 1, 1])
    opposite += values_at(mesh, mesh.nodes, np.asarray(fit.positions) - nodes, opposite.T)
    table = np.column_stack([standard, apply_affine(np.linalg.inv(voxels.to_atlas @ grid.affine), opposite)])
    everywhere = beyond or not is_aligned(voxels.grid, grid)
    chosen, place = (None, placer(voxels, grid)) if everywhere else (cranium.inside, cranium.placed)
    placed = _stacked(place, list(values_where(mesh, table, labelling.located, chosen).T), cranium.shape)
    images = np.moveaxis(network_input.images, -1, 0).reshape(len(INPUT_CONTRASTS), -1)
    shown = np.flatnonzero(images.any(axis=0))
    # The nearest voxel keeps the noise and the sharpness of the scan's own side.
    indices = np.rint(placed[3:].reshape(3, -1).take(shown, axis=1)).astype(np.int32)
    within = ((indices >= 0) & (indices < np.array(grid.shape)[:, None])).all(axis=0)
    mirrored, opposite = np.zeros_like(images), np.ravel_multi_index(tuple(indices), grid.shape, mode="clip")
    opposite = opposite if cranium.rows is None else cranium.rows.take(opposite)
    for own, other in zip(images, mirrored, strict=True):
        other[shown] = own.take(opposite) * within
    return np.moveaxis(mirrored.reshape(-1, *cranium.shape), 0, -1), np.moveaxis(placed[:3], 0, -1)
