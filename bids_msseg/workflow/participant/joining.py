"""Which of a participant's sessions share a fit under --longitudinal, and which are then compared."""

import logging
from collections.abc import Sequence
from pathlib import Path

from bids_msseg.dataset.entities import folder_labels
from bids_msseg.dataset.scan import Scan
from bids_msseg.dataset.sidecars import read_json_object
from bids_msseg.dataset.tables import Table
from bids_msseg.dataset.times import read_if_present, read_timeline
from bids_msseg.derivatives.staging import ScanStore
from bids_msseg.errors import InputError
from bids_msseg.workflow.participant.job import Job
from bids_msseg.workflow.participant.provenance import (
    TOGETHER,
    Record,
    describe_request,
    input_identity,
    saved_record,
    shared_part,
)

logger = logging.getLogger(__name__)


def split_into_fits(scans: Sequence[Scan], job: Job) -> list[list[Scan]]:
    """One participant's scans, by fit. A session that cannot be read stays alone, and fails without the others."""
    candidates = joinable(scans, job)
    together = [scan for scan in candidates if _is_readable(scan, job)] if len(candidates) > 1 else []
    return [[scan] for scan in scans if scan not in together] + ([together] if together else [])


def joinable(scans: Sequence[Scan], job: Job) -> list[Scan]:
    """The sessions that share a fit if all their images can be read."""
    return [scan for scan in scans if job.longitudinal and scan.session and scan.problem is None]


def sessions_to_compare(scans: Sequence[Scan], job: Job) -> Record | None:
    """The sessions to compare, in order, with their times. Those that failed their quality check are left out."""
    usable = [
        scan
        for scan in _fitted_together(scans, job)
        if read_json_object(ScanStore(job.output_dir, scan).files / "qc.json")["Status"] != "fail"
    ]
    if len(usable) < 2 or job.bids_dir is None:
        return None
    participant, labels = usable[0].participant, [scan.session for scan in usable if scan.session]
    years, column, notes = read_timeline(job.bids_dir, participant, labels, _people(job.bids_dir, participant))
    sessions = [{"Session": f"ses-{label}", "Years": time} for label, time in years.items()]
    return {"Sessions": sessions, "TimeFrom": column} | ({"TimeNotes": list(notes)} if notes else {})


def _people(bids_dir: Path, participant: str) -> Table:
    """It seldom holds times, so a fault in it is left for the group level to refuse."""
    try:
        return read_if_present(bids_dir / "participants.tsv", "sub", folder_labels(bids_dir, "sub-"))
    except InputError as error:
        logger.warning("sub-%s: no times are taken from the participants table. %s", participant, error)
        return Table((), {})


def _fitted_together(scans: Sequence[Scan], job: Job) -> list[Scan]:
    """The scans whose saved results are all of those of one joint fit."""
    records = [(scan, saved_record(ScanStore(job.output_dir, scan).files)) for scan in scans]
    fits = [(scan, shared_part(record)) for scan, record in records if record and TOGETHER in record]
    for _, fit in fits:
        if len(same := [scan for scan, other in fits if other == fit]) == len(fit[TOGETHER]):
            return same
    return []


def _is_readable(scan: Scan, job: Job) -> bool:
    try:
        earlier = saved_record(ScanStore(job.output_dir, scan).files)
        request = describe_request(scan, job)
        if earlier is None or input_identity(earlier) != input_identity(request):
            _read(scan, job)
    except InputError as error:
        logger.debug("%s is left out of the joint fit: %s", scan.name, error)
        return False
    return True


def _read(scan: Scan, job: Job) -> None:
    from bids_msseg.segmentation.inputs import read_contrasts
    from bids_msseg.segmentation.preparation import read_lesion_mask

    read_contrasts(scan.paths)
    read_lesion_mask(scan.lesion_mask, job.settings)
