"""Replacing a scan's files as a whole, with a new result or with an earlier one under new settings."""

import time
from functools import partial
from typing import TYPE_CHECKING

from bids_msseg import runtime
from bids_msseg.corrections.masks import keep_edits
from bids_msseg.corrections.replacing import restore_automatic
from bids_msseg.dataset.scan import Scan
from bids_msseg.dataset.sidecars import read_json_object
from bids_msseg.derivatives.change_files import ChangeFiles
from bids_msseg.derivatives.integrity import CHECKSUMS, checksums
from bids_msseg.derivatives.staging import ScanFiles, ScanStore
from bids_msseg.derivatives.writing import write_json
from bids_msseg.files import atomic_write
from bids_msseg.workflow.participant.freezing import saved_as
from bids_msseg.workflow.participant.job import Job, report_path
from bids_msseg.workflow.participant.provenance import THRESHOLD, Record, notes_of, with_t1_of

if TYPE_CHECKING:
    from bids_msseg.result import SegmentedScan


def save_result(scan: Scan, store: ScanStore, result: "SegmentedScan", record: Record, job: Job) -> None:
    """Replace the scan's files. `record` is its request."""
    keep_edits(saved_as(scan, job))
    with store.replacing() as files:
        _write(files, scan, result, record, job)
        _finish(files, scan, job, record)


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


def rewrite_result(scan: Scan, job: Job, store: ScanStore, request: Record) -> None:
    """Write the files again from the saved fit."""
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
    update_notes(files, notes_of(scan, record))
    record = record | {"Mapped": job.mapped.describe()}
    names = sorted(path.name for path in files.folder.iterdir())
    write_json(files / "dseg.json", record | {"Outputs": names, CHECKSUMS: checksums(files.folder, names)})
    # Should the run stop before it draws a new report, no report is better than that of another result.
    report_path(job.output_dir, scan.participant).unlink(missing_ok=True)
    if not job.freeze:
        ChangeFiles(job.output_dir, scan.participant).remove()


def update_notes(files: ScanFiles, notes: list[str]) -> None:
    """Make these notes, and no earlier ones, warnings of the scan's verdict."""
    quality = read_json_object(files / "qc.json")
    if (earlier := quality.get("Notes", [])) != notes:
        reasons = [*(reason for reason in quality["Reasons"] if reason not in (*earlier, *notes)), *notes]
        status = "fail" if quality["Status"] == "fail" else "warn" if reasons else "pass"
        write_json(files / "qc.json", quality | {"Status": status, "Reasons": reasons, "Notes": notes})
