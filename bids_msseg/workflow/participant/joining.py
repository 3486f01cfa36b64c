"""Which of a participant's sessions share a fit under --longitudinal."""

import logging
from collections.abc import Sequence

from bids_msseg.dataset.scan import Scan
from bids_msseg.derivatives.staging import ScanStore
from bids_msseg.errors import InputError
from bids_msseg.workflow.participant.fitting import Job
from bids_msseg.workflow.participant.provenance import describe_request, finished_record, input_identity

logger = logging.getLogger(__name__)


def split_into_fits(scans: Sequence[Scan], job: Job) -> list[list[Scan]]:
    """One participant's scans, by fit. A session that cannot be read stays alone, and fails without the others."""
    candidates = joinable(scans, job)
    together = [scan for scan in candidates if _is_readable(scan, job)] if len(candidates) > 1 else []
    return [[scan] for scan in scans if scan not in together] + ([together] if together else [])


def joinable(scans: Sequence[Scan], job: Job) -> list[Scan]:
    """The sessions that share a fit if all their images can be read."""
    return [scan for scan in scans if job.longitudinal and scan.session and scan.problem is None]


def lacks_changes(scans: Sequence[Scan], job: Job) -> bool:
    """Whether the changes between one participant's sessions are still to be measured."""
    if not job.longitudinal or len(scans) < 2:
        return False
    from bids_msseg.workflow.participant.comparison import changes_are_current

    return not changes_are_current(scans, job)


def _is_readable(scan: Scan, job: Job) -> bool:
    try:
        earlier = finished_record(ScanStore(job.output_dir, scan).files)
        request = describe_request(scan, job.settings, job.atlas, job.bids_dir)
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
