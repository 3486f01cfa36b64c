"""Lesion masks for the shape model: finding them, placing them in the atlas, and drawing examples from them."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int
from nibabel.affines import apply_affine

from bids_msseg.derivatives.manual import LESION_MASK, Manual, find_manual
from bids_msseg.derivatives.saved import UNUSABLE
from bids_msseg.errors import InputError
from bids_msseg.images.grid import Grid
from bids_msseg.images.loading import load_volume
from bids_msseg.images.resampling import resample
from bids_msseg.images.volume import Volume
from bids_msseg.registration.transforms import shift, turn
from bids_msseg.segmentation.trained import Trained
from bids_msseg.training.binary_masks import binary
from bids_msseg.training.bound import SITE_REACH, SITE_STEP, SITES, Batch, Crops
from bids_msseg.training.placement import atlas_grid, check_in_head

# With these, the paper's 212 masks become its 1484.
ROTATIONS = ((0, 0, 0), (10, 0, 0), (-10, 0, 0), (0, 10, 0), (0, -10, 0), (0, 0, 10), (0, 0, -10))


class TrainingMask(NamedTuple):
    """The box around one scan's lesions, with its grid in atlas mm."""

    path: Path
    lesions: Bool[np.ndarray, "x y z"]
    grid: Grid

    @property
    def person(self) -> str:
        named = re.match(r"sub-[A-Za-z0-9]+", self.path.name)
        return named[0] if named else self.path.name


def read_masks(folder: Path, derivatives: Path | None, trained: Trained) -> list[TrainingMask]:
    """Loose masks in MNI space, or with `derivatives`, a dataset of masks in the space of those scans."""
    found = _in_mni_space(folder) if derivatives is None else _in_own_space(folder, derivatives)
    masks = []
    for path, volume, grid in found:
        mask = _boxed(path, binary(volume), grid)
        check_in_head(mask.lesions, mask.grid, trained, path)
        masks.append(mask)
    return masks


def split(
    masks: Sequence[TrainingMask], fraction: float, random: np.random.Generator
) -> tuple[list[TrainingMask], list[TrainingMask]]:
    """The masks to train on and those held out. A person's masks stay together."""
    people = sorted({mask.person for mask in masks})
    if len(people) < 2:
        raise InputError(
            f"All the masks are of {people[0]}. Give masks of at least two people, so one can be held out."
        )
    held_out = set(random.permutation(people)[: np.clip(round(fraction * len(people)), 1, len(people) - 1)])
    return [mask for mask in masks if mask.person not in held_out], [mask for mask in masks if mask.person in held_out]


def whole(mask: TrainingMask, vae_grid: Grid) -> Batch:
    return Batch(_rasterise(mask, ROTATIONS[0], vae_grid)[None])  # type: ignore[arg-type]


def draw_batch(
    masks: Sequence[TrainingMask],
    examples: Int[np.ndarray, " batch"],
    vae_grid: Grid,
    crop: int | None,
    random: np.random.Generator,
) -> Batch:
    """Examples number the rotations of each mask in turn. Crops lie anywhere, so that they keep the lesions' rarity."""
    pairs = zip(*np.divmod(examples, len(ROTATIONS)), strict=True)
    turned = np.stack([_rasterise(masks[i], ROTATIONS[j], vae_grid) for i, j in pairs])
    if crop is None:
        return Batch(turned)  # type: ignore[arg-type]
    side = (crop - SITE_REACH) // SITE_STEP
    origins = random.integers(np.subtract(SITES, side), size=(len(examples), 3), dtype=np.int32, endpoint=True)
    windows = [map(slice, SITE_STEP * origin, SITE_STEP * (origin + side) + SITE_REACH) for origin in origins]
    cubes = np.stack([mask[*window] for mask, window in zip(turned, windows, strict=True)])
    return Batch(turned, Crops(cubes, origins))  # type: ignore[arg-type]


def _rasterise(mask: TrainingMask, degrees: tuple[int, int, int], vae_grid: Grid) -> Bool[np.ndarray, "x y z"]:
    centre = apply_affine(vae_grid.affine, (np.array(vae_grid.shape) - 1) / 2)
    return resample(mask.lesions, mask.grid.moved(shift(centre) @ turn(degrees) @ shift(-centre)), vae_grid) >= 0.5


def _boxed(path: Path, lesions: Bool[np.ndarray, "x y z"], grid: Grid) -> TrainingMask:
    voxels = np.argwhere(lesions) if lesions.any() else np.zeros((1, 3), int)
    low, high = voxels.min(axis=0), voxels.max(axis=0) + 1
    box = np.pad(lesions[*map(slice, low, high)], 1)
    return TrainingMask(path, box, Grid(box.shape, grid.affine @ shift(low - 1)))


def _in_mni_space(folder: Path) -> Iterator[tuple[Path, Volume, Grid]]:
    paths = sorted(path for pattern in ("[!.]*.nii", "[!.]*.nii.gz") for path in folder.glob(pattern))
    if not paths:
        raise InputError(
            f"There is no NIfTI file directly in {folder}. Give a folder of masks in MNI space, "
            "or a dataset of masks in their scans' own space together with --derivatives."
        )
    for path in paths:
        volume = load_volume(path, mask=True)
        yield path, volume, volume.grid


def _in_own_space(folder: Path, derivatives: Path) -> Iterator[tuple[Path, Volume, Grid]]:
    paths = find_manual(derivatives, folder, LESION_MASK)
    if not paths:
        raise InputError(f"{folder} has no lesion masks. Name them sub-X/[ses-Y/]anat/<scan>_{LESION_MASK}.nii.gz.")
    for scan, path in paths.items():
        if scan.quality()["Status"] in UNUSABLE:
            raise InputError(
                f"{path} cannot be aligned, as {derivatives} has no sound result for {scan.name}. "
                "Run the participant level on that scan, or leave its mask out."
            )
        manual = Manual.load(scan, path)
        yield path, manual.volume, atlas_grid(manual)
