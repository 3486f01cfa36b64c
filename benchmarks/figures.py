"""Measure the manual's figures, a group at a time, and write its tables.

    python -m benchmarks.figures DATA OUT [--only GROUP ...]

A group is a module of this folder with a function `measure`, and a function of the same name in `tables/`. Results
are kept in OUT, and are used again only if the code that the group imports, the weights, the libraries and the scans
are the same. So a run can be stopped, and two can work on different groups. The last five need an idle machine.
"""

import argparse
import logging
from importlib import import_module
from pathlib import Path

from bids_msseg.workflow.resources import set_up_process, usable_cores

GROUPS = (
    *("structures", "ventricles", "motion", "planted", "paper", "stress", "damage"),
    *("regions", "atrophy", "changes", "lesions", "healthy", "contrast", "false_positives", "examples", "upgrade"),
    *("kinds", "large_study", "review", "demo", "speed"),
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, help="the public datasets, laid out as in benchmarks/README.md")
    parser.add_argument("out", type=Path, help="a folder for the results")
    parser.add_argument("--only", nargs="+", choices=GROUPS, default=GROUPS, metavar="GROUP", help=", ".join(GROUPS))
    parser.add_argument("--nprocs", type=int, help="the most cores to use, in all groups but speed")
    args = parser.parse_args()
    if not any(args.data.glob("*/dataset_description.json")):
        parser.error(f"{args.data} holds no dataset. Lay the scans out as in benchmarks/README.md.")
    set_up_process(usable_cores(args.nprocs))
    logging.basicConfig(format="%(asctime)s %(message)s")
    logging.getLogger("bids_msseg.training").setLevel(logging.INFO)

    from benchmarks.reuse import Bench, kept

    bench = Bench(args.data.resolve(), args.out.resolve())
    for group in args.only:
        module = import_module(f"benchmarks.{group}")
        path = bench.folder(module.__name__) / getattr(module, "results_name", lambda: "results.json")()
        print(f"{group}: {'reusing' if path.exists() else 'measuring into'} {path}", flush=True)
        results = kept(path, lambda module=module: module.measure(bench))
        from benchmarks import manual, tables

        for page in manual.rewrite(getattr(tables, group)(results), group, bench.identity(module.__name__)):
            print(f"{group}: wrote {page}", flush=True)


if __name__ == "__main__":
    main()
