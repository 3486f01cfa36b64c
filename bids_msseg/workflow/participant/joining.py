"""Which of a participant's sessions share a fit under --longitudinal, and which are then compared."""

import logging
from collections.abc import Sequence

from bids_msseg.dataset.scan import Scan
from bids_msseg.dataset.sidecars import read_json_object
from bids_msseg.derivatives.staging import ScanStore
from bids_msseg.errors import InputError
from bids_msseg.workflow.participant.freezing import finished_sessions, frozen_series, is_frozen
from bids_msseg.workflow.participant.job import Job
from bids_msseg.workflow.participant.provenance import (
    TOGETHER,
    Record,
    describe_request,
    input_identity,
    saved_record,
    shared_part,
)
from bids_msseg.workflow.participant.timeline import timeline_of

logger = logging.getLogger(__name__)


def split_into_fits(scans: Sequence[Scan], job: Job) -> list[list[Scan]]:
    """One participant's scans that are not frozen, by fit.

    A session that cannot be read stays alone, and fails without the others. Sessions that follow frozen ones are
    fitted one by one, in the order of time.
    """
    scans = [scan for scan in scans if not is_frozen(scan, job)]
    if scans and finished_sessions(scans[0].participant, job):
        return [[scan] for scan in in_order(scans, job)]
    candidates = joinable(scans, job)
    together = [scan for scan in candidates if _is_readable(scan, job)] if len(candidates) > 1 else []
    return [[scan] for scan in scans if scan not in together] + ([together] if together else [])


def joinable(scans: Sequence[Scan], job: Job) -> list[Scan]:
    """The sessions that share a fit if all their images can be read."""
    if scans and finished_sessions(scans[0].participant, job):
        return []
    sessions = [scan for scan in scans if job.longitudinal and scan.session and scan.problem is None]
    return [scan for scan in sessions if not is_frozen(scan, job)]


def sessions_held(scans: Sequence[Scan], job: Job) -> int:
    """The most sessions of one participant that are in memory at once."""
    return max(len(joinable(scans, job)), 1 + min(len(finished_sessions(scans[0].participant, job)), 2))


def in_order(scans: Sequence[Scan], job: Job) -> list[Scan]:
    """A fault in the times fails each session when its turn comes."""
    try:
        order = list(timeline_of(scans[0].participant, [scan.session for scan in scans if scan.session], job).years)
    except InputError:
        return list(scans)
    return sorted(scans, key=lambda scan: order.index(scan.session) if scan.session else -1)


def sessions_to_compare(scans: Sequence[Scan], job: Job) -> Record | None:
    """The sessions to compare, in order, with their times. Those that failed their quality check are left out."""
    participant = scans[0].participant
    if job.freeze:
        labels = [scan.session or "" for scan in frozen_series(participant, job)]
    else:
        labels = [
            scan.session or ""
            for scan in _fitted_together(scans, job)
            if read_json_object(ScanStore(job.output_dir, scan).files / "qc.json")["Status"] != "fail"
        ]
    if len(labels) < 2:
        return None
    years, column, notes = timeline_of(participant, labels, job)
    sessions = [{"Session": f"ses-{label}", "Years": years[label]} for label in (labels if job.freeze else years)]
    apart = [f"ses-{scan.session}" for scan in finished_sessions(participant, job) if scan.session not in labels]
    optional = {"TimeNotes": list(notes), "LeftOut": apart}
    return {"Sessions": sessions, "TimeFrom": column} | {key: value for key, value in optional.items() if value}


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
