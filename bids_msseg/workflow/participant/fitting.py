"""One fit, of a scan or of sessions together: doing what `rerun.py` decides, and leaving a record if that fails."""

import importlib
import logging
import traceback
from collections.abc import Sequence
from concurrent.futures import Future, wait
from dataclasses import replace
from functools import cache, partial
from typing import TYPE_CHECKING, Literal, NamedTuple

from bids_msseg.dataset.scan import Scan
from bids_msseg.dataset.sidecars import read_json_object
from bids_msseg.derivatives.formats import itk_transform
from bids_msseg.derivatives.saved import SavedScan
from bids_msseg.derivatives.staging import ScanStore, all_locked
from bids_msseg.derivatives.writing import FORMAT_VERSION, write_json
from bids_msseg.errors import InputError, explain
from bids_msseg.segmentation.stopwatch import Stopwatch
from bids_msseg.stopping import halt_if_stopping
from bids_msseg.threads import in_background
from bids_msseg.workflow.participant.fit_inputs import fitting_of, name_of
from bids_msseg.workflow.participant.freezing import is_frozen, references_of, saved_as
from bids_msseg.workflow.participant.gpu_worker import fit_somewhere
from bids_msseg.workflow.participant.job import Job, report_path
from bids_msseg.workflow.participant.provenance import Record, notes_of
from bids_msseg.workflow.participant.rerun import Action, Plan, decide, frozen_fault, requests_of, unheeded
from bids_msseg.workflow.participant.saving import rewrite_result, save_result, update_notes

if TYPE_CHECKING:
    pass

logger = logging.getLogger(__name__)


class ScanOutcome(NamedTuple):
    name: str
    status: Literal["pass", "warn", "fail"]
    skipped: bool = False


def process_together(scans: Sequence[Scan], job: Job) -> list[ScanOutcome]:
    """Bring up to date the outputs of one scan, or of sessions that share a fit. An error fails these alone."""
    try:
        with all_locked(job.output_dir, scans) as stores:
            changed = _update(scans, job, stores)
            qualities = [read_json_object(store.files / "qc.json") for store in stores]
    except Exception as error:
        logger.debug("%s: %s", name_of(scans), traceback.format_exc().rstrip())
        prefix = "The joint fit of the sessions failed. " if len(scans) > 1 else ""
        return [record_failure(scan, job, prefix + explain(error)) for scan in scans]
    return [_conclude(*each) for each in zip(scans, qualities, changed, strict=True)]


def keep_frozen(scan: Scan, job: Job) -> ScanOutcome:
    """Check a frozen result, and write nothing."""
    if fault := frozen_fault(scan, job):
        return record_failure(scan, job, fault)
    if reasons := unheeded(scan, job):
        logger.warning("%s is frozen, and stays as it is although %s.", scan.name, " and ".join(reasons))
    else:
        logger.info("%s: frozen, skipping it", scan.name)
    return _conclude(scan, saved_as(scan, job).quality(), changed=False)


def record_failure(scan: Scan, job: Job, reason: str) -> ScanOutcome:
    """Leave a `fail` record: in place of a result, or beside an earlier one, which is kept."""
    halt_if_stopping()
    logger.error("%s failed: %s", scan.name, reason, extra={"scan": scan.name, "finished": True})
    if is_frozen(scan, job):
        return ScanOutcome(scan.name, "fail")
    store = ScanStore(job.output_dir, scan)
    record = {"FormatVersion": FORMAT_VERSION, "Status": "fail", "Reasons": [reason]}
    try:
        with store.locked():
            report_path(job.output_dir, scan.participant).unlink(missing_ok=True)
            if (store.files / "dseg.json").exists():
                logger.warning("%s: the earlier result is kept", scan.name)
                write_json(store.files / "failure.json", record)
            else:
                write_json(store.files / "qc.json", record)
    except (OSError, InputError) as error:
        logger.error("%s: the failure could not be recorded: %s", scan.name, error)
    return ScanOutcome(scan.name, "fail")


