"""`bids-msseg-tools train-shape`: a new VAE from lesion masks."""

import argparse
import logging
from dataclasses import fields
from pathlib import Path

from bids_msseg.cli.console import DONE, FAILED, log_file
from bids_msseg.cli.options import positive_integer, start_process
from bids_msseg.errors import InputError
from bids_msseg.settings import CHOICES, Settings
from bids_msseg.training.settings import CROP_RANGE, ShapeSettings

logger = logging.getLogger(__name__)


def add_parser(subparsers: argparse._SubParsersAction) -> None:
    summary = "train the VAE of lesion shape on lesion masks, and write a new atlas"
    parser = subparsers.add_parser("train-shape", help=summary, description=summary)
    parser.add_argument("masks_dir", type=Path, metavar="MASKS_DIR", help="a folder of NIfTI masks in MNI space")
    add_training_options(parser)
    add = parser.add_argument
    add(
        "--derivatives",
        type=Path,
        metavar="OUTPUT_DIR",
        help="MASKS_DIR is a dataset of masks in each scan's own space: align them by these results",
    )
    add("--start", choices=("random", "atlas"), help="the first weights (default: %(default)s)")
    add("--epochs", type=positive_integer, metavar="N", help="passes over the rotated masks (default: %(default)s)")
    add("--batch-size", type=positive_integer, metavar="N", help="examples in each step (default: %(default)s)")
    add("--learning-rate", type=float, metavar="RATE", help="Adam's step size (default: %(default)s)")
    add("--crop", type=int, metavar="N", help="train on random cubes {} to {} voxels wide".format(*CROP_RANGE))
    add("--validation-fraction", type=float, metavar="F", help="share of people to hold out (default: %(default)s)")
    add("--random-seed", type=int, metavar="N", help="seed of all random draws (default: %(default)s)")
    parser.set_defaults(run=run, **vars(ShapeSettings()))


def add_training_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("new_atlas", type=Path, metavar="NEW_ATLAS", help="the folder to make; work in progress goes to NEW_ATLAS.work")
    add("--atlas-dir", type=Path, metavar="FOLDER", help="the atlas to build on (default: the one that segments scans)")
    add("--device", choices=CHOICES["device"], default="auto", help="where to compute (default: a GPU if there is one)")
    add("--nprocs", "--n-cpus", type=positive_integer, metavar="N", help="the most cores to use (default: all allowed)")
    add("-v", "--verbose", action="store_true", help="show details and tracebacks, as the log file does")


def run(args: argparse.Namespace) -> int:

    settings = ShapeSettings(**{field.name: getattr(args, field.name) for field in fields(ShapeSettings)})
    for folder in filter(None, (args.masks_dir, args.derivatives)):
        if not folder.is_dir():
            raise InputError(f"{folder} is not a folder. Check the path.")
    start_process(args)

    from bids_msseg.atlas.cache import atlas_folder
    from bids_msseg.runtime import jax_device
    from bids_msseg.segmentation.devices import computing
    from bids_msseg.training.new_atlas import work_folder
    from bids_msseg.training.shape import train_shape

    work, base = work_folder(args.new_atlas), atlas_folder(args.atlas_dir)
    with computing(Settings(device=args.device)), log_file(work):
        if settings.crop is None and jax_device(args.device).platform == "cpu":
            logger.warning("On a CPU, each whole mask of a batch takes gigabytes. See --crop and --batch-size.")
        if train_shape(args.masks_dir, args.derivatives, base, args.new_atlas, settings):
            return DONE
        logger.error("This network is no better than a constant lesion rate. Train for longer before you use it.")
        return FAILED
