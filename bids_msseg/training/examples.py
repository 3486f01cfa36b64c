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
from bids_msseg.lesions.lesion_input import tissue_levels, z_scores
from bids_msseg.lesions.network_input import ANATOMY, INPUT_CONTRASTS, NetworkInput
from bids_msseg.segmentation.inputs import Source
from bids_msseg.segmentation.labelling import label_voxels
from bids_msseg.segmentation.lesion_sampling import sample_lesions
from bids_msseg.segmentation.network_input import (
    CHANNEL_STRUCTURES,
    Cranium,
    in_cranium,
    mirror_and_places,
    network_input_of,
)
from bids_msseg.segmentation.pipeline import fit_scan
from bids_msseg.segmentation.voxels import mask_grid
from bids_msseg.settings import Settings
from bids_msseg.simulation.implants import Kind
from bids_msseg.training.binary_masks import MOST_OUTSIDE, binary

PLACES = 2000


class Example(NamedTuple):
    """Its arrays stay on disk until they are read.

    mirrored, standard: as `mirror_and_places` gives them. csf_share: how much of each voxel is CSF.
    truth: the raters' share of each voxel, or for a scan without a mask, the sampler's probability.
    grid: it lies in the mask's mm. motions: for each contrast, the matrix from there to the contrast's own mm.
    places: voxels to centre patches on.
    """

    network_input: NetworkInput
    mirrored: Float[np.ndarray, "slice x y 3"]
    standard: Float[np.ndarray, "slice x y 3"]
    csf_share: Float[np.ndarray, "slice x y"]
    truth: Float[np.ndarray, "slice x y"]
    kinds: Int[np.ndarray, "slice x y"]
    grid: Grid
    motions: dict[str, Float[np.ndarray, "4 4"]]
    places: dict[str, Int[np.ndarray, "place 3"]]


def save_example(
    images: Mapping[str, Source], mask_path: Path | None, settings: Settings, path: Path, whole: Example | None = None
) -> None:
    """Write `path` and, last, its sidecar.

    `whole` is the same scan with all its contrasts. It says how the head moved between the mask and these images.
    """
    mask = load_volume(mask_path, mask=True) if mask_path else None
    drawn = binary(mask).astype(np.float32) if mask else None
    scan, fit = fit_scan(images, settings)
    labelling, voxels = label_voxels(scan, fit), scan.voxels
    cranium = Cranium.of(voxels, in_cranium(labelling))
    network_input = network_input_of(scan, fit, labelling, cranium, sample_lesions(scan, fit, labelling, settings))
    truth, to_reference, grid = network_input.sampled, np.eye(4), cranium.grid
    if mask and drawn is not None:
        own = mask_grid(mask, scan.contrasts, scan.transforms).affine @ np.linalg.inv(mask.affine)
        to_reference = whole.motions[scan.reference] if whole else own
        truth = resample(drawn, mask.grid.moved(to_reference), grid) * network_input.images.any(axis=-1)
        if not whole and truth.sum() * grid.voxel_mm3 < (1 - 2 * MOST_OUTSIDE) * drawn.sum() * mask.grid.voxel_mm3:
            raise InputError(
                f"Much of what {mask_path} marks falls outside the brain. Check that it is this scan's mask."
            )
    kinds = resample_labels(
        voxels.image(_kinds()[labelling.labels]), voxels.image(labelling.confidence), voxels.grid, grid
    )
    kinds[(truth > 0.3) | (network_input.sampled > 0.3)] = Kind.WHITE
    csf_share = resample(voxels.image(labelling.csf_share), voxels.grid, grid)
    layers = [
        network_input.images,
        network_input.anatomy,
        *mirror_and_places(scan, fit, labelling, network_input, cranium),
    ]
    layers.append(np.stack([network_input.sampled, csf_share, truth, kinds], axis=-1))
    content = io.BytesIO()
    np.save(content, np.ascontiguousarray(np.concatenate(layers, axis=-1, dtype=np.float16)))
    atomic_write(path, content.getvalue())
    about = {
        "Gray": network_input.gray,
        "CSF": network_input.csf,
        "Affine": np.linalg.solve(to_reference, grid.affine),
        "Motions": {name: scan.transforms[name] @ to_reference for name in scan.contrasts},
        "Places": _places(network_input, truth, kinds),
    }
    write_json(path.with_suffix(".json"), about)


def load_example(path: Path) -> Example:
    layers, about = np.load(path, mmap_mode="r"), json.loads(path.with_suffix(".json").read_bytes())
    widths = len(INPUT_CONTRASTS), len(ANATOMY), len(INPUT_CONTRASTS), 3
    images, anatomy, mirrored, standard, rest = np.split(np.asarray(layers), np.cumsum(widths), axis=-1)
    sampled, csf_share, truth, kinds = np.moveaxis(rest, -1, 0)
    grid = Grid(layers.shape[:3], np.array(about["Affine"]))
    motions, places = ({name: np.array(each) for name, each in about[key].items()} for key in ("Motions", "Places"))
    network_input = NetworkInput(
        images, anatomy, sampled, np.array(about["Gray"]), np.array(about["CSF"]), grid.spacing[0]
    )
    return Example(network_input, mirrored, standard, csf_share, truth, kinds, grid, motions, places)


def _kinds() -> Int[np.ndarray, " label"]:
    kinds = np.zeros(max(label_table()) + 1, np.int16)
    kinds[[label.number for label in label_table().values() if label.intracranial]] = Kind.CSF
    members = {Kind.WHITE: CHANNEL_STRUCTURES["white"], Kind.CORTEX: (*CHANNEL_STRUCTURES["cortex"], "choroid-plexus")}
    members |= {Kind.NUCLEUS: CHANNEL_STRUCTURES["nuclei"], Kind.THALAMUS: ("Thalamus",), Kind.PALLIDUM: ("Pallidum",)}
    for kind, structures in members.items():
        kinds[labels_of(*structures)] = kind
    return kinds


def _places(network_input: NetworkInput, truth: np.ndarray, kinds: np.ndarray) -> dict[str, Int[np.ndarray, "place 3"]]:
    """Voxels to centre patches on: in lesions, in their mimics, on the ventricles' walls, deep down and anywhere."""
    numbers, _ = ndimage.label(truth > 0.5, np.ones((3, 3, 3)))
    lesions = (numbers > 0) / np.bincount(numbers.ravel())[numbers] ** 0.6
    solid, clear = (kinds != Kind.OUTSIDE) & (kinds != Kind.CSF), ~ndimage.maximum_filter(truth > 0.1, (1, 5, 5))
    t1w, flair, t2w = z_scores(np.moveaxis(network_input.images, -1, 0), tissue_levels(network_input))
    lesion_like = np.nan_to_num(next((each for each in (flair, t2w) if not np.isnan(each).all()), -t1w))
    bright = 0.15 * solid * np.clip(lesion_like - 1.3, 0, 2)
    weights = {
        "lesion": lesions,
        "mimic": clear * (bright * (network_input.anatomy[..., 0] + 0.15) + 0.3 * network_input.sampled),
        "wall": (kinds == Kind.WHITE) & (network_input.anatomy[..., ANATOMY.index("ventricle")] > 0.1),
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
