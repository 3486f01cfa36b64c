"""`bids-msseg-tools calibrate`: the lesion threshold that suits a centre's manual masks."""

import argparse

from bids_msseg.cli.evaluate import add_folders, exit_status, labels_folder, print_table
from bids_msseg.derivatives.folder import check_output_folder


def add_parser(subparsers: argparse._SubParsersAction) -> None:
    summary = "choose the lesion threshold from manual masks, and test the choice by leaving one participant out"
    add_folders(subparsers.add_parser("calibrate", help=summary, description=summary)).set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    from bids_msseg.workflow.evaluation import calibrate

    check_output_folder(args.output_dir)
    result = calibrate(args.output_dir, labels_folder(args))
    print_table(result.scans)
    people = result.scans.groupby("participant_id")[["current_dice", "held_out_dice"]].mean()
    print(f"Mean Dice at the current threshold: {people['current_dice'].mean():.3f}")
    if len(people) > 1:
        print(f"Mean Dice, leaving one of {len(people)} participants out: {people['held_out_dice'].mean():.3f}")
    else:
        print("With one participant, the choice cannot be tested on anyone else. Label more before you rely on it.")
    print(f"The best threshold on all of them is {result.threshold:g}.")
    print(f"To apply it without a new fit, repeat the participant level with --lesion-threshold {result.threshold:g}")
    print(f"Tables and plot: {args.output_dir / 'group' / 'calibration*'}")
    return exit_status(result.unscored)
