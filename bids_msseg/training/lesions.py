"""`train-lesions`: from labelled scans to an atlas with a new lesion network, or a new change network."""

import hashlib
import json
import logging
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from nibabel.affines import from_matvec

from bids_msseg import __version__
from bids_msseg.atlas.cache import atlas_folder
from bids_msseg.atlas.store import (
    CHANGE_NETWORK,
    LESION_NETWORK,
    Atlas,
    atlas_identity,
    ensemble_weights,
    network_extras,
    with_unet,
)
from bids_msseg.errors import InputError
from bids_msseg.files import file_digest
from bids_msseg.images.grid import Grid
from bids_msseg.images.resampling import resample
from bids_msseg.lesions.change_input import PAIR_CHANNELS, READS_Z_SCORES
from bids_msseg.lesions.lesion_input import tissue_levels
from bids_msseg.lesions.network import LesionNetwork
from bids_msseg.lesions.unet import random_weights
from bids_msseg.runtime import release_memory
from bids_msseg.segmentation.network_input import sources_of
from bids_msseg.segmentation.trained import load_trained
from bids_msseg.settings import Settings
from bids_msseg.simulation.implants import LesionShape, lesion_shapes
from bids_msseg.training.cases import Fitted, chances
from bids_msseg.training.descent import train_model
from bids_msseg.training.examples import Example, load_example, save_example
from bids_msseg.training.lesion_network import Start, deal_folds, train_lesion_network
from bids_msseg.training.masks import read_masks
from bids_msseg.training.new_atlas import save_trained, work_folder
from bids_msseg.training.pairs import draw_pair
from bids_msseg.training.settings import LesionSettings
from bids_msseg.words import counted

# Thin scans give this share of the pairs, since only they can be scanned again in other slices.
THIN_PAIR_SHARE = 0.85

logger = logging.getLogger(__name__)


class TrainingScan(NamedTuple):
    """One scan's images by contrast, and any manual lesion mask. `person` is unique across datasets."""

    site: str
    person: str
    images: dict[str, Path]
    mask: Path | None

    @property
    def named_by(self) -> Path:
        return self.mask or next(iter(self.images.values()))

    def describe(self) -> dict[str, Any]:
        images = {name: file_digest(path) for name, path in self.images.items()}
        return {"Name": self.named_by.name, "SHA256": file_digest(self.named_by)} | images


def fitted_scan(scan: TrainingScan, settings: Settings, folder: Path, *, alone: bool) -> Fitted:
    """The scan is fitted unless `folder` has it from the same files, atlas and version.

    With `alone`, a labelled scan is also fitted from each contrast alone, since the atlas then fits it otherwise.
    """
    identity = json.dumps([scan.describe(), atlas_identity(atlas_folder(settings.atlas_dir)), __version__])
    subsets = {"all": scan.images}
    if alone and scan.mask and len(scan.images) > 1:
        subsets |= {name: {name: path} for name, path in scan.images.items() if any(sources_of([name]))}
    examples: dict[str, Example] = {}
    for name, images in subsets.items():
        path = folder / f"{hashlib.sha256(identity.encode()).hexdigest()[:16]}-{name}.npy"
        if not path.with_suffix(".json").exists():
            logger.info("Fitting the %s of %s", " and ".join(images), scan.named_by)
            save_example(images, scan.mask, settings, path, examples.get("all"))
            release_memory()
        examples[name] = load_example(path)
    return Fitted(scan.site, scan.person, scan.mask is not None, examples)


def shapes_to_implant(examples: Sequence[Example], masks_dir: Path | None, base: Path) -> list[LesionShape]:
    """The lesions of the masks in `masks_dir`, or else those of the examples."""
    if masks_dir is None:
        drawn = [(example.truth, example.grid) for example in examples]
    else:
        drawn = [(mask.lesions, mask.grid) for mask in read_masks(masks_dir, None, load_trained(base))]
    if not (shapes := lesion_shapes(_at_1_mm(*each) for each in drawn)):
        raise InputError(f"{masks_dir or 'The manual masks'} hold no lesion to learn from. Add masks that do.")
    return shapes


