"""`bids-msseg-tools atlas`: prepare the trained parts ahead of their first use."""

import argparse
from pathlib import Path

from bids_msseg.cli.console import DONE, logger
from bids_msseg.errors import InputError


def add_parser(subparsers: argparse._SubParsersAction) -> None:
    summary = "download and convert the atlas and the template, and print its folder"
    parser = subparsers.add_parser("atlas", help=summary, description=summary)
    parser.add_argument(
        "folder", nargs="?", type=Path, metavar="FOLDER", help="a folder for --atlas-dir (default: the user's cache)"
    )
    parser.add_argument("--wheel", type=Path, metavar="FILE", help="convert this copy of the published wheel, offline")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    from bids_msseg.atlas.cache import prepare_atlas
    from bids_msseg.atlas.standard_cache import prepare_standard
    from bids_msseg.atlas.store import write_notices

    folder = prepare_atlas(args.folder, args.wheel)
    try:
        prepare_standard(folder)
    except InputError as error:
        if args.wheel is None:
            raise
        logger.warning("The folder has no cortical parcels and no standard space. %s", error)
    try:
        write_notices(folder)
    except OSError as error:
        logger.warning("The licence notices could not be added to %s: %s", folder, error.strerror)
    print(folder)
    return DONE
