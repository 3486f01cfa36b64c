"""`bids-msseg-tools demo`: both levels on a small simulated study."""

import argparse
import shlex
import shutil
import sys
from pathlib import Path

from bids_msseg.cli import app
from bids_msseg.cli.console import DONE
from bids_msseg.cli.parser import build_parser
from bids_msseg.workflow import resources

_LEVELS = (
    "participant --longitudinal",
    "group --group-column group --reference-group control --covariates age icv --predictors edss",
)


def add_parser(subparsers: argparse._SubParsersAction) -> None:
    summary = "simulate a small study of MS, segment it, compare its groups, and show what was planted and found"
    parser = subparsers.add_parser("demo", help=summary, description=summary)
    add = parser.add_argument
    add("folder", nargs="?", type=Path, default=Path("demo"), metavar="FOLDER", help="where to work (default: demo)")
    add("--simulate-only", action="store_true", help="write the dataset and stop, as the tutorial does")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    resources.set_up_process(resources.usable_cores(None))
    from bids_msseg.workflow.demo import SHOWN, Demo, findings, simulate_study
    from bids_msseg.workflow.participant.job import report_path

    simulate_study(demo := Demo(args.folder))
    if args.simulate_only:
        print(f"The dataset is in {demo.dataset}, and what was planted in it is in {demo.planted}.")
        return DONE
    folders = [str(demo.dataset.absolute()), str(demo.output.absolute())]
    for level in _LEVELS:
        if status := app.run(build_parser().parse_args([*folders, *level.split()])):
            return status

    print(f"\n{'':<48}{'Planted':>9}{'Found':>9}")
    for measure, planted, found, p in findings(demo):
        print(f"{measure:<48}{planted:>9}{found:>9}" + ("" if p is None else f"   corrected p = {p:.2g}"))
    print(
        "\nSimulated scans are easier than real ones, so this shows the workflow and not the accuracy.\n"
        f"  The truth of each scan:  {demo.planted}\n"
        f"  A patient's report:      {report_path(demo.output, SHOWN)}\n"
        f"  The group report:        {demo.output / 'group' / 'report.html'}\n"
        f"  To review the lesions:   {shlex.join([_this_command(), 'review', str(demo.output)])}"
    )
    return DONE


def _this_command() -> str:
    """Under `make demo`, its environment is not on the PATH."""
    name = "bids-msseg-tools"
    return name if shutil.which(name) else str(Path(sys.executable).with_name(name))
