"""`--dry-run`: which images a run would use, and which results it would replace."""

import argparse
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import groupby

from bids_msseg.cli.console import DONE, FAILED
from bids_msseg.cli.parser import job_options
from bids_msseg.corrections.pending import is_behind
from bids_msseg.dataset.scan import Scan
from bids_msseg.derivatives.change_files import ChangeFiles
from bids_msseg.errors import InputError
from bids_msseg.settings import Settings
from bids_msseg.workflow.participant.freezing import frozen_images, is_frozen, references_of, saved_as
from bids_msseg.workflow.participant.job import Job, describe_job
from bids_msseg.workflow.participant.level import warn_of_odd_contrasts
from bids_msseg.workflow.participant.rerun import Action, Plan, foresee, frozen_fault, requests_of

_WOULD = {
    Action.SEGMENT: "would be segmented again, replacing its result",
    Action.REWRITE: "would be rewritten without a new fit",
    Action.ANNOTATE: "would have its warnings updated",
    Action.SKIP: "is already done",
    Action.KEEP: "is frozen, and stays as it is",
}


def dry_run(scans: Sequence[Scan], args: argparse.Namespace, settings: Settings) -> int:
    scans = [_with_headers_checked(scan) for scan in scans]
    fates: dict[str, str] = {}
    # Without results there is nothing to redo, and no need to fetch the atlas.
    if any(args.output_dir.glob("sub-*")):
        job = describe_job(args.bids_dir, args.output_dir, settings, **job_options(args))
        scans = [_with_freezing_checked(scan, job) for scan in scans]
        for _, group in groupby(scans, lambda scan: scan.participant):
            plans = foresee(own := [scan for scan in group if scan.problem is None], job)
            fates |= {scan.name: _fate(scan, plans[scan.name], job) for scan in own if scan.name in plans}
    print(_table_of_choices(scans, fates))
    warn_of_odd_contrasts(scans)
    return FAILED if any(scan.problem for scan in scans) else DONE


def _fate(scan: Scan, plan: Plan, job: Job) -> str:
    if not saved_as(scan, job).has("dseg.json"):
        return "would be segmented" + ", against the frozen sessions" * bool(references_of(scan, job))
    link = "although" if plan.action is Action.KEEP else "because"
    fate = _WOULD[plan.action] + (f", {link} {' and '.join(plan.reasons)}" if plan.reasons else "")
    return fate + "; its corrections would be applied" * is_behind(saved_as(scan, job))


def _with_freezing_checked(scan: Scan, job: Job) -> Scan:
    """The scan, with the problem that keeps it from staying frozen or from following the frozen sessions."""
    try:
        if is_frozen(scan, job):
            return replace(scan, problem=frozen_fault(scan, job))
        if job.freeze and scan.problem is None:
            requests_of([scan], references := references_of(scan, job), job)
            for reference in references:
                frozen_images(reference, job)
            ChangeFiles(job.output_dir, scan.participant).check_frozen()
    except InputError as error:
        return replace(scan, problem=str(error))
    return scan


def _with_headers_checked(scan: Scan) -> Scan:
    """The scan, with the problem that a run would find in its images' headers."""
    from bids_msseg.images.loading import read_grid

    try:
        for path in filter(None, [*scan.paths.values(), scan.lesion_mask]):
            read_grid(path)
    except InputError as error:
        return replace(scan, problem=str(error))
    return scan


def _table_of_choices(scans: Sequence[Scan], fates: Mapping[str, str]) -> str:
    rows = [("scan", "contrast", "image", "reason")]
    for scan in scans:
        for contrast, choice in (
            scan.images | ({"post-contrast": scan.post_contrast} if scan.post_contrast else {})
        ).items():
            others = ", ".join(path.name for path in choice.candidates if path != choice.path)
            rows.append((scan.name, contrast, choice.path.name, choice.reason + (f"; not {others}" if others else "")))
        rows += [(scan.name, "n/a", path.name, f"ruled out by {reason}") for path, reason in scan.skipped.items()]
        if scan.lesion_mask is not None:
            rows.append((scan.name, "lesions", scan.lesion_mask.name, "--lesion-masks"))
        if scan.name in fates:
            rows.append((scan.name, "n/a", "n/a", fates[scan.name]))
        if scan.problem is not None:
            rows.append((scan.name, "n/a", "n/a", f"would fail: {scan.problem}"))
        else:
            rows += [(scan.name, "n/a", "n/a", f"warning: {note}") for note in scan.notes]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
