"""The `bids-msseg` command. Heavy imports wait until the call is known to be right and the cores are limited."""

import argparse
from collections.abc import Sequence

from bids_msseg.cli.console import DONE, FAILED, held_messages, log_file, run_main
from bids_msseg.cli.options import start_process
from bids_msseg.cli.parser import build_parser, checked_settings, job_options, query_from
from bids_msseg.derivatives.folder import check_output_folder
from bids_msseg.errors import InputError
from bids_msseg.settings import Settings
from bids_msseg.workflow.resources import Limits


def main(argv: Sequence[str] | None = None) -> int:
    def parser() -> argparse.ArgumentParser:
        (own := build_parser()).set_defaults(run=run)
        return own

    return run_main(parser, argv)


def run(args: argparse.Namespace) -> int:
    settings = checked_settings(args)
    check_output_folder(args.output_dir, args.bids_dir, args.lesion_masks)
    limits = start_process(args)
    if args.analysis_level == "participant" and not args.reports_only:
        return _segment(args, settings, limits)
    if not args.output_dir.is_dir():
        raise InputError(f"{args.output_dir} does not exist. Run the participant level into it first.")
    with log_file(args.output_dir):
        return _redraw(args) if args.reports_only else _compare(args)


def _segment(args: argparse.Namespace, settings: Settings, limits: Limits) -> int:
    from bids_msseg.dataset.discovery import find_scans
    from bids_msseg.workflow.participant.level import prepare_job, run_participants

    with held_messages() as held:
        scans = find_scans(args.bids_dir, query_from(args))
    if args.dry_run:
        from bids_msseg.cli.dry_run import dry_run

        return dry_run(scans, args, settings)
    with log_file(args.output_dir, held):
        job = prepare_job(args.bids_dir, args.output_dir, settings, **job_options(args))
        return DONE if run_participants(scans, job, limits) else FAILED


def _redraw(args: argparse.Namespace) -> int:
    from bids_msseg.workflow.participant.level import redraw_reports

    return DONE if redraw_reports(args.output_dir, args.bids_dir, args.participant_label) else FAILED


def _compare(args: argparse.Namespace) -> int:
    from bids_msseg.workflow.group.level import run_group
    from bids_msseg.workflow.participant.level import bring_up_to_date

    bring_up_to_date(args.output_dir, args.bids_dir, args.participant_label)
    no_covariates = args.covariates is not None and args.covariates[0].lower() == "none"
    run_group(
        args.bids_dir,
        args.output_dir,
        participants=args.participant_label,
        sessions=args.session_label,
        group_column=args.group_column,
        reference_group=args.reference_group,
        covariates=() if no_covariates else args.covariates,
        predictors=args.predictors or (),
        compare=args.compare or (),
        exclude=args.exclude,
    )
    return DONE
