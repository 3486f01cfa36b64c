"""The `bids-msseg` command. Heavy imports wait until the call is known to be right and the cores are limited."""

import argparse
from collections.abc import Sequence
from dataclasses import replace

from bids_msseg.cli.console import DONE, FAILED, held_messages, log_file, run_main
from bids_msseg.cli.options import spaces_from, start_process
from bids_msseg.cli.parser import build_parser, checked_settings, query_from
from bids_msseg.dataset.scan import Scan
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
    from bids_msseg.workflow.participant.level import prepare_job, run_participants, warn_of_odd_contrasts

    with held_messages() as held:
        scans = find_scans(args.bids_dir, query_from(args))
    if args.dry_run:
        scans = [_with_headers_checked(scan) for scan in scans]
        print(_table_of_choices(scans))
        warn_of_odd_contrasts(scans)
        return FAILED if any(scan.problem for scan in scans) else DONE
    with log_file(args.output_dir, held):
        job = prepare_job(
            args.bids_dir,
            args.output_dir,
            settings,
            overwrite=args.overwrite,
            longitudinal=args.longitudinal,
            **spaces_from(args),
        )
        return DONE if run_participants(scans, job, limits) else FAILED


def _redraw(args: argparse.Namespace) -> int:
    from bids_msseg.workflow.participant.level import redraw_reports

    return DONE if redraw_reports(args.output_dir, args.participant_label) else FAILED


def _compare(args: argparse.Namespace) -> int:
    from bids_msseg.workflow.group.level import run_group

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


def _with_headers_checked(scan: Scan) -> Scan:
    """The scan, with the problem that a run would find in its images' headers."""
    from bids_msseg.images.loading import read_grid

    try:
        for path in filter(None, [*scan.paths.values(), scan.lesion_mask]):
            read_grid(path)
    except InputError as error:
        return replace(scan, problem=str(error))
    return scan


def _table_of_choices(scans: Sequence[Scan]) -> str:
    rows = [("scan", "contrast", "image", "reason")]
    for scan in scans:
        for contrast, choice in scan.images.items():
            others = ", ".join(path.name for path in choice.candidates if path != choice.path)
            rows.append((scan.name, contrast, choice.path.name, choice.reason + (f"; not {others}" if others else "")))
        rows += [(scan.name, "n/a", path.name, f"ruled out by {reason}") for path, reason in scan.skipped.items()]
        if scan.lesion_mask is not None:
            rows.append((scan.name, "lesions", scan.lesion_mask.name, "--lesion-masks"))
        if scan.problem is not None:
            rows.append((scan.name, "n/a", "n/a", f"would fail: {scan.problem}"))
        else:
            rows += [(scan.name, "n/a", "n/a", f"warning: {note}") for note in scan.notes]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
