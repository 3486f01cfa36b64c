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
from bids_msseg.derivatives.writing import write_json
from bids_msseg.errors import InputError
from bids_msseg.files import atomic_write
from bids_msseg.images.grid import Grid
from bids_msseg.images.loading import load_volume
from bids_msseg.images.resampling import resample, resample_labels
from bids_msseg.lesions.network_input import ANATOMY, INPUT_CONTRASTS, NetworkInput
from bids_msseg.segmentation.labelling import label_voxels
from bids_msseg.segmentation.lesion_sampling import sample_lesions
from bids_msseg.segmentation.network_input import CHANNEL_STRUCTURES, network_input_of
from bids_msseg.segmentation.pipeline import fit_scan
from bids_msseg.segmentation.voxels import mask_grid
from bids_msseg.settings import Settings
from bids_msseg.simulation.implants import Kind
from bids_msseg.training.binary_masks import MOST_OUTSIDE, binary

PLACES = 2000


class Example(NamedTuple):
    """`truth` is the raters' share of each voxel, and `paper` the paper's answer. `grid` lies in their mask's mm."""

    network_input: NetworkInput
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
    (network_input, grid), placed = (
        network_input_of(scan, fit, labelling, sampled),
        mask_grid(mask, scan.contrasts, scan.transforms),
    )
    truth = resample(drawn, placed, grid) * network_input.images.any(axis=-1)
    if truth.sum() * grid.voxel_mm3 < (1 - 2 * MOST_OUTSIDE) * drawn.sum() * placed.voxel_mm3:
        raise InputError(f"Much of what {mask_path} marks falls outside the brain. Check that it is this scan's mask.")
    kinds = resample_labels(
        voxels.image(_kinds()[labelling.labels]), voxels.image(labelling.confidence), voxels.grid, grid
    )
    paper = resample(voxels.image(sampled), voxels.grid, grid)
    kinds[(truth > 0.3) | (network_input.sampled > 0.3)] = Kind.WHITE
    layers = np.concatenate(
        [network_input.images, network_input.anatomy, np.stack([network_input.sampled, truth, kinds, paper], axis=-1)],
        axis=-1,
    )
    content = io.BytesIO()
    np.save(content, np.ascontiguousarray(layers, np.float16))
    atomic_write(path, content.getvalue())
    affine = mask.affine @ np.linalg.solve(placed.affine, grid.affine)
    about = {
        "Gray": network_input.gray,
        "Fluid": network_input.csf,
        "Affine": affine,
        "Places": _places(network_input, truth, kinds),
    }
    write_json(path.with_suffix(".json"), about)


def load_example(path: Path) -> Example:
    """Its voxels stay on disk until they are read."""
    layers, about = np.load(path, mmap_mode="r"), json.loads(path.with_suffix(".json").read_bytes())
    images, anatomy, rest = np.split(np.asarray(layers), np.cumsum([len(INPUT_CONTRASTS), len(ANATOMY)]), axis=-1)
    (sampled, truth, kinds, paper), grid = np.moveaxis(rest, -1, 0), Grid(layers.shape[:3], np.array(about["Affine"]))
    network_input = NetworkInput(
        images, anatomy, sampled, np.array(about["Gray"]), np.array(about["Fluid"]), grid.spacing[0]
    )
    return Example(
        network_input, truth, kinds, paper, grid, {name: np.array(each) for name, each in about["Places"].items()}
    )


def _kinds() -> Int[np.ndarray, " label"]:
    kinds = np.zeros(max(label_table()) + 1, np.int16)
    kinds[[label.number for label in label_table().values() if label.intracranial]] = Kind.CSF
    members = {Kind.WHITE: CHANNEL_STRUCTURES["white"], Kind.CORTEX: (*CHANNEL_STRUCTURES["cortex"], "choroid-plexus")}
    members |= {Kind.NUCLEUS: CHANNEL_STRUCTURES["nuclei"], Kind.THALAMUS: ("Thalamus",), Kind.PALLIDUM: ("Pallidum",)}
    for kind, structures in members.items():
        kinds[labels_of(*structures)] = kind
    return kinds


def _places(network_input: NetworkInput, truth: np.ndarray, kinds: np.ndarray) -> dict[str, Int[np.ndarray, "place 3"]]:
    """Voxels to centre patches on: in lesions, in what could be mistaken for one, and anywhere in the brain."""
    numbers, _ = ndimage.label(truth > 0.5, np.ones((3, 3, 3)))
    lesions = (numbers > 0) / np.bincount(numbers.ravel())[numbers] ** 0.6
    solid, clear = (kinds != Kind.OUTSIDE) & (kinds != Kind.CSF), ~ndimage.maximum_filter(truth > 0.1, (1, 5, 5))
    flair = network_input.images[..., INPUT_CONTRASTS.index("FLAIR")]
    bright = np.clip(flair - np.maximum(network_input.gray[INPUT_CONTRASTS.index("FLAIR")], 1.15), 0, 0.3)
    weights = {
        "lesion": lesions,
        "mimic": clear * (bright * (network_input.anatomy[..., 0] + 0.15) + 0.3 * network_input.sampled),
        "deep": solid
        * (network_input.anatomy[..., ANATOMY.index("x")] < 0.5)
        * (network_input.anatomy[..., ANATOMY.index("z")] < 0.2),
        "brain": solid,
    }
    random, places = np.random.default_rng(0), {}
    for name, weight in weights.items():
        if (total := np.cumsum(weight, dtype=float))[-1] > 0:
            chosen = np.searchsorted(total, random.random(PLACES) * total[-1])
            places[name] = np.transpose(np.unravel_index(chosen, truth.shape))
    return places
