"""`bids-msseg-tools train-lesions`: a new lesion network from labelled scans."""

import argparse
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING

from bids_msseg.cli.console import DONE, log_file
from bids_msseg.cli.options import positive_integer, start_process
from bids_msseg.cli.train_shape import add_training_options
from bids_msseg.derivatives.folder import check_output_folder
from bids_msseg.errors import InputError
from bids_msseg.settings import CONTRASTS, Settings
from bids_msseg.training.settings import LesionSettings

if TYPE_CHECKING:
    from bids_msseg.training.lesions import TrainingScan

NETWORK_CONTRASTS = tuple(name for name in CONTRASTS if name != "PDw")


def add_parser(subparsers: argparse._SubParsersAction) -> None:
    summary = "train the lesion network on labelled scans, or fine-tune it, and write a new atlas"
    parser = subparsers.add_parser("train-lesions", help=summary, description=summary)
    add = parser.add_argument
    add("bids_dirs", type=Path, nargs="+", metavar="BIDS_DIR", help="datasets with lesion masks in derivatives/manual")
    add_training_options(parser)
    add("--manual-dir", type=Path, nargs="+", metavar="FOLDER", help="where each dataset's masks are instead")
    add(
        "--lesion-shapes",
        type=Path,
        metavar="MASKS_DIR",
        help="masks in MNI space to implant (default: the scans' own)",
    )
    add(
        "--network",
        choices=("lesions", "changes"),
        help="changes is the network of --longitudinal (default: %(default)s)",
    )
    add("--start", choices=("random", "atlas"), help="the first weights; atlas fine-tunes (default: %(default)s)")
    add(
        "--steps",
        type=positive_integer,
        metavar="N",
        help="batches of four patches, for each model of the ensemble (default: %(default)s)",
    )
    add("--learning-rate", type=float, metavar="RATE", help="Adam's step size (default: 0.003, or 0.0005 to fine-tune)")
    add("--random-seed", type=int, metavar="N", help="seed of all random draws (default: %(default)s)")
    add("--contrasts", nargs="+", choices=NETWORK_CONTRASTS, metavar="CONTRAST", help="use exactly these")
    add("--bids-filter-file", type=Path, metavar="FILE", help="the entities that each image must have")
    parser.set_defaults(run=run, **vars(LesionSettings()))


def run(args: argparse.Namespace) -> int:

    settings = LesionSettings(**{field.name: getattr(args, field.name) for field in fields(LesionSettings)})
    manual_dirs = args.manual_dir or [folder / "derivatives/manual" for folder in args.bids_dirs]
    if len(manual_dirs) != len(args.bids_dirs):
        raise InputError(f"--manual-dir names {len(manual_dirs)} folders. Give one for each BIDS_DIR, in their order.")
    start_process(args)

    from bids_msseg.atlas.cache import atlas_folder
    from bids_msseg.segmentation.pipeline import computing
    from bids_msseg.training.lesions import train_lesions
    from bids_msseg.training.new_atlas import work_folder

    work = work_folder(args.new_atlas)
    check_output_folder(work, *args.bids_dirs, *manual_dirs)
    scans = [
        scan
        for folders in zip(args.bids_dirs, manual_dirs, strict=True)
        for scan in find_labelled(*folders, args.contrasts, args.bids_filter_file)
    ]
    with computing(Settings(device=args.device)), log_file(work):
        train_lesions(scans, args.lesion_shapes, atlas_folder(args.atlas_dir), args.new_atlas, settings, args.device)
    return DONE


def find_labelled(
    bids_dir: Path, manual_dir: Path, contrasts: list[str] | None = None, filter_file: Path | None = None
) -> "list[TrainingScan]":
    from bids_msseg.dataset.discovery import Query, find_scans
    from bids_msseg.derivatives.manual import LESION_MASK, find_manual
    from bids_msseg.training.lesions import TrainingScan

    if not (masks := find_manual(bids_dir, manual_dir, LESION_MASK) if manual_dir.is_dir() else {}):
        raise InputError(
            f"{manual_dir} has no lesion masks. Name them sub-X/[ses-Y/]anat/<scan>_{LESION_MASK}.nii.gz, "
            "and give their folder with --manual-dir."
        )
    query = Query(
        participants=sorted({scan.participant for scan in masks}), contrasts=contrasts, filter_file=filter_file
    )
    found, labelled = {scan.name: scan for scan in find_scans(bids_dir, query)}, []
    for scan, mask in masks.items():
        if problem := found[scan.name].problem if scan.name in found else f"{bids_dir} has no such scan.":
            raise InputError(f"{mask} cannot be used. {problem} Add its images, or remove the mask.")
        labelled.append(TrainingScan(f"{bids_dir}/sub-{scan.participant}", found[scan.name].paths, mask))
    return labelled
