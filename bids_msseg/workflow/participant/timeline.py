"""The order and times of a participant's sessions, from tables that a run reads only once."""

import logging
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path

from bids_msseg.dataset.entities import folder_labels
from bids_msseg.dataset.tables import Table
from bids_msseg.dataset.times import StudyTables, Timeline, read_if_present, read_timeline
from bids_msseg.errors import InputError
from bids_msseg.workflow.participant.job import Job

logger = logging.getLogger(__name__)


def timeline_of(participant: str, labels: Sequence[str], job: Job) -> Timeline:
    if job.timeline is not None:
        return job.timeline._replace(years={label: own for label, own in job.timeline.years.items() if label in labels})
    assert job.bids_dir is not None
    return read_timeline(_tables(job.bids_dir, job.run), participant, labels)


@lru_cache(maxsize=1)
def _tables(bids_dir: Path, run: str) -> StudyTables:
    """The participants table seldom holds times, so a fault in it is left for the group level to refuse."""
    try:
        people = read_if_present(bids_dir / "participants.tsv", "sub", folder_labels(bids_dir, "sub-"))
    except InputError as error:
        logger.warning("No times are taken from the participants table. %s", error)
        people = Table((), {})
    return StudyTables(bids_dir, people)
