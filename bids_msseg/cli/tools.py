"""The `bids-msseg-tools` command. Each tool is a module with `add_parser`, which sets `run` as a default."""

import argparse
from collections.abc import Sequence

from bids_msseg import __version__
from bids_msseg.cli import (
    atlas,
    calibrate,
    check_gpu,
    demo,
    evaluate,
    review,
    segment,
    slurm,
    train_lesions,
    train_prior,
    train_shape,
)
from bids_msseg.cli.console import run_main
from bids_msseg.cli.options import Parser

TOOLS = (demo, atlas, segment, slurm, check_gpu, review, evaluate, calibrate, train_lesions, train_shape, train_prior)


def build_parser() -> argparse.ArgumentParser:
    parser = Parser(prog="bids-msseg-tools", description="Tools that go with bids-msseg.")
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    subparsers = parser.add_subparsers(title="tools", metavar="TOOL", required=True)
    for tool in TOOLS:
        tool.add_parser(subparsers)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    return run_main(build_parser, argv)