def _conclude(scan: Scan, quality: Record, changed: bool) -> ScanOutcome:
    level = {"pass": logging.INFO, "warn": logging.WARNING, "fail": logging.ERROR}[quality["Status"]]
    verdict = " ".join([f"quality: {quality['Status']}.", *quality["Reasons"]])
    logger.log(level, "%s: %s", scan.name, verdict, extra={"scan": scan.name, "finished": True})
    return ScanOutcome(scan.name, quality["Status"], skipped=not changed)


def _update(scans: Sequence[Scan], job: Job, stores: Sequence[ScanStore]) -> list[bool]:
    """For each scan, whether any file had to change."""
    for scan in scans:
        if scan.problem is not None:
            raise InputError(scan.problem)
    if is_frozen(scans[0], job):
        # Another job has finished it in the meantime.
        return [False] * len(scans)
    references = references_of(scans[0], job)
    requests = requests_of(scans, references, job)
    plans = decide(scans, requests, job)
    if plans[0].action is not Action.SEGMENT:
        return [_refresh(*each, job) for each in zip(scans, stores, plans, requests, strict=True)]
    if reasons := plans[0].reasons:
        which = f"all sessions of {name_of(scans)}" if len(scans) > 1 else name_of(scans)
        logger.info("Segmenting %s again because %s.", which, " and ".join(reasons))
    _segment(scans, references, job, stores, requests)
    return [True] * len(scans)


def _refresh(scan: Scan, store: ScanStore, plan: Plan, request: Record, job: Job) -> bool:
    """Update a result whose fit still stands. Returns whether any file had to change."""
    if plan.action is Action.REWRITE:
        logger.info("Rewriting %s without a new fit because %s.", scan.name, " and ".join(plan.reasons))
        rewrite_result(scan, job, store, request)
    else:
        logger.info("%s: already done with these inputs and settings, skipping it", scan.name)
    if plan.action is Action.ANNOTATE:
        report_path(job.output_dir, scan.participant).unlink(missing_ok=True)
        (store.files / "failure.json").unlink(missing_ok=True)
        update_notes(store.files, notes_of(scan, read_json_object(store.files / "dseg.json")))
    return plan.action is not Action.SKIP


def _segment(
    scans: Sequence[Scan],
    references: Sequence[SavedScan],
    job: Job,
    stores: Sequence[ScanStore],
    requests: Sequence[Record],
) -> None:
    for scan in scans:
        for contrast, choice in scan.images.items():
            logger.info("%s: %s is %s (%s)", scan.name, contrast, choice.path.name, choice.reason)
        if scan.post_contrast:
            logger.info("%s: the post-contrast T1w is %s", scan.name, scan.post_contrast.path.name)
        for path, reason in scan.skipped.items():
            logger.info("%s: %s is ruled out by %s", scan.name, path.name, reason)
    announce = partial(_announce, name_of(scans), scans[0].name)
    with (reading := Stopwatch(None))("read"):
        fitting = fitting_of(scans, references, job, announce)
    results, computed = fit_somewhere(fitting, job.settings)
    # It holds all the images.
    del fitting
    announce("writing")
    # Any error there comes up again where it matters.
    wait([_writers()])
    for scan, store, request, result in zip(scans, stores, requests, results, strict=True):
        result = replace(result, stage_seconds=reading.plus(result.stage_seconds))
        save_result(scan, store, result, request | computed, job)


def _announce(name: str, first_scan: str, stage: str) -> None:
    logger.info("%s: %s", name, stage, extra={"scan": first_scan, "stage": stage})
    # During the fit, a core is often idle.
    if stage == "coarse fit":
        _writers()


@cache
def _writers() -> Future:
    """Import what writes the results and the report, in the background."""

    def load() -> None:
        for name in ("workflow.participant.outputs", "workflow.participant.mapped_outputs"):
            importlib.import_module(f"bids_msseg.{name}")
        importlib.import_module("bids_msseg.reports.participant").load_templates()
        itk_transform()

    return in_background(load)
