"""--freeze: which of a participant's sessions are finished, and which of them a new session follows.

The finished sessions that have changes between them form a series. It begins with one session, or with several that
were fitted together, and each later one was fitted against the first and the one before it.
"""

import contextlib
import logging
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from bids_msseg.dataset.scan import Scan
from bids_msseg.derivatives.change_files import ChangeFiles
from bids_msseg.derivatives.saved import SavedScan, corrected_suffix, find_scans
from bids_msseg.errors import InputError
from bids_msseg.files import file_digest
from bids_msseg.workflow.participant.job import Job
from bids_msseg.workflow.participant.provenance import (
    AGAINST,
    TOGETHER,
    Record,
    describe_request,
    input_identity,
    shared_part,
)
from bids_msseg.workflow.participant.timeline import timeline_of

if TYPE_CHECKING:
    from bids_msseg.longitudinal.sessions import FrozenSession

logger = logging.getLogger(__name__)

UNFREEZE = "or run without --freeze, which fits all sessions again"


def saved_as(scan: Scan, job: Job) -> SavedScan:
    return SavedScan(job.output_dir, scan.participant, scan.session)


def _has_result(scan: SavedScan) -> bool:
    """One that has lost its record is damaged, and not absent."""
    return scan.has("dseg.json") or scan.has("volumes.tsv")


def damage_error(scan: SavedScan, sentences: Sequence[str]) -> InputError:
    return InputError(f"In {scan.folder}, {' '.join(sentences)} Restore it from a backup, {UNFREEZE}.")


def evident_damage(scan: SavedScan) -> list[str]:
    """What shows without reading the images."""
    if not scan.has("qc.json"):
        return [f"{scan.path('qc.json').name} is missing."]
    return quality["Reasons"][:-1] if (quality := scan.quality())["Status"] == "damaged" else []


def is_frozen(scan: Scan, job: Job) -> bool:
    """A result that failed its quality check gives way to other images. Any other stays, even a damaged one."""
    if not (job.freeze and _has_result(saved := saved_as(scan, job))):
        return False
    if saved.quality()["Status"] != "fail" or scan.problem is not None or not saved.has("dseg.json"):
        return True
    return input_identity(saved.provenance()) == input_identity(describe_request(scan, job))


def finished_sessions(participant: str, job: Job) -> list[SavedScan]:
    """Those in the output folder, whether or not this run selects them."""
    if not (job.freeze and job.output_dir.is_dir()):
        return []
    results = [scan for scan in find_scans(job.output_dir, participant) if scan.session and _has_result(scan)]
    return [scan for scan in results if scan.quality()["Status"] != "fail"]


def frozen_series(participant: str, job: Job) -> list[SavedScan]:
    """The longest series, in order. Of sessions that were segmented apart, that is the earliest."""
    records = {}
    for scan in finished_sessions(participant, job):
        if damage := evident_damage(scan):
            raise damage_error(scan, damage)
        records[scan] = scan.provenance()
    if len(records) < 2:
        return list(records)
    # The order in which changes were reported stands, whatever the tables say by now.
    reported = ChangeFiles(job.output_dir, participant).reported_sessions()
    by_label = {scan.session or "": scan for scan in records}
    rest = timeline_of(participant, list(by_label), job).years if set(by_label) - set(reported) else {}
    order = [by_label[label] for label in dict.fromkeys([*reported, *rest]) if label in by_label]
    starts = [scan for scan in order if AGAINST not in records[scan]]
    series = [_series_from(scan, order, records) for scan in starts]
    return max(series, key=lambda own: (own[0].session in reported, len(own)), default=[])


def _series_from(start: SavedScan, order: Sequence[SavedScan], records: dict[SavedScan, Record]) -> list[SavedScan]:
    series = [start]
    if TOGETHER in records[start]:
        fit = shared_part(records[start])
        series = [scan for scan in order if TOGETHER in records[scan] and shared_part(records[scan]) == fit]
    while following := [scan for scan in order if records[scan].get(AGAINST) == identities(_ends(series))]:
        series.append(following[0])
    return series


def _ends(series: Sequence[SavedScan]) -> list[SavedScan]:
    return list(dict.fromkeys([series[0], series[-1]]))


def identities(references: Sequence[SavedScan]) -> Record:
    return {f"ses-{scan.session}": input_identity(scan.provenance()) for scan in references}


def references_of(scan: Scan, job: Job) -> list[SavedScan]:
    """The first and the latest of the series that a new session follows."""
    if not scan.session or not (series := frozen_series(scan.participant, job)):
        return []
    years = timeline_of(scan.participant, [scan.session, *(each.session or "" for each in series)], job).years
    if (latest := list(years)[-1]) != scan.session:
        by = "its label" if None in (years[scan.session], years[latest]) else "its time"
        raise InputError(
            f"By {by} it comes before the frozen ses-{latest}, and frozen changes can only be added to at their end. "
            f"If it took place later, give the sessions their times in sub-{scan.participant}_sessions.tsv. Otherwise "
            f"leave it out with --session-label, {UNFREEZE}."
        )
    return _ends(series)


def warn_of_sessions_apart(participant: str, job: Job) -> None:
    """Where there are changes, their cautions say which sessions they leave out."""
    finished = [f"ses-{scan.session}" for scan in finished_sessions(participant, job)]
    with contextlib.suppress(InputError):
        if len(finished) > 1 and len(frozen_series(participant, job)) < 2:
            logger.warning(
                "sub-%s has no changes, as %s were segmented apart and are frozen. Run once without --freeze to "
                "compare them.",
                *(participant, ", ".join(finished)),
            )


def frozen_images(scan: SavedScan, job: Job) -> tuple[dict[str, Path], bool]:
    """The session's own images, and whether they are unchanged. If not, its bias-corrected ones stand in."""
    assert job.bids_dir is not None
    record = scan.provenance()
    images = {name: job.bids_dir / entry["Path"] for name, entry in record["Inputs"].items()}
    unchanged = all(file_digest(images[name]) == entry["SHA256"] for name, entry in record["Inputs"].items())
    if not unchanged:
        images = {name: scan.path(corrected_suffix(name, record["Reference"])) for name in images}
    for path in (*images.values(), scan.path("fit.npz"), scan.path("dseg.nii.gz")):
        if not path.exists():
            raise InputError(f"{path} is missing, and a later session is compared with it. Restore it, {UNFREEZE}.")
    return images, unchanged


def restore(scan: SavedScan, job: Job) -> "FrozenSession":
    from bids_msseg.longitudinal.sessions import FrozenSession

    (images, unchanged), reference = frozen_images(scan, job), scan.provenance()["Reference"]
    transforms = {name: scan.transform(name) if unchanged and name != reference else np.eye(4) for name in images}
    return FrozenSession(images, transforms | {"atlas": scan.transform("atlas")}, scan.fit())
