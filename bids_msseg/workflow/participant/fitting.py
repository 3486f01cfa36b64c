"""One fit, of a scan or of sessions together: doing what `rerun.py` decides, and leaving a record if that fails."""

import importlib
import logging
import time
import traceback
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future, wait
from functools import cache, partial
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

from bids_msseg import runtime
from bids_msseg.corrections.masks import keep_edits
from bids_msseg.corrections.replacing import restore_automatic
from bids_msseg.dataset.scan import Scan
from bids_msseg.dataset.sidecars import read_json_object
from bids_msseg.derivatives.change_files import ChangeFiles
from bids_msseg.derivatives.formats import itk_transform
from bids_msseg.derivatives.integrity import CHECKSUMS, checksums
from bids_msseg.derivatives.saved import SavedScan
from bids_msseg.derivatives.staging import ScanFiles, ScanStore, all_locked
from bids_msseg.derivatives.writing import FORMAT_VERSION, write_json
from bids_msseg.errors import InputError, explain
from bids_msseg.files import atomic_write
from bids_msseg.images.loading import load_volume
from bids_msseg.settings import Settings
from bids_msseg.stopping import halt_if_stopping
from bids_msseg.threads import in_background
from bids_msseg.workflow.participant.freezing import is_frozen, references_of, restore, saved_as
from bids_msseg.workflow.participant.gpu_worker import Fitting, fit_somewhere
from bids_msseg.workflow.participant.job import Job, report_path
from bids_msseg.workflow.participant.provenance import THRESHOLD, Record, notes_of, with_t1_of
from bids_msseg.workflow.participant.rerun import Action, Plan, decide, frozen_fault, requests_of, unheeded
from bids_msseg.workflow.participant.workers import parent_serves

if TYPE_CHECKING:
    from bids_msseg.longitudinal.sessions import FrozenSession
    from bids_msseg.result import SegmentedScan

logger = logging.getLogger(__name__)

Announce = Callable[[str], None]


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
        logger.debug("%s: %s", _name(scans), traceback.format_exc().rstrip())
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


def _name(scans: Sequence[Scan]) -> str:
    return scans[0].name if len(scans) == 1 else f"sub-{scans[0].participant}"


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
        which = f"all sessions of {_name(scans)}" if len(scans) > 1 else _name(scans)
        logger.info("Segmenting %s again because %s.", which, " and ".join(reasons))
    _segment(scans, references, job, stores, requests)
    return [True] * len(scans)


def _refresh(scan: Scan, store: ScanStore, plan: Plan, request: Record, job: Job) -> bool:
    """Update a result whose fit still stands. Returns whether any file had to change."""
    if plan.action is Action.REWRITE:
        logger.info("Rewriting %s without a new fit because %s.", scan.name, " and ".join(plan.reasons))
        _rewrite(scan, job, store, request)
    else:
        logger.info("%s: already done with these inputs and settings, skipping it", scan.name)
    if plan.action is Action.ANNOTATE:
        report_path(job.output_dir, scan.participant).unlink(missing_ok=True)
        (store.files / "failure.json").unlink(missing_ok=True)
        _update_notes(store.files, notes_of(scan, read_json_object(store.files / "dseg.json")))
    return plan.action is not Action.SKIP


def _update_notes(files: ScanFiles, notes: list[str]) -> None:
    """Make these notes, and no earlier ones, warnings of the scan's verdict."""
    quality = read_json_object(files / "qc.json")
    if (earlier := quality.get("Notes", [])) != notes:
        reasons = [*(reason for reason in quality["Reasons"] if reason not in (*earlier, *notes)), *notes]
        status = "fail" if quality["Status"] == "fail" else "warn" if reasons else "pass"
        write_json(files / "qc.json", quality | {"Status": status, "Reasons": reasons, "Notes": notes})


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
    announce = partial(_announce, _name(scans), scans[0].name)
    results, computed = fit_somewhere(_fitting(scans, references, job, announce), job.settings)
    announce("writing")
    # Any error there comes up again where it matters.
    wait([_writers()])
    for scan, store, request, result in zip(scans, stores, requests, results, strict=True):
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


def save_result(scan: Scan, store: ScanStore, result: "SegmentedScan", record: Record, job: Job) -> None:
    """Replace the scan's files. `record` is its request."""
    keep_edits(saved_as(scan, job))
    with store.replacing() as files:
        _write(files, scan, result, record, job)
        _finish(files, scan, job, record)


class _Images(NamedTuple):
    """A scan's images and its lesion mask: their paths, or what they hold if another process is to fit them."""

    scan: Scan
    contrasts: Mapping[str, Any]
    lesion_mask: Any


