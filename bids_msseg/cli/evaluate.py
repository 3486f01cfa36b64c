"""`bids-msseg-tools evaluate`: saved results against manual labels."""

import argparse
import logging
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from bids_msseg.cli.console import DONE, FAILED
from bids_msseg.derivatives.folder import check_output_folder
from bids_msseg.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

logger = logging.getLogger(__name__)


def add_parser(subparsers: argparse._SubParsersAction) -> None:
    summary = "score saved results against manual lesion masks and structure labels"
    add_folders(subparsers.add_parser("evaluate", help=summary, description=summary)).set_defaults(run=run)


def add_folders(parser: argparse.ArgumentParser) -> argparse.ArgumentParser:
    parser.add_argument("output_dir", type=Path, metavar="OUTPUT_DIR", help="the participant level's derivatives")
    parser.add_argument(
        "manual_dir",
        type=Path,
        nargs="?",
        metavar="MANUAL_DIR",
        help="manual labels, as sub-X/[ses-Y/]anat/<scan>_label-L_mask.nii.gz or <scan>_dseg.nii.gz; "
        "or an output folder with approved scans (default: OUTPUT_DIR)",
    )
    return parser


def labels_folder(args: argparse.Namespace) -> Path:
    from bids_msseg.corrections.approved import reviewed_folder

    if args.manual_dir is None and reviewed_folder(args.output_dir) is None:
        raise InputError(
            f"{args.output_dir} has no approved scan to take labels from. "
            "Approve some with bids-msseg-tools review, or name a MANUAL_DIR."
        )
    return args.manual_dir or args.output_dir


def run(args: argparse.Namespace) -> int:
    from bids_msseg.workflow.evaluation import evaluate

    check_output_folder(args.output_dir)
    result = evaluate(args.output_dir, labels_folder(args))
    print_table(result.scans.drop(columns="absolute_error_ml"))
    print_table(result.bands)
    print_table(result.structures)
    if len(result.structures):
        overall = result.scans.groupby("participant_id")["structure_dice"].mean().mean()
        print(f"Mean structure Dice over participants: {overall:.3f}")
    print(f"Tables and plot: {args.output_dir / 'group' / 'evaluation*'}")
    return exit_status(result.unscored)


def print_table(table: "pd.DataFrame") -> None:
    if len(table):
        shown = table.dropna(axis=1, how="all").fillna(float("nan"))
        print(shown.to_string(index=False, na_rep="n/a", float_format="{:.3f}".format), end="\n\n")


def exit_status(unscored: Sequence[str]) -> int:
    if unscored:
        logger.error("These have manual labels but no result, and are not in the means: %s", ", ".join(unscored))
    return FAILED if unscored else DONE
