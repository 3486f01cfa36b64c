"""`bids-msseg-tools atlas`: prepare the trained parts ahead of their first use."""

import argparse
from pathlib import Path

from bids_msseg.cli.console import DONE


def add_parser(subparsers: argparse._SubParsersAction) -> None:
    summary = "download and convert the atlas, and print its folder"
    parser = subparsers.add_parser("atlas", help=summary, description=summary)
    parser.add_argument(
        "folder", nargs="?", type=Path, metavar="FOLDER", help="a folder for --atlas-dir (default: the user's cache)"
    )
    parser.add_argument("--wheel", type=Path, metavar="FILE", help="convert this copy of the published wheel, offline")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    from bids_msseg.atlas.cache import prepare_atlas

    print(prepare_atlas(args.folder, args.wheel))
    return DONE
