"""A labelled scan, fitted once and kept on disk as the lesion network sees it."""

import io
import json
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import ndimage

from bids_msseg.atlas.labels import label_table, labels_of
from bids_msseg.derivatives.writing import atomic_write, write_json
from bids_msseg.errors import InputError
from bids_msseg.images.grid import Grid
from bids_msseg.images.loading import load_volume
from bids_msseg.images.resampling import resample, resample_labels
from bids_msseg.lesions.view import ANATOMY, CONTRASTS, View
from bids_msseg.segmentation.labelling import label_voxels
from bids_msseg.segmentation.lesion_sampling import sample_lesions
from bids_msseg.segmentation.lesion_view import STRUCTURES, view_of
from bids_msseg.segmentation.pipeline import fit_scan
from bids_msseg.segmentation.voxels import mask_grid
from bids_msseg.settings import Settings
from bids_msseg.simulation.implants import Kind
from bids_msseg.training.placement import MOST_OUTSIDE, binary

PLACES = 2000


class Example(NamedTuple):
    """`truth` is the raters' share of each voxel, and `paper` the paper's answer. `grid` lies in their mask's mm."""

    view: View
    truth: Float[np.ndarray, "slice x y"]
    kinds: Int[np.ndarray, "slice x y"]
    paper: Float[np.ndarray, "slice x y"]
    grid: Grid
    places: dict[str, Int[np.ndarray, "place 3"]]


def save_example(images: Mapping[str, Path], mask_path: Path, settings: Settings, path: Path) -> None:
    """Write `path` and, last, its sidecar."""
    mask = load_volume(mask_path, mask=True)
    drawn = binary(mask).astype(np.float32)
    scan, fit = fit_scan(images, settings)
    labelling, voxels = label_voxels(scan, fit), scan.voxels
    sampled = sample_lesions(scan, fit, labelling, settings)
    (view, grid), placed = view_of(scan, fit, labelling, sampled), mask_grid(mask, scan.contrasts, scan.transforms)
    truth = resample(drawn, placed, grid) * view.images.any(axis=-1)
    if truth.sum() * grid.voxel_mm3 < (1 - 2 * MOST_OUTSIDE) * drawn.sum() * placed.voxel_mm3:
        raise InputError(f"Much of what {mask_path} marks falls outside the brain. Check that it is this scan's mask.")
    kinds = resample_labels(
        voxels.image(_kinds()[labelling.labels]), voxels.image(labelling.confidence), voxels.grid, grid
    )
    paper = resample(voxels.image(sampled), voxels.grid, grid)
    kinds[(truth > 0.3) | (view.sampled > 0.3)] = Kind.WHITE
    layers = np.concatenate(
        [view.images, view.anatomy, np.stack([view.sampled, truth, kinds, paper], axis=-1)], axis=-1
    )
    content = io.BytesIO()
    np.save(content, np.ascontiguousarray(layers, np.float16))
    atomic_write(path, content.getvalue())
    affine = mask.affine @ np.linalg.solve(placed.affine, grid.affine)
    about = {"Gray": view.gray, "Fluid": view.fluid, "Affine": affine, "Places": _places(view, truth, kinds)}
    write_json(path.with_suffix(".json"), about)


def load_example(path: Path) -> Example:
    """Its voxels stay on disk until they are read."""
    layers, about = np.load(path, mmap_mode="r"), json.loads(path.with_suffix(".json").read_bytes())
    images, anatomy, rest = np.split(np.asarray(layers), np.cumsum([len(CONTRASTS), len(ANATOMY)]), axis=-1)
    (sampled, truth, kinds, paper), grid = np.moveaxis(rest, -1, 0), Grid(layers.shape[:3], np.array(about["Affine"]))
    view = View(images, anatomy, sampled, np.array(about["Gray"]), np.array(about["Fluid"]), grid.spacing[0])
    return Example(view, truth, kinds, paper, grid, {name: np.array(each) for name, each in about["Places"].items()})


def _kinds() -> Int[np.ndarray, " label"]:
    kinds = np.zeros(max(label_table()) + 1, np.int16)
    kinds[[label.number for label in label_table().values() if label.intracranial]] = Kind.FLUID
    members = {Kind.WHITE: STRUCTURES["white"], Kind.CORTEX: (*STRUCTURES["cortex"], "choroid-plexus")}
    members |= {Kind.NUCLEUS: STRUCTURES["nuclei"], Kind.THALAMUS: ("Thalamus",), Kind.PALLIDUM: ("Pallidum",)}
    for kind, structures in members.items():
        kinds[labels_of(*structures)] = kind
    return kinds


def _places(view: View, truth: np.ndarray, kinds: np.ndarray) -> dict[str, Int[np.ndarray, "place 3"]]:
    """Voxels to centre patches on: in lesions, in what could be mistaken for one, and anywhere in the brain."""
    numbers, _ = ndimage.label(truth > 0.5, np.ones((3, 3, 3)))
    lesions = (numbers > 0) / np.bincount(numbers.ravel())[numbers] ** 0.6
    solid, clear = (kinds != Kind.OUTSIDE) & (kinds != Kind.FLUID), ~ndimage.maximum_filter(truth > 0.1, (1, 5, 5))
    flair = view.images[..., CONTRASTS.index("FLAIR")]
    bright = np.clip(flair - np.maximum(view.gray[CONTRASTS.index("FLAIR")], 1.15), 0, 0.3)
    weights = {
        "lesion": lesions,
        "mimic": clear * (bright * (view.anatomy[..., 0] + 0.15) + 0.3 * view.sampled),
        "deep": solid * (view.anatomy[..., ANATOMY.index("x")] < 0.5) * (view.anatomy[..., ANATOMY.index("z")] < 0.2),
        "brain": solid,
    }
    random, places = np.random.default_rng(0), {}
    for name, weight in weights.items():
        if (total := np.cumsum(weight, dtype=float))[-1] > 0:
            chosen = np.searchsorted(total, random.random(PLACES) * total[-1])
            places[name] = np.transpose(np.unravel_index(chosen, truth.shape))
    return places
