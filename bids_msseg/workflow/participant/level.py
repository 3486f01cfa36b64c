"""The participant level. The unit of work is one participant: their scans in order, then their report."""

import logging
import traceback
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any

from bids_msseg import runtime
from bids_msseg.corrections.decisions import decision_table
from bids_msseg.corrections.pending import corrections_are_due, strays
from bids_msseg.dataset.entities import folder_labels, listed, select_labels
from bids_msseg.dataset.scan import Scan
from bids_msseg.derivatives.applied import read_applied
from bids_msseg.derivatives.folder import describe_dataset, save_surface, update_bidsignore
from bids_msseg.derivatives.saved import find_scans
from bids_msseg.derivatives.staging import exclusive
from bids_msseg.errors import InputError
from bids_msseg.settings import Settings
from bids_msseg.stopping import halt_if_stopping
from bids_msseg.workflow.participant.fitting import ScanOutcome, keep_frozen, process_together, record_failure
from bids_msseg.workflow.participant.freezing import (
    finished_sessions,
    is_frozen,
    references_of,
    saved_as,
    warn_of_sessions_apart,
)
from bids_msseg.workflow.participant.gpu_worker import GpuWorker
from bids_msseg.workflow.participant.job import Job, describe_job, report_path
from bids_msseg.workflow.participant.joining import in_order, joinable, sessions_held, split_into_fits
from bids_msseg.workflow.participant.rerun import changes_are_due, report_is_due
from bids_msseg.workflow.participant.workers import Worker, WorkerDied, map_on_workers
from bids_msseg.workflow.resources import Limits, plan_workers

logger = logging.getLogger(__name__)


def prepare_job(bids_dir: Path | None, output_dir: Path, settings: Settings, **options: Any) -> Job:
    """Check what every scan needs, and write the output folder's top-level files. `options` are `describe_job`'s."""
    from bids_msseg.atlas.standard import load_standard

    if settings.device == "gpu":
        runtime.require_gpu()
    decision_table(output_dir).all()
    job = describe_job(bids_dir, output_dir, settings, **options)
    describe_dataset(output_dir, bids_dir)
    if job.mapped.standard:
        save_surface(output_dir, load_standard(job.mapped.standard).surface)
    return job


def run_participants(scans: Sequence[Scan], job: Job, limits: Limits) -> bool:
    """Process the scans, which are sorted by participant. Returns whether all is done and none failed."""
    participants = {label: list(own) for label, own in groupby(scans, lambda scan: scan.participant)}
    together = max((sessions_held(own, job) for own in participants.values()), default=1)
    count, cores, gpu_cores = plan_workers(limits, len(participants), job.settings.device, together)
    used = min(count * cores + gpu_cores, limits.cores)
    # With no other scan to protect from a crash, a worker would only cost time.
    alone = len(scans) == 1 and (limits.cores_each or limits.cores) >= limits.cores
    logger.info(
        "Scans: %d. Cores: %d. Side by side: %d.",
        len(scans),
        limits.cores if alone else used,
        count,
        extra={"total": len(scans)},
    )
    if alone:
        outcomes = list(process_participant(scans[0].participant, scans, job))
    else:
        gpu = GpuWorker(gpu_cores) if gpu_cores else None
        results = map_on_workers(partial(_on_worker, job), participants.values(), count=count, cores=cores, server=gpu)
        outcomes = [outcome for result in results for outcome in result]
    unreported = [label for label in participants if report_is_due(label, job)]
    warn_of_odd_contrasts(scans)
    done = _summarise(outcomes, unreported, job.output_dir)
    if unmeasured := [label for label, own in participants.items() if changes_are_due(own, job)]:
        logger.error("No changes for: %s. The log says why.", ", ".join(unmeasured))
    for sentence in strays(job.output_dir):
        logger.warning("%s", sentence)
    if uncorrected := [label for label in participants if corrections_are_due(job.output_dir, label)]:
        logger.error("Corrections are still to be applied for: %s. See the log, and run again.", ", ".join(uncorrected))
    return done and not unmeasured and not uncorrected


def warn_of_odd_contrasts(scans: Sequence[Scan]) -> None:
    contrasts = {scan.name: "+".join(scan.images) for scan in scans if scan.images}
    if len(counts := Counter(contrasts.values())) > 1:
        usual, count = counts.most_common(1)[0]
        odd = [f"{name} ({own})" for name, own in contrasts.items() if own != usual]
        logger.warning(
            "%d of %d scans have %s, but not %s. Volumes and lesion loads depend on the contrasts: to compare them, "
            "give all the same --contrasts.",
            *(count, len(contrasts), usual, listed(odd)),
        )


def process_participant(participant: str, scans: Sequence[Scan], job: Job) -> Iterator[ScanOutcome]:
    """Yield the outcome of each scan as it ends, then update the changes and the report."""
    # An approval is of the result as it is now. What cannot be applied yet may be after a new fit.
    _correct(job.output_dir, participant, job.bids_dir)
    changed, fits = False, split_into_fits(scans, job)
    yield from (keep_frozen(scan, job) for scan in scans if is_frozen(scan, job))
    # Frozen changes must let go of a deleted session before it gets another result.
    if job.freeze and not _update_changes(scans, job):
        reason = "It was not segmented, as the participant's frozen results have a fault. The error above names it."
        yield from (record_failure(scan, job, reason) for fit in fits for scan in fit)
    else:
        for outcome in _process_fits(fits, job):
            changed |= not outcome.skipped
            yield outcome
        _update_changes(scans, job)
        warn_of_sessions_apart(participant, job)
    for error in _correct(job.output_dir, participant, job.bids_dir):
        logger.error("%s", error)
    _warn_of_corrections(job.output_dir, participant)
    if changed or report_is_due(participant, job):
        _draw_report(job.output_dir, participant)


