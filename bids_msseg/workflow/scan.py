"""One scan: skip it, re-threshold it or segment it, and leave a record if that fails."""

import logging
import time
import traceback
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Literal, NamedTuple

import bids_msseg
from bids_msseg import runtime
from bids_msseg.bids.scan import Scan
from bids_msseg.bids.sidecars import read_json_object
from bids_msseg.bids.staging import ScanFiles, ScanStore
from bids_msseg.bids.writing import FORMAT_VERSION, write_json
from bids_msseg.errors import InputError
from bids_msseg.settings import Settings
from bids_msseg.workflow.provenance import THRESHOLD, Record, changes, describe_request, finished_record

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


class Outcome(NamedTuple):
    name: str
    status: Literal["pass", "warn", "fail"]
    skipped: bool = False


def report_path(output_dir: Path, participant: str) -> Path:
    return output_dir / f"sub-{participant}.html"


def process_scan(scan: Scan, job: Job) -> Outcome:
    """Bring the scan's outputs up to date. An error fails this scan alone."""
    store = ScanStore(job.output_dir, scan)
    try:
        with store.locked():
            skipped = not _update(scan, job, store)
            quality = read_json_object(store.files / "qc.json")
    except Exception as error:
        logger.debug("%s: %s", scan.name, traceback.format_exc().rstrip())
        return record_failure(scan, job, _explain(error))
    level = {"pass": logging.INFO, "warn": logging.WARNING, "fail": logging.ERROR}[quality["Status"]]
    verdict = " ".join([f"quality: {quality['Status']}.", *quality["Reasons"]])
    logger.log(level, "%s: %s", scan.name, verdict, extra={"scan": scan.name, "finished": True})
    return Outcome(scan.name, quality["Status"], skipped)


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


def _explain(error: Exception) -> str:
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, OSError):
        return f"{error}. Check the free space and the permissions, then run the same command again."
    if isinstance(error, MemoryError):
        return "There was too little memory. Give the job more, or lower --nprocs."
    return f"Unexpected {type(error).__name__}: {error}. Please report it, with the traceback from the log file."


def _update(scan: Scan, job: Job, store: ScanStore) -> bool:
    """Whether any file had to change."""
    if scan.problem is not None:
        raise InputError(scan.problem)
    request = describe_request(scan, job.settings, job.atlas, job.bids_dir)
    earlier = finished_record(store.files)
    if earlier is None or job.overwrite:
        if (store.files / "dseg.json").exists():
            logger.info("%s: redoing it, as %s", scan.name, "--overwrite asks" if earlier else "files are missing")
        _segment(scan, job, store, request)
    elif not (changed := changes(earlier, request)):
        logger.info("%s: already done with these inputs and settings, skipping it", scan.name)
        if not (store.files / "failure.json").exists():
            return False
        (store.files / "failure.json").unlink()
    elif set(changed) == {THRESHOLD}:
        logger.info("%s: %s, relabelling it without a new fit", scan.name, changed[THRESHOLD])
        _rethreshold(scan, job, store, earlier)
    else:
        logger.info("%s: redoing it, as %s", scan.name, " and ".join(changed.values()))
        _segment(scan, job, store, request)
    return True


def _segment(scan: Scan, job: Job, store: ScanStore, request: Record) -> None:
    def announce(stage: str) -> None:
        logger.info("%s: %s", scan.name, stage, extra={"scan": scan.name, "stage": stage})

    for contrast, choice in scan.images.items():
        logger.info("%s: %s is %s (%s)", scan.name, contrast, choice.path.name, choice.reason)
    runtime.release_memory()
    device = runtime.jax_device(job.settings.device)
    paths = {contrast: choice.path for contrast, choice in scan.images.items()}
    with runtime.watch_compilation() as compilation:
        result = bids_msseg.segment(paths, job.settings, lesion_mask=scan.lesion_mask, on_stage=announce)
    announce("writing")
    record = request | {
        "Device": device.device_kind,
        "CompileSeconds": round(compilation.seconds, 2),
        "CompilationCacheMisses": compilation.cache_misses,
    }
    with store.replacing() as files:
        _write(files, scan, result, record)
        _finish(files, scan, job, record)


def _write(files: ScanFiles, scan: Scan, result: "Segmentation", record: Record) -> None:
    started = time.perf_counter()
    from bids_msseg.workflow.outputs import OutputWriter, describe_grid

    OutputWriter(files, scan, record).write(result)
    for contrast, choice in scan.images.items():
        record["Inputs"][contrast] |= describe_grid(choice.path)
    seconds = result.stage_seconds | {"writing": time.perf_counter() - started}
    record["StageSeconds"] = {stage: round(value, 2) for stage, value in seconds.items()}
    record["PeakMemoryMB"] = runtime.peak_memory_mb()


def _rethreshold(scan: Scan, job: Job, store: ScanStore, earlier: Record) -> None:
    from bids_msseg.bids.saved import SavedScan
    from bids_msseg.workflow.outputs import OutputWriter

    record = earlier | {"Settings": earlier["Settings"] | {THRESHOLD: job.settings.threshold}}
    with store.replacing() as files:
        OutputWriter(files, scan, record).rethreshold(SavedScan(job.output_dir, scan.participant, scan.session))
        _finish(files, scan, job, record)


def _finish(files: ScanFiles, scan: Scan, job: Job, record: Record) -> None:
    write_json(files / "dseg.json", record | {"Outputs": sorted(path.name for path in files.folder.iterdir())})
    # Should the run stop before it draws a new report, no report is better than that of another result.
    report_path(job.output_dir, scan.participant).unlink(missing_ok=True)
