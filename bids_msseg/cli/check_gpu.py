"""`bids-msseg-tools check-gpu`: whether the GPU agrees with the CPU, and how fast each is."""

import argparse

from bids_msseg.cli.console import DONE, FAILED


def add_parser(subparsers: argparse._SubParsersAction) -> None:
    summary = "segment a simulated head on the GPU and on the CPU, and print both times and whether they agree"
    subparsers.add_parser("check-gpu", help=summary, description=summary).set_defaults(run=run)


def run(_: argparse.Namespace) -> int:
    from bids_msseg import runtime
    from bids_msseg.workflow import resources

    runtime.require_gpu()
    resources.set_up_process(cores := resources.usable_cores(None))
    from bids_msseg.workflow.gpu_check import check_gpu

    gpu, cpu, measures = check_gpu()
    for name, timing in ((f"GPU ({gpu.device})", gpu), (f"CPU ({cores} cores)", cpu)):
        print(f"{name}: {timing.seconds:.1f} s for a scan, and {timing.first_seconds:.1f} s for the first.")
    for measure in measures:
        print(f"{measure.name}: {measure.value:.2%} (at most {measure.limit:.1%} is expected)")
    if all(measure.value <= measure.limit for measure in measures):
        print("The GPU agrees with the CPU.")
        return DONE
    print("The GPU does not agree with the CPU. Use --device cpu, and please report these lines.")
    return FAILED
