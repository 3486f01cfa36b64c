"""`bids-msseg-tools review`: the page on which a person checks and corrects the lesions."""

import argparse
import getpass
from pathlib import Path

from bids_msseg.cli.console import DONE
from bids_msseg.derivatives.folder import check_output_folder

USUAL_PORT = 8765


def add_parser(subparsers: argparse._SubParsersAction) -> None:
    summary = "serve a page, on this machine only, on which to review and correct the lesions"
    parser = subparsers.add_parser("review", help=summary, description=summary)
    add = parser.add_argument
    add("output_dir", type=Path, metavar="OUTPUT_DIR", help="the participant level's derivatives")
    add("--port", type=_port, metavar="N", help=f"the port to listen on (default: {USUAL_PORT}, or else a free one)")
    add("--reviewer", metavar="NAME", help="the name that decisions are saved under (default: your user name)")
    add("--hide-labels", action="store_true", help="show codes in place of participant labels that reveal the group")
    parser.set_defaults(run=run, farewell="The page is closed. Run the group level again to apply the decisions.")


def _port(text: str) -> int:
    if not (text.isdecimal() and int(text) < 2**16):
        raise argparse.ArgumentTypeError(f"{text!r} is not a port. Give a number from 1024 to 65535")
    return int(text)


def _user_name() -> str:
    """A container's user may have none. The page then asks."""
    try:
        return getpass.getuser()
    except (KeyError, OSError):
        return ""


def run(args: argparse.Namespace) -> int:
    check_output_folder(args.output_dir)
    from bids_msseg.review.server import listen, review_server
    from bids_msseg.review.study import open_study

    with listen([USUAL_PORT, 0] if args.port is None else [args.port]) as connection:
        study = open_study(args.output_dir, hide_labels=args.hide_labels)
        server, address = review_server(study, connection, args.reviewer or _user_name())
        print(f"Open this address in a browser, and keep it to yourself:\n\n    {address}\n")
        print(f"Each decision is saved at once in {study.decisions.path}. Stop with Ctrl-C.", flush=True)
        server.run()
    return DONE
