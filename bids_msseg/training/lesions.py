"""`train-lesions`: from labelled scans to an atlas with a new lesion network."""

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
from bids_msseg.atlas.store import CHANGE_NETWORK, LESION_NETWORK, atlas_identity, ensemble_weights, with_unet
from bids_msseg.errors import InputError
from bids_msseg.files import file_digest
from bids_msseg.images.grid import Grid
from bids_msseg.images.resampling import resample
from bids_msseg.segmentation.trained import load_trained
from bids_msseg.settings import Settings
from bids_msseg.simulation.implants import LesionShape, lesion_shapes
from bids_msseg.training.examples import Example, load_example, save_example
from bids_msseg.training.lesion_network import train_network
from bids_msseg.training.masks import read_masks
from bids_msseg.training.new_atlas import save_trained, work_folder
from bids_msseg.training.settings import LesionSettings

logger = logging.getLogger(__name__)


class TrainingScan(NamedTuple):
    """One scan's images by contrast, and its manual lesion mask. `person` is unique across datasets."""

    person: str
    images: dict[str, Path]
    mask: Path

    def describe(self) -> dict[str, Any]:
        return {"Name": self.mask.name, "SHA256": file_digest(self.mask)} | {
            name: file_digest(path) for name, path in self.images.items()
        }


def example_of(scan: TrainingScan, settings: Settings, base: Path, folder: Path) -> Example:
    """The scan is fitted unless `folder` has it from the same files, atlas and version."""
    identity = json.dumps([scan.describe(), atlas_identity(base), __version__])
    path = folder / f"{hashlib.sha256(identity.encode()).hexdigest()[:16]}.npy"
    if not path.with_suffix(".json").exists():
        logger.info("Fitting the scan of %s", scan.mask)
        save_example(scan.images, scan.mask, replace(settings, atlas_dir=base), path)
    return load_example(path)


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
    examples = [example_of(scan, Settings(device=device), base, work / "examples") for scan in scans]
    shapes = shapes or shapes_to_implant(examples, None, base)
    logger.info("Training on %d scans, with %d lesion shapes to implant", len(examples), len(shapes))
    request = {
        "Tool": "train-lesions",
        "BaseAtlas": atlas_identity(base),
        **{name.title().replace("_", ""): value for name, value in asdict(settings).items()},
        "Scans": [scan.describe() for scan in scans],
        "Shapes": hashlib.sha256(b"".join(shape.tobytes() for shape in shapes)).hexdigest(),
    }
    part = CHANGE_NETWORK if settings.network == "changes" else LESION_NETWORK
    start = None if settings.start == "random" else ensemble_weights(atlas, part)
    ensemble = train_network(examples, [scan.person for scan in scans], shapes, start, settings, work, request)
    save_trained(with_unet(atlas, part, ensemble), folder, request)