def _correct(output_dir: Path, participant: str, bids_dir: Path | None) -> list[str]:
    if not corrections_are_due(output_dir, participant):
        return []
    from bids_msseg.workflow.participant.correcting import apply_corrections

    update_bidsignore(output_dir)
    return apply_corrections(output_dir, participant, bids_dir)


def _warn_of_corrections(output_dir: Path, participant: str) -> None:
    for scan in find_scans(output_dir, participant):
        for problem in applied.problems if (applied := read_applied(scan)) else ():
            logger.warning("%s: %s", scan.name, problem)


def bring_up_to_date(output_dir: Path, bids_dir: Path | None, participants: Sequence[str] | None = None) -> None:
    """Apply the corrections that are due, for a command that only reads results. Raises if any cannot be applied."""
    decision_table(output_dir).all()
    errors = []
    for label in folder_labels(output_dir, "sub-") if output_dir.is_dir() else ():
        if (participants is None or label in participants) and corrections_are_due(output_dir, label):
            errors += _correct(output_dir, label, bids_dir)
            _draw_report(output_dir, label)
    if errors:
        raise InputError(" ".join(errors))


def _process_fits(fits: Sequence[Sequence[Scan]], job: Job) -> Iterator[ScanOutcome]:
    for index, fit in enumerate(fits):
        yield from process_together(fit, job)
        if _holds_back(fit[0], job):
            yield from _wait_for(fit[0], [scan for later in fits[index + 1 :] for scan in later], job)
            return


def _holds_back(scan: Scan, job: Job) -> bool:
    """Whether a session has ended in an error, but could still join the frozen ones if no later session does."""
    if not scan.session or saved_as(scan, job).has("dseg.json") or not finished_sessions(scan.participant, job):
        return False
    try:
        return bool(references_of(scan, job))
    except InputError:
        return False


def _wait_for(failed: Scan, later: Sequence[Scan], job: Job) -> list[ScanOutcome]:
    reason = (
        f"It would be frozen ahead of {failed.name}, which failed. Mend that, or leave it out with --session-label."
    )
    return [record_failure(scan, job, reason) for scan in later]


def _update_changes(scans: Sequence[Scan], job: Job) -> bool:
    """Returns whether they are up to date."""
    if not scans or not changes_are_due(scans, job):
        return True
    from bids_msseg.workflow.participant.comparison import update_changes

    return update_changes(scans, job)


def redraw_reports(output_dir: Path, bids_dir: Path | None, participants: Sequence[str] | None) -> bool:
    """Draw reports from saved derivatives alone. Returns whether all were drawn."""
    if not (existing := folder_labels(output_dir, "sub-")):
        raise InputError(f"{output_dir} has no results to draw. Run the participant level without --reports-only.")
    decision_table(output_dir).all()
    drawn = []
    for label in select_labels(participants, existing, "sub-", output_dir):
        for error in (errors := _correct(output_dir, label, bids_dir)):
            logger.error("%s", error)
        _warn_of_corrections(output_dir, label)
        drawn.append(_draw_report(output_dir, label) and not errors)
    return all(drawn)


def _on_worker(job: Job, worker: Worker, scans: Sequence[Scan]) -> list[ScanOutcome]:
    """After a crash, fail the fit that was under way and go on with the rest."""
    participant = scans[0].participant
    outcomes: list[ScanOutcome] = []

    def remaining() -> list[Scan]:
        return [scan for scan in scans if all(outcome.name != scan.name for outcome in outcomes)]

    while True:
        try:
            for outcome in worker.run(process_participant, participant, remaining(), job):
                outcomes.append(outcome)
            return outcomes
        except WorkerDied as error:
            halt_if_stopping()
            if not (left := remaining()):
                logger.error("sub-%s: the report could not be drawn. %s", participant, error)
                return outcomes
            left = in_order(left, job) if job.freeze else left
            outcomes += [record_failure(scan, job, str(error)) for scan in (joinable(left, job) or left[:1])]
            if _holds_back(left[0], job):
                outcomes += _wait_for(left[0], [scan for scan in remaining() if not is_frozen(scan, job)], job)


def _draw_report(output_dir: Path, participant: str) -> bool:
    try:
        from bids_msseg.reports.participant import write_participant_report

        with exclusive(output_dir, report_path(output_dir, participant).name):
            logger.info("sub-%s: report in %s", participant, write_participant_report(output_dir, participant))
    except Exception as error:
        logger.debug("sub-%s: %s", participant, traceback.format_exc().rstrip())
        logger.error("sub-%s: the report could not be drawn, but the results are saved: %s", participant, error)
        return False
    return True


def _summarise(outcomes: Sequence[ScanOutcome], unreported: Sequence[str], output_dir: Path) -> bool:
    counts = Counter(outcome.status for outcome in outcomes)
    logger.info(
        "Finished: %d pass, %d warn, %d fail (%d already done). Results are in %s",
        *(counts[status] for status in ("pass", "warn", "fail")),
        sum(outcome.skipped for outcome in outcomes),
        output_dir,
    )
    if failed := [outcome.name for outcome in outcomes if outcome.status == "fail"]:
        logger.error("Failed: %s", ", ".join(failed))
    if unreported:
        logger.error("No report for: %s. Try again with --reports-only.", ", ".join(unreported))
    return not failed and not unreported
