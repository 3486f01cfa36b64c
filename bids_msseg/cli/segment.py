"""`bids-msseg-tools segment`: one scan from loose NIfTI files, with the participant level's outputs."""

import argparse
from pathlib import Path

from bids_msseg.cli.console import DONE, FAILED, log_file
from bids_msseg.cli.options import (
    add_model_options,
    add_running_options,
    add_space_options,
    settings_from,
    spaces_from,
    start_process,
    without_prefix,
)
from bids_msseg.dataset.scan import Scan
from bids_msseg.derivatives.folder import check_output_folder
from bids_msseg.errors import InputError
from bids_msseg.settings import CONTRASTS, Settings
from bids_msseg.workflow.participant.loose import check_same_images, loose_scan


def add_parser(subparsers: argparse._SubParsersAction) -> None:
    summary = "segment one scan from NIfTI or MGZ files that are not in a BIDS dataset"
    parser = subparsers.add_parser("segment", help=summary, description=summary)
    parser.add_argument("output_dir", type=Path, metavar="OUTPUT_DIR", help="the folder for the derivatives")
    add = parser.add_argument_group("images, of which at least one is needed").add_argument
    for name in CONTRASTS:
        add(f"--{name.lower()}", f"--{name}", dest=name, type=Path, metavar="FILE", help=f"the {name} image")
    add("--post-contrast", type=Path, metavar="FILE", help="a T1w after a contrast agent, beside the native --t1w")
    parser.add_argument(
        "--participant-label",
        type=without_prefix("sub-"),
        default="01",
        metavar="LABEL",
        help="the label in the outputs' names (default: 01)",
    )
    add_model_options(parser).add_argument(
        "--lesion-mask",
        type=Path,
        metavar="FILE",
        help="use your own lesion mask instead of segmenting lesions",
    )
    add_space_options(parser)
    add_running_options(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    settings = settings_from(args, "lesion_mask")
    scan = _scan(args, settings)
    check_output_folder(args.output_dir)
    limits = start_process(args)
    from bids_msseg.workflow.participant.level import prepare_job, run_participants

    if not args.overwrite:
        remedy = "Choose another --participant-label or folder, or replace it with --overwrite."
        check_same_images(scan, args.output_dir, remedy)
    with log_file(args.output_dir):
        job = prepare_job(None, args.output_dir, settings, overwrite=args.overwrite, **spaces_from(args))
        return DONE if run_participants([scan], job, limits) else FAILED


def _scan(args: argparse.Namespace, settings: Settings) -> Scan:
    paths = {name: getattr(args, name) for name in CONTRASTS if getattr(args, name) is not None}
    if not paths:
        raise InputError(f"No image was given. Name one with {', '.join(f'--{name.lower()}' for name in CONTRASTS)}.")
    if args.post_contrast and ("T1w" not in paths or not settings.lesions):
        raise InputError("--post-contrast needs a native --t1w, and lesions. Give both, or leave it out.")
    return loose_scan(args.participant_label, None, paths, args.lesion_mask, args.post_contrast)
