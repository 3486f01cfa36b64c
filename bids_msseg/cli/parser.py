"""The arguments of `bids-msseg`, and which of them go together."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bids_msseg import __version__
from bids_msseg.cli.options import (
    SETTINGS_OPTIONS,
    Labels,
    Parser,
    add_model_options,
    add_running_options,
    add_space_options,
    refuse,
    settings_from,
    spaces_from,
)
from bids_msseg.errors import InputError
from bids_msseg.settings import CONTRASTS, DEFAULT_CONTRASTS, Settings

if TYPE_CHECKING:
    from bids_msseg.dataset.discovery import Query

GROUP_OPTIONS = ("group_column", "reference_group", "covariates", "predictors", "compare", "exclude")
_SEGMENTING_OPTIONS = (
    *SETTINGS_OPTIONS,
    *(
        "bids_filter_file",
        "contrasts",
        "dry_run",
        "freeze",
        "lesion_masks",
        "longitudinal",
        "overwrite",
        "output_spaces",
        "regions",
        "skip_images",
    ),
)


def build_parser() -> argparse.ArgumentParser:
    parser = Parser(
        prog="bids-msseg",
        usage="%(prog)s BIDS_DIR OUTPUT_DIR {participant,group} [options]",
        description="Segment brain structures and multiple-sclerosis lesions. For research, not diagnosis.",
        epilog="Exit status: 0 when all is done; 1 when a scan failed; 2 for a wrong call or an unusable dataset.",
    )
    parser.add_argument("bids_dir", type=Path, metavar="BIDS_DIR", help="the top folder of a BIDS dataset")
    parser.add_argument("output_dir", type=Path, metavar="OUTPUT_DIR", help="the folder for the derivatives")
    parser.add_argument(
        "analysis_level", choices=("participant", "group"), help="segment each scan, or compare the saved results"
    )
    _add_selection_options(parser)
    add = add_model_options(parser).add_argument
    add(
        "--lesion-masks",
        type=Path,
        metavar="DERIVATIVES_DIR",
        help="use your own lesion masks from this folder instead of segmenting lesions; structures are then fitted on "
        "the remaining voxels",
    )
    add(
        "--longitudinal",
        action="store_true",
        help="fit each participant's sessions together, and measure the changes between them",
    )
    add(
        "--freeze",
        action="store_true",
        help="with --longitudinal: keep finished sessions and their changes exactly as they are, and add the new ones",
    )
    add_space_options(parser)
    add = add_running_options(parser).add_argument
    add(
        "--reports-only",
        action="store_true",
        help="apply any corrections and redraw the participants' reports, without segmenting",
    )
    add(
        "--skip-bids-validation",
        "--skip-bids-validator",
        action="store_true",
        help="do not check dataset_description.json and the names of the chosen images",
    )
    add("--version", action="version", version=f"%(prog)s {__version__}")
    _add_group_options(parser)
    return parser


def checked_settings(args: argparse.Namespace) -> Settings:
    """The settings of a call, once its options are known to agree with each other."""
    if args.analysis_level == "group":
        refuse(args, (*_SEGMENTING_OPTIONS, "reports_only"), "at the group level")
        if args.covariates and len(args.covariates) > 1 and "none" in map(str.lower, args.covariates):
            raise InputError("--covariates has both `none` and names. Give one or the other.")
    else:
        refuse(args, GROUP_OPTIONS, "at the participant level")
    if args.reports_only:
        refuse(args, (*_SEGMENTING_OPTIONS, "session_label"), "with --reports-only")
    if args.freeze and not args.longitudinal:
        raise InputError("--freeze works only with --longitudinal. Add that, or leave out --freeze.")
    if args.freeze:
        refuse(args, ("overwrite",), "with --freeze")
    spaces_from(args)
    return settings_from(args, "lesion_masks")


def job_options(args: argparse.Namespace) -> dict[str, Any]:
    """Those of `describe_job`."""
    return {name: getattr(args, name) for name in ("overwrite", "longitudinal", "freeze")} | spaces_from(args)


def query_from(args: argparse.Namespace) -> "Query":
    """The scans and images that a call selects."""
    from bids_msseg.dataset.discovery import Query

    return Query(
        participants=args.participant_label,
        sessions=args.session_label,
        contrasts=args.contrasts,
        filter_file=args.bids_filter_file,
        skip_images=args.skip_images,
        lesion_masks=args.lesion_masks,
        validate=not args.skip_bids_validation,
    )


def _contrast(text: str) -> str:
    return next((name for name in CONTRASTS if name.lower() == text.lower()), text)


def _add_selection_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("selection").add_argument
    for noun, prefix in (("participant", "sub-"), ("session", "ses-")):
        add(
            f"--{noun}-label",
            nargs="+",
            action=Labels,
            const=prefix,
            metavar="LABEL",
            help=f"only these {noun}s, with or without {prefix} (default: all)",
        )
    add("--bids-filter-file", type=Path, metavar="FILE", help="a JSON file of the entities that each image must have")
    add("--skip-images", type=Path, metavar="FILE", help="images that are never chosen, one path or file name a line")
    add(
        "--contrasts",
        nargs="+",
        action="extend",
        type=_contrast,
        choices=CONTRASTS,
        metavar="CONTRAST",
        help=f"use exactly these, out of {', '.join(CONTRASTS)} "
        f"(default: those of {', '.join(DEFAULT_CONTRASTS)} that a scan has)",
    )
    add(
        "--dry-run",
        action="store_true",
        help="print which images would be used and what would be redone, and write nothing",
    )


def _add_group_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("group level").add_argument
    add(
        "--group-column",
        metavar="COLUMN",
        help="the column of participants.tsv that holds the groups, or `none` (default: `group`, if there is one)",
    )
    add(
        "--reference-group",
        metavar="GROUP",
        help="the group that the others are compared with (default: one named like control or placebo, or the first)",
    )
    add(
        "--covariates",
        nargs="+",
        action="extend",
        metavar="COLUMN",
        help="what to adjust for: columns of your tables, `icv` for the measured intracranial volume, `scanner` for "
        "the one in the sidecars, or `none` (default: those of age, sex and icv that are known)",
    )
    add(
        "--predictors",
        nargs="+",
        action="extend",
        metavar="COLUMN",
        help="scores, such as edss, to relate each measure to",
    )
    add("--compare", nargs="+", action="extend", metavar="A:B", help="also compare group A with group B")
    add(
        "--exclude",
        type=Path,
        metavar="FILE",
        help="a table of scans to leave out, with participant_id and optionally session_id and reason",
    )
