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
from bids_msseg.dataset.entities import LABEL
from bids_msseg.dataset.scan import Choice, Scan
from bids_msseg.derivatives.folder import check_output_folder
from bids_msseg.errors import InputError
from bids_msseg.settings import CONTRASTS


def add_parser(subparsers: argparse._SubParsersAction) -> None:
    summary = "segment one scan from NIfTI or MGZ files that are not in a BIDS dataset"
    parser = subparsers.add_parser("segment", help=summary, description=summary)
    parser.add_argument("output_dir", type=Path, metavar="OUTPUT_DIR", help="the folder for the derivatives")
    add = parser.add_argument_group("images, of which at least one is needed").add_argument
    for name in CONTRASTS:
        add(f"--{name.lower()}", f"--{name}", dest=name, type=Path, metavar="FILE", help=f"the {name} image")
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
        help="take the lesions from this mask, and leave them out of the fit",
    )
    add_space_options(parser)
    add_running_options(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    settings, scan = settings_from(args, "lesion_mask"), _scan(args)
    check_output_folder(args.output_dir)
    limits = start_process(args)
    from bids_msseg.workflow.participant.level import prepare_job, run_participants

    if not args.overwrite:
        _check_same_images(scan, args.output_dir)
    with log_file(args.output_dir):
        job = prepare_job(None, args.output_dir, settings, overwrite=args.overwrite, **spaces_from(args))
        return DONE if run_participants([scan], job, limits) else FAILED


def _scan(args: argparse.Namespace) -> Scan:
    paths = {name: getattr(args, name) for name in CONTRASTS if getattr(args, name) is not None}
    if not paths:
        raise InputError(f"No image was given. Name one with {', '.join(f'--{name.lower()}' for name in CONTRASTS)}.")
    for path in filter(None, [*paths.values(), args.lesion_mask]):
        if not path.is_file() and not path.is_symlink():
            raise InputError(f"{path} is not a file. Check the path.")
    if not LABEL.fullmatch(args.participant_label):
        raise InputError(f"The participant label is {args.participant_label!r}. Use only letters and digits.")
    images = {name: Choice(path, (path,), "named in the call") for name, path in paths.items()}
    return Scan(args.participant_label, images=images, lesion_mask=args.lesion_mask)


def _check_same_images(scan: Scan, output_dir: Path) -> None:
    """Without this, a second person under the default label would replace the first."""
    from bids_msseg.derivatives.staging import ScanStore
    from bids_msseg.files import file_digest
    from bids_msseg.workflow.participant.provenance import saved_record

    if earlier := saved_record(ScanStore(output_dir, scan).files):
        digests = {entry["SHA256"] for entry in earlier["Inputs"].values()}
        if digests.isdisjoint(file_digest(choice.path) for choice in scan.images.values()):
            raise InputError(
                f"{output_dir} already holds {scan.name}, made from other images. "
                "Choose another --participant-label or folder, or replace it with --overwrite."
            )