def _at_1_mm(mask: np.ndarray, grid: Grid) -> LesionShape:
    shape = tuple(int(size) for size in np.ceil(grid.shape * grid.spacing))
    target = Grid(shape, grid.affine @ from_matvec(np.diag(1 / grid.spacing)))
    return resample(mask.astype(np.float32), grid, target) > 0.5


def train_lesions(
    scans: Sequence[TrainingScan],
    masks_dir: Path | None,
    base: Path,
    folder: Path,
    settings: LesionSettings,
    device: Any,
) -> None:
    """Write `base` with a newly trained network to `folder`."""
    work, atlas = work_folder(folder), load_trained(base).atlas
    # A wrong folder of shapes should not wait for the fits.
    shapes = shapes_to_implant([], masks_dir, base) if masks_dir else []
    changes, fit_settings = settings.network == "changes", Settings(device=device, atlas_dir=base)
    fitted = [fitted_scan(scan, fit_settings, work / "examples", alone=not changes) for scan in scans]
    examples = [scan.examples["all"] for scan in fitted if scan.labelled]
    shapes = shapes or shapes_to_implant(examples, None, base)
    logger.info(
        "Training on %s, with %s to implant", counted(len(examples), "scan"), counted(len(shapes), "lesion shape")
    )
    request: dict[str, Any] = {
        "Tool": "train-lesions",
        "BaseAtlas": atlas_identity(base),
        **{name.title().replace("_", ""): value for name, value in asdict(settings).items()},
        "Scans": [scan.describe() for scan in scans],
        "Shapes": hashlib.sha256(b"".join(shape.tobytes() for shape in shapes)).hexdigest(),
    }
    if changes:
        weights = _train_change_network(fitted, shapes, atlas, settings, work, request)
        trained = with_unet(atlas, CHANGE_NETWORK, [weights], **READS_Z_SCORES)
    else:
        folds = deal_folds(fitted)
        for scan, described in zip(scans, request["Scans"], strict=True):
            described["LeftOutOfModel"] = next((n for n, out in enumerate(folds, 1) if scan.person in out), None)
        start = _start_from(atlas) if settings.start == "atlas" else Start()
        network = train_lesion_network(fitted, shapes, start, settings, work, request)
        trained = with_unet(atlas, LESION_NETWORK, network.ensemble, **network.arrays())
    save_trained(trained, folder, request)


def _start_from(atlas: Atlas) -> Start:
    ensemble, extras = ensemble_weights(atlas, LESION_NETWORK), network_extras(atlas, LESION_NETWORK)
    return Start(*LesionNetwork.from_arrays(ensemble, extras)) if extras else Start(ensemble)


def _train_change_network(
    scans: Sequence[Fitted],
    shapes: Sequence[LesionShape],
    atlas: Atlas,
    settings: LesionSettings,
    work: Path,
    request: dict[str, Any],
) -> dict[str, np.ndarray]:
    examples = [scan.examples["all"] for scan in scans]
    shares = chances(examples, [scan.person for scan in scans], THIN_PAIR_SHARE)
    levels = [tissue_levels(example.network_input) for example in examples]

    def draw(random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        chosen = random.choice(len(examples), p=shares)
        return draw_pair(random, examples[chosen], levels[chosen], shapes)

    if settings.start == "atlas":
        # A network of release 0.2.0 reads other channels, so the packaged one takes its place.
        usable = atlas if network_extras(atlas, CHANGE_NETWORK) else replace(atlas, unets={})
        start = ensemble_weights(usable, CHANGE_NETWORK)[0]
    else:
        start = random_weights(np.random.default_rng(settings.random_seed), PAIR_CHANNELS)
    return train_model(
        draw,
        start,
        settings,
        work / "model-1.npz",
        request,
    )