def _contrasts(paths: Mapping[str, Any]) -> Mapping[str, Any]:
    from bids_msseg.segmentation.inputs import read_contrasts

    return read_contrasts(paths) if parent_serves() else paths


def _images(scan: Scan) -> _Images:
    mask = load_volume(scan.lesion_mask, mask=True) if scan.lesion_mask and parent_serves() else scan.lesion_mask
    return _Images(scan, _contrasts(scan.paths), mask)


def _fitting(scans: Sequence[Scan], references: Sequence[SavedScan], job: Job, announce: Announce) -> Fitting:
    frozen = {each.name: restore(each, job) for each in references}
    if references:
        sessions = " and ".join(f"ses-{each.session}" for each in references)
        logger.info("%s: fitting against %s", scans[0].name, sessions)
    elif len(scans) > 1:
        logger.info("%s: fitting together %s", _name(scans), ", ".join(f"ses-{scan.session}" for scan in scans))
    frozen = {name: own._replace(images=_contrasts(own.images)) for name, own in frozen.items()}
    return partial(_fit, list(map(_images, scans)), frozen, announce)


def _fit_alone(images: _Images, settings: Settings, announce: Announce) -> "SegmentedScan":
    from bids_msseg.segmentation.pipeline import segment_scan

    return segment_scan(images.contrasts, settings, lesion_mask=images.lesion_mask, on_stage=announce)


def _fit(
    sessions: Sequence[_Images], frozen: Mapping[str, "FrozenSession"], announce: Announce, settings: Settings
) -> "list[SegmentedScan]":
    if len(sessions) == 1 and not frozen:
        return [_fit_alone(sessions[0], settings, announce)]
    from bids_msseg.longitudinal.sessions import segment_against, segment_sessions

    if frozen:
        ((scan, contrasts, mask),) = sessions
        return [segment_against(frozen, scan.name, contrasts, settings, lesion_mask=mask, on_stage=announce)]
    images = {own.scan.name: own.contrasts for own in sessions}
    masks = {own.scan.name: own.lesion_mask for own in sessions if own.lesion_mask is not None}
    return list(segment_sessions(images, settings, lesion_masks=masks, on_stage=announce).values())


def _write(files: ScanFiles, scan: Scan, result: "SegmentedScan", record: Record, job: Job) -> None:
    started = time.perf_counter()
    from bids_msseg.workflow.participant.outputs import OutputWriter, describe_grid

    record["StageSeconds"] = {stage: round(value, 2) for stage, value in result.stage_seconds.items()} | {"writing": 0}
    OutputWriter(files, scan, record, job.settings).write(result, then=partial(_map, files, job, record))
    for contrast, choice in scan.images.items():
        record["Inputs"][contrast] |= describe_grid(choice.path)
    seconds = record["StageSeconds"]
    seconds["writing"] = round(time.perf_counter() - started - seconds.get("standard space", 0), 2)
    record["PeakMemoryMB"] = runtime.peak_memory_mb()


def _rewrite(scan: Scan, job: Job, store: ScanStore, request: Record) -> None:
    from bids_msseg.workflow.participant.outputs import OutputWriter

    restore_automatic(saved_as(scan, job), store)
    earlier = read_json_object(store.files / "dseg.json")
    record = with_t1_of(request, earlier) | {"Settings": earlier["Settings"] | {THRESHOLD: job.settings.threshold}}
    with store.replacing() as files:
        for name in (name for name in record["Outputs"] if not files.is_mapped(name)):
            atomic_write(files.folder / name, (store.files.folder / name).read_bytes())
        if record != earlier:
            OutputWriter(files, scan, record, job.settings).rewrite_lesions(saved_as(scan, job))
        _map(files, job, record)
        _finish(files, scan, job, record)


def _map(files: ScanFiles, job: Job, record: Record) -> None:
    if job.mapped.standard:
        from bids_msseg.workflow.participant.mapped_outputs import write_mapped

        started = time.perf_counter()
        write_mapped(files, record, job.mapped, job.settings)
        record["StageSeconds"]["standard space"] = round(time.perf_counter() - started, 2)


def _finish(files: ScanFiles, scan: Scan, job: Job, record: Record) -> None:
    _update_notes(files, notes_of(scan, record))
    record = record | {"Mapped": job.mapped.describe()}
    names = sorted(path.name for path in files.folder.iterdir())
    write_json(files / "dseg.json", record | {"Outputs": names, CHECKSUMS: checksums(files.folder, names)})
    # Should the run stop before it draws a new report, no report is better than that of another result.
    report_path(job.output_dir, scan.participant).unlink(missing_ok=True)
    if not job.freeze:
        ChangeFiles(job.output_dir, scan.participant).remove()
