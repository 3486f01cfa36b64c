"""One fit, of a scan or of sessions together: skip, re-threshold or segment, and leave a record if that fails."""

import logging
import shutil
import time
import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Literal, NamedTuple

import bids_msseg
from bids_msseg import runtime
from bids_msseg.dataset.scan import Scan
from bids_msseg.dataset.sidecars import read_json_object
from bids_msseg.derivatives.change_files import ChangeFiles
from bids_msseg.derivatives.staging import ScanFiles, ScanStore, all_locked
from bids_msseg.derivatives.writing import FORMAT_VERSION, write_json
from bids_msseg.errors import InputError
from bids_msseg.settings import Settings
from bids_msseg.workflow.participant.mapping import Mapped
from bids_msseg.workflow.participant.provenance import THRESHOLD, Record, changes, describe_requests, finished_record

if TYPE_CHECKING:
    from bids_msseg.result import Segmentation

logger = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class Job:
    """What all scans of a run share. `atlas` is the atlas's identity; loose files have no `bids_dir`."""

    bids_dir: Path | None
    output_dir: Path
    settings: Settings
    atlas: str
    overwrite: bool
    longitudinal: bool = False
    mapped: Mapped = field(default_factory=Mapped)


class Outcome(NamedTuple):
    name: str
    status: Literal["pass", "warn", "fail"]
    skipped: bool = False


def report_path(output_dir: Path, participant: str) -> Path:
    return output_dir / f"sub-{participant}.html"


def process_together(scans: Sequence[Scan], job: Job) -> list[Outcome]:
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


def record_failure(scan: Scan, job: Job, reason: str) -> Outcome:
    """Leave a `fail` record: in place of a result, or beside an earlier one, which is kept."""
    logger.error("%s failed: %s", scan.name, reason, extra={"scan": scan.name, "finished": True})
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
    except OSError as error:
        logger.error("%s: the failure could not be recorded: %s", scan.name, error)
    return Outcome(scan.name, "fail")


def explain(error: Exception) -> str:
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, OSError):
        return f"{error}. Check the free space and the permissions, then run the same command again."
    if isinstance(error, MemoryError):
        return "There was too little memory. Give the job more, or lower --nprocs."
    return f"Unexpected {type(error).__name__}: {error}. Please report it, with the traceback from the log file."


def _name(scans: Sequence[Scan]) -> str:
    return scans[0].name if len(scans) == 1 else f"sub-{scans[0].participant}"


def _conclude(scan: Scan, quality: Record, changed: bool) -> Outcome:
    level = {"pass": logging.INFO, "warn": logging.WARNING, "fail": logging.ERROR}[quality["Status"]]
    verdict = " ".join([f"quality: {quality['Status']}.", *quality["Reasons"]])
    logger.log(level, "%s: %s", scan.name, verdict, extra={"scan": scan.name, "finished": True})
    return Outcome(scan.name, quality["Status"], skipped=not changed)


def _update(scans: Sequence[Scan], job: Job, stores: Sequence[ScanStore]) -> list[bool]:
    """For each scan, whether any file had to change."""
    for scan in scans:
        if scan.problem is not None:
            raise InputError(scan.problem)
    requests = describe_requests(scans, job.settings, job.atlas, job.bids_dir)
    reasons = [_reasons_to_fit(store.files, request, job) for store, request in zip(stores, requests, strict=True)]
    if not any(reasons):
        return [_refresh(scan, job, store) for scan, store in zip(scans, stores, strict=True)]
    earlier = [own for own, store in zip(reasons, stores, strict=True) if (store.files / "dseg.json").exists()]
    if earlier:
        said = dict.fromkeys(reason for own in earlier for reason in own) or ["a session has no result"]
        logger.info("%s: redoing %s, as %s", _name(scans), "all sessions" if scans[1:] else "it", " and ".join(said))
    _segment(scans, job, stores, requests)
    return [True] * len(scans)


def _reasons_to_fit(files: ScanFiles, request: Record, job: Job) -> list[str]:
    if (earlier := finished_record(files)) is None:
        return ["files are missing"]
    if job.overwrite:
        return ["--overwrite asks"]
    changed = changes(earlier, request)
    return [] if set(changed) == {THRESHOLD} else list(changed.values())


def _refresh(scan: Scan, job: Job, store: ScanStore) -> bool:
    """Update a result whose fit still stands. Returns whether any file had to change."""
    earlier = read_json_object(store.files / "dseg.json")
    if (old := earlier["Settings"][THRESHOLD]) != (new := job.settings.threshold):
        logger.info("%s: %s changed from %s to %s, relabelling it without a new fit", scan.name, THRESHOLD, old, new)
    elif remap := not job.mapped.is_answered_by(earlier):
        logger.info("%s: other regions or spaces are asked for, writing them without a new fit", scan.name)
    if old != new or remap:
        _rewrite(scan, job, store, earlier)
        _update_notes(store.files, scan)
        return True
    logger.info("%s: already done with these inputs and settings, skipping it", scan.name)
    had_failed = (store.files / "failure.json").exists()
    (store.files / "failure.json").unlink(missing_ok=True)
    return _update_notes(store.files, scan) or had_failed


