"""One fit, of a scan or of sessions together: doing what `rerun.py` decides, and leaving a record if that fails."""

import logging
import time
import traceback
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Literal, NamedTuple

from bids_msseg import runtime
from bids_msseg.corrections.masks import keep_edits
from bids_msseg.corrections.replacing import restore_automatic
from bids_msseg.dataset.scan import Scan
from bids_msseg.dataset.sidecars import read_json_object
from bids_msseg.derivatives.change_files import ChangeFiles
from bids_msseg.derivatives.integrity import CHECKSUMS, checksums
from bids_msseg.derivatives.saved import SavedScan
from bids_msseg.derivatives.staging import ScanFiles, ScanStore, all_locked
from bids_msseg.derivatives.writing import FORMAT_VERSION, write_json
from bids_msseg.errors import InputError, explain
from bids_msseg.files import atomic_write
from bids_msseg.settings import Settings
from bids_msseg.stopping import halt_if_stopping
from bids_msseg.workflow.participant.freezing import is_frozen, references_of, restore, saved_as
from bids_msseg.workflow.participant.job import Job, report_path
from bids_msseg.workflow.participant.provenance import THRESHOLD, Record, notes_of, with_t1_of
from bids_msseg.workflow.participant.rerun import Action, Plan, decide, frozen_fault, requests_of, unheeded

if TYPE_CHECKING:
    from bids_msseg.result import SegmentedScan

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
    def announce(stage: str) -> None:
        logger.info("%s: %s", _name(scans), stage, extra={"scan": scans[0].name, "stage": stage})

    for scan in scans:
        for contrast, choice in scan.images.items():
            logger.info("%s: %s is %s (%s)", scan.name, contrast, choice.path.name, choice.reason)
        if scan.post_contrast:
            logger.info("%s: the post-contrast T1w is %s", scan.name, scan.post_contrast.path.name)
        for path, reason in scan.skipped.items():
            logger.info("%s: %s is ruled out by %s", scan.name, path.name, reason)
    from bids_msseg.compilation.jit import forget_executables, watch_compilation

    # Many sizes of image pile up executables.
    if runtime.release_memory():
        forget_executables()
    device = runtime.jax_device(job.settings.device)
    with watch_compilation() as compilation:
        results = _fit(scans, references, job, announce)
    announce("writing")
    runtime.release_memory()
    for scan, store, request, result in zip(scans, stores, requests, results, strict=True):
        record = request | {
            "Device": device.device_kind,
            "CompileSeconds": round(compilation.seconds, 2),
            "CompilationCacheMisses": compilation.cache_misses,
        }
        save_result(scan, store, result, record, job)


def save_result(scan: Scan, store: ScanStore, result: "SegmentedScan", record: Record, job: Job) -> None:
    """Replace the scan's files. `record` is its request."""
    keep_edits(saved_as(scan, job))
    with store.replacing() as files:
        _write(files, scan, result, record, job)
        _finish(files, scan, job, record)


def _fit_alone(scan: Scan, settings: Settings, announce: Callable[[str], None]) -> "SegmentedScan":
    from bids_msseg.segmentation.pipeline import segment_scan

    return segment_scan(scan.paths, settings, lesion_mask=scan.lesion_mask, on_stage=announce)


def _fit(
    scans: Sequence[Scan], references: Sequence[SavedScan], job: Job, announce: Callable[[str], None]
) -> "list[SegmentedScan]":
    settings = job.settings
    if references:
        from bids_msseg.longitudinal.sessions import segment_against

        (scan,), frozen = scans, {each.name: restore(each, job) for each in references}
        logger.info("%s: fitting against %s", scan.name, " and ".join(f"ses-{each.session}" for each in references))
        return [
            segment_against(frozen, scan.name, scan.paths, settings, lesion_mask=scan.lesion_mask, on_stage=announce)
        ]
    if len(scans) == 1:
        return [_fit_alone(scans[0], settings, announce)]
    from bids_msseg.longitudinal.sessions import segment_sessions

    logger.info("%s: fitting together %s", _name(scans), ", ".join(f"ses-{scan.session}" for scan in scans))
    masks = {scan.name: scan.lesion_mask for scan in scans if scan.lesion_mask}
    sessions = {scan.name: scan.paths for scan in scans}
    results = segment_sessions(sessions, settings, lesion_masks=masks, on_stage=announce)
    return [results[name] for name in sessions]


def _write(files: ScanFiles, scan: Scan, result: "SegmentedScan", record: Record, job: Job) -> None:
    started = time.perf_counter()
    from bids_msseg.workflow.participant.outputs import OutputWriter, describe_grid

    OutputWriter(files, scan, record, job.settings).write(result)
    for contrast, choice in scan.images.items():
        record["Inputs"][contrast] |= describe_grid(choice.path)
    seconds = result.stage_seconds | {"writing": time.perf_counter() - started}
    record["StageSeconds"] = {stage: round(value, 2) for stage, value in seconds.items()}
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
        _finish(files, scan, job, record)


def _finish(files: ScanFiles, scan: Scan, job: Job, record: Record) -> None:
    _update_notes(files, notes_of(scan, record))
    if job.mapped.standard:
        from bids_msseg.workflow.participant.mapped_outputs import write_mapped

        started = time.perf_counter()
        write_mapped(files, record, job.mapped, job.settings)
        record["StageSeconds"]["standard space"] = round(time.perf_counter() - started, 2)
    record = record | {"Mapped": job.mapped.describe()}
    names = sorted(path.name for path in files.folder.iterdir())
    write_json(files / "dseg.json", record | {"Outputs": names, CHECKSUMS: checksums(files.folder, names)})
    # Should the run stop before it draws a new report, no report is better than that of another result.
    report_path(job.output_dir, scan.participant).unlink(missing_ok=True)
    if not job.freeze:
        ChangeFiles(job.output_dir, scan.participant).remove()
