"""One number for a lesion in all of a participant's sessions.

The first session's lesions are numbered by size. A later lesion takes the number of the earlier one that it overlaps
most, or else the next free number. Where lesions merge, one number goes on; where one splits, its largest part keeps
it. So a number never depends on a later session.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from jaxtyping import Int

from bids_msseg.longitudinal.lesion_changes import Change
from bids_msseg.longitudinal.visits import Visit, neighbours

# On a session's grid: the number of the lesion or possible lesion at each voxel, or 0.
Numbers = Int[np.ndarray, "x y z"]


def carry_numbers(
    rows: Numbers, known: Sequence[int], pairs: Iterable[tuple[Visit, Visit, Numbers]], free: Iterator[int]
) -> Int[np.ndarray, " row"]:
    """The number for each of a session's rows, which `rows` marks from 1. `known` has each one's so far, or else 0.

    Each of `pairs` has another visit, this one, and the other one's numbers. The nearest in time comes first.
    """
    numbers = np.array([0, *known], int)
    for before, after, earlier in pairs:
        ours, theirs = rows[tuple(after.voxels.T)], earlier[tuple(before.voxels.T)]
        near, nearest = neighbours(
            after, np.flatnonzero((ours > 0) & (numbers[ours] == 0)), before, theirs.nonzero()[0]
        )
        for (row, number), _ in Counter(zip(ours[near], theirs[nearest], strict=True)).most_common():
            if not numbers[row] and number not in numbers:
                numbers[row] = number
    return np.array([number or next(free) for number in numbers[1:]], int)


def number_of(change: Change, before: Visit, after: Visit, earlier: Numbers, later: Numbers) -> int:
    """That of the lesion which holds the gain, or else of the largest in the row. It is 0 if no table lists any."""
    gained, new, old = (
        later[*after.voxels[change.gained].T],
        later[*after.voxels[change.new].T],
        earlier[*before.voxels[change.old].T],
    )
    for numbers in (gained[after.mask[change.gained]], new, gained, old):
        if numbers.any():
            return int(np.bincount(numbers[numbers > 0]).argmax())
    return 0
