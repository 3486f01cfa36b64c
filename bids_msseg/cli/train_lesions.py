"""`bids-msseg-tools train-lesions`: a new lesion network from labelled scans."""

import argparse
import os
from dataclasses import fields
from itertools import zip_longest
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
    add(
        "--manual-dir",
        type=Path,
        nargs="+",
        metavar="FOLDER",
        help="where each dataset's masks are instead; of an output folder, the approved scans are taken",
    )
    add("--sites", nargs="+", metavar="NAME", help="each dataset's hospital (default: each dataset is its own)")
    add(
        "--unlabelled",
        type=Path,
        nargs="+",
        default=[],
        metavar="BIDS_DIR",
        help="datasets with few lesions or none, which add to the template of normal appearance",
    )
    add(
        "--lesion-shapes",
        type=Path,
        metavar="MASKS_DIR",
        help="masks in MNI space to implant (default: the scans' own)",
    )
    add(
        "--network",
        choices=("lesions", "changes"),
        help="`changes` is the network of --longitudinal (default: %(default)s)",
    )
    add("--start", choices=("random", "atlas"), help="the first weights; `atlas` fine-tunes (default: %(default)s)")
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
    datasets = [*args.bids_dirs, *args.unlabelled]
    if len(sites := args.sites or [str(folder) for folder in datasets]) != len(datasets):
        raise InputError(
            f"--sites has {len(sites)} names. Give one for each BIDS_DIR, and then for each unlabelled one."
        )
    if settings.network == "changes" and (args.sites or args.unlabelled):
        raise InputError("--sites and --unlabelled have no effect on the change network. Leave them out.")
    if settings.start == "atlas" and args.unlabelled:
        raise InputError("--start atlas keeps the template, so --unlabelled has no effect. Leave one of them out.")
    # The models train side by side, so threads for NumPy's small matrix products would only compete with them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    start_process(args)

    from bids_msseg.atlas.cache import atlas_folder
    from bids_msseg.segmentation.devices import computing
    from bids_msseg.training.lesions import train_lesions
    from bids_msseg.training.new_atlas import work_folder

    work = work_folder(args.new_atlas)
    check_output_folder(work, *datasets, *manual_dirs)
    scans = [
        scan
        for site, bids_dir, manual_dir in zip_longest(sites, datasets, manual_dirs)
        for scan in training_scans(site, bids_dir, manual_dir, args.contrasts, args.bids_filter_file)
    ]
    with computing(Settings(device=args.device)), log_file(work):
        train_lesions(scans, args.lesion_shapes, atlas_folder(args.atlas_dir), args.new_atlas, settings, args.device)
    return DONE


def training_scans(
    site: str,
    bids_dir: Path,
    manual_dir: Path | None,
    contrasts: list[str] | None = None,
    filter_file: Path | None = None,
) -> "list[TrainingScan]":
    """The scans that have a mask in `manual_dir`, or without that folder, all."""
    from bids_msseg.dataset.discovery import Query, find_scans
    from bids_msseg.derivatives.manual import LESION_MASK
    from bids_msseg.training.lesions import TrainingScan
    from bids_msseg.workflow.evaluation import find_lesion_labels

    if manual_dir is None:
        scans = find_scans(bids_dir, Query(contrasts=contrasts, filter_file=filter_file))
        if bad := next((scan for scan in scans if scan.problem), None):
            raise InputError(f"{bad.name} of {bids_dir} cannot be used. {bad.problem} Mend it, or take it out.")
        return [TrainingScan(site, f"{bids_dir}/sub-{scan.participant}", scan.paths, None) for scan in scans]
    if not (masks := find_lesion_labels(bids_dir, manual_dir)[0] if manual_dir.is_dir() else {}):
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
        labelled.append(TrainingScan(site, f"{bids_dir}/sub-{scan.participant}", found[scan.name].paths, mask))
    return labelled
