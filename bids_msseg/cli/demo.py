"""`bids-msseg-tools demo`: both levels on a small simulated study."""

import argparse
from pathlib import Path

from bids_msseg.cli import app
from bids_msseg.cli.console import DONE
from bids_msseg.cli.parser import build_parser

_GROUP_OPTIONS = (
    "--group-column",
    "group",
    "--reference-group",
    "control",
    "--covariates",
    "icv",
    "--predictors",
    "edss",
)


def add_parser(subparsers: argparse._SubParsersAction) -> None:
    summary = "simulate a small study, segment it and compare its groups"
    parser = subparsers.add_parser("demo", help=summary, description=summary)
    parser.add_argument(
        "folder", nargs="?", type=Path, default=Path("demo"), metavar="FOLDER", help="where to work (default: demo)"
    )
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    from bids_msseg.workflow.demo import PEOPLE, simulate_dataset
    from bids_msseg.workflow.participant.job import report_path

    dataset, output = args.folder / "simulated", args.folder / "derivatives"
    simulate_dataset(dataset)
    for level in (("participant",), ("group", *_GROUP_OPTIONS)):
        if status := app.run(build_parser().parse_args([str(dataset.absolute()), str(output.absolute()), *level])):
            return status
    print(
        "\nThe scans are simulated and coarse, so the results show the workflow and not the accuracy.\n"
        f"  Dataset:             {dataset}\n"
        f"  A patient's report:  {report_path(output, PEOPLE[-1].label)}\n"
        f"  Table of volumes:    {output / 'group' / 'volumes.tsv'}\n"
        f"  Group report:        {output / 'group' / 'report.html'}"
    )
    return DONE