def _update_notes(files: ScanFiles, scan: Scan) -> bool:
    """Make the scan's notes, and no earlier ones, warnings of its verdict. Returns whether that changed it."""
    quality = read_json_object(files / "qc.json")
    if (earlier := quality.get("Notes", [])) == list(scan.notes):
        return False
    reasons = [*(reason for reason in quality["Reasons"] if reason not in earlier), *scan.notes]
    status = "fail" if quality["Status"] == "fail" else "warn" if reasons else "pass"
    write_json(files / "qc.json", quality | {"Status": status, "Reasons": reasons, "Notes": scan.notes})
    return True


def _segment(scans: Sequence[Scan], job: Job, stores: Sequence[ScanStore], requests: Sequence[Record]) -> None:
    def announce(stage: str) -> None:
        logger.info("%s: %s", _name(scans), stage, extra={"scan": scans[0].name, "stage": stage})

    for scan in scans:
        for contrast, choice in scan.images.items():
            logger.info("%s: %s is %s (%s)", scan.name, contrast, choice.path.name, choice.reason)
    from bids_msseg.programs.compiling import forget_programs, watch_compilation

    # Many sizes of image pile up programs.
    if runtime.release_memory():
        forget_programs()
    device = runtime.jax_device(job.settings.device)
    with watch_compilation() as compilation:
        results = _fit(scans, job.settings, announce)
    announce("writing")
    for scan, store, request, result in zip(scans, stores, requests, results, strict=True):
        record = request | {
            "Device": device.device_kind,
            "CompileSeconds": round(compilation.seconds, 2),
            "CompilationCacheMisses": compilation.cache_misses,
        }
        with store.replacing() as files:
            _write(files, scan, result, record)
            _finish(files, scan, job, record)


def _fit(scans: Sequence[Scan], settings: Settings, announce: Callable[[str], None]) -> "list[Segmentation]":
    if len(scans) == 1:
        return [bids_msseg.segment(scans[0].paths, settings, lesion_mask=scans[0].lesion_mask, on_stage=announce)]
    from bids_msseg.longitudinal.sessions import segment_sessions

    logger.info("%s: fitting together %s", _name(scans), ", ".join(f"ses-{scan.session}" for scan in scans))
    masks = {scan.name: scan.lesion_mask for scan in scans if scan.lesion_mask}
    sessions = {scan.name: scan.paths for scan in scans}
    results = segment_sessions(sessions, settings, lesion_masks=masks, on_stage=announce)
    return [results[name] for name in sessions]


def _write(files: ScanFiles, scan: Scan, result: "Segmentation", record: Record) -> None:
    started = time.perf_counter()
    from bids_msseg.workflow.participant.outputs import OutputWriter, describe_grid

    OutputWriter(files, scan, record).write(result)
    _update_notes(files, scan)
    for contrast, choice in scan.images.items():
        record["Inputs"][contrast] |= describe_grid(choice.path)
    seconds = result.stage_seconds | {"writing": time.perf_counter() - started}
    record["StageSeconds"] = {stage: round(value, 2) for stage, value in seconds.items()}
    record["PeakMemoryMB"] = runtime.peak_memory_mb()


def _rewrite(scan: Scan, job: Job, store: ScanStore, earlier: Record) -> None:
    from bids_msseg.derivatives.saved import SavedScan
    from bids_msseg.workflow.participant.outputs import OutputWriter

    record = earlier | {"Settings": earlier["Settings"] | {THRESHOLD: job.settings.threshold}}
    with store.replacing() as files:
        for name in (name for name in record["Outputs"] if not files.is_mapped(name)):
            shutil.copyfile(store.files.folder / name, files.folder / name)
        if record != earlier:
            OutputWriter(files, scan, record).rethreshold(SavedScan(job.output_dir, scan.participant, scan.session))
        _finish(files, scan, job, record)


def _finish(files: ScanFiles, scan: Scan, job: Job, record: Record) -> None:
    if job.mapped.standard:
        from bids_msseg.workflow.participant.mapped_outputs import write_mapped

        started = time.perf_counter()
        write_mapped(files, record, job.mapped, job.settings)
        record["StageSeconds"]["standard space"] = round(time.perf_counter() - started, 2)
    record = record | {"Mapped": job.mapped.describe()}
    write_json(files / "dseg.json", record | {"Outputs": sorted(path.name for path in files.folder.iterdir())})
    # Should the run stop before it draws a new report, no report is better than that of another result.
    report_path(job.output_dir, scan.participant).unlink(missing_ok=True)
    ChangeFiles(job.output_dir, scan.participant).remove()
