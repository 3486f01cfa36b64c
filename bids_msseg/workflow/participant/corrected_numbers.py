"""The numbers of a scan's corrected lesions.

A lesion keeps the number that it had in this scan. Otherwise it takes that of the same lesion in a neighbouring
session, or else one that the participant has never had.
"""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from bids_msseg.corrections.review import CorrectedLesions
from bids_msseg.corrections.rewriting import Listed
from bids_msseg.derivatives.sessions import SavedSession
from bids_msseg.longitudinal.numbering import Numbers, carry_numbers
from bids_msseg.longitudinal.revised import with_marks
from bids_msseg.workflow.participant.lesion_history import free_numbers, has_images, numbered_apart, participant_numbers


def corrected_numbers(
    lesions: CorrectedLesions,
    listed: Sequence[Listed],
    series: Sequence[SavedSession],
    changes: Sequence[dict[str, Any]],
) -> list[int]:
    """`series` has the participant's sessions that share their numbers, and `changes` the rows between them."""
    scan, numbers = lesions.scan, [int(own.row["lesion"]) if own.row else 0 for own in listed]
    if scan not in series or numbered_apart(scan):
        series, changes = [scan], []
    if not all(numbers):
        earlier = participant_numbers(scan, changes) if len(series) > 1 else scan.painted_numbers()
        for image in (scan.automatic_numbers(), earlier):
            _take_by_overlap(numbers, listed, image)
    if all(numbers):
        return numbers
    rows, place, pairs = np.zeros(scan.grid.shape, np.int32), series.index(scan), []
    for row, own in enumerate(listed, start=1):
        rows[*own.voxels.T] = row
    for index in (index for index in (place - 1, place + 1) if 0 <= index < len(series) and has_images(series[index])):
        other = series[index]
        visits = scan.automatic_visits(other) if index < place else other.automatic_visits(scan)[::-1]
        pairs.append((*with_marks(visits, (other.marks(), lesions.marks())), participant_numbers(other, changes)))
    taken = [int(row["lesion"]) for row in scan.rows]
    return carry_numbers(rows, [*numbers, *taken], pairs, free_numbers(series, changes))[: len(listed)].tolist()


def _take_by_overlap(numbers: list[int], listed: Sequence[Listed], image: Numbers) -> None:
    unnumbered = ((index, image[*own.voxels.T].tolist()) for index, own in enumerate(listed) if not numbers[index])
    overlaps = Counter((index, number) for index, found in unnumbered for number in found if number)
    for (index, number), _ in overlaps.most_common():
        if not numbers[index] and number not in numbers:
            numbers[index] = number
