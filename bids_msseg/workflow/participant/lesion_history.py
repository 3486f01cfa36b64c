"""Following a participant's lesions through the saved sessions: their changes, and one number for each."""

from collections.abc import Mapping, Sequence
from itertools import count
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import UInt8
from nibabel.affines import apply_affine

from bids_msseg.derivatives.sessions import SavedSession
from bids_msseg.longitudinal.lesion_changes import compare_visits, decided_by_masks
from bids_msseg.longitudinal.numbering import Numbers, carry_numbers, number_of

Row = dict[str, Any]


class History(NamedTuple):
    """The rows of both tables, and for each session that was not kept its change map and the numbers of its tables."""

    lesions: list[Row]
    possible: list[Row]
    maps: dict[SavedSession, UInt8[np.ndarray, "x y z"]]
    numbers: dict[SavedSession, list[int]]


def follow_lesions(
    sessions: Sequence[SavedSession], kept: int, lesions: Sequence[Row], possible: Sequence[Row]
) -> History:
    """The first `kept` sessions keep their numbers, and their rows are given."""
    history, painted = History(list(lesions), list(possible), {}, {}), {}
    taken = [number for session in sessions[:kept] for number in _table_numbers(session)]
    free = count(1 + max([0, *taken, *(int(row.get("lesion_id", 0)) for row in (*lesions, *possible))]))

    def numbers_of(session: SavedSession) -> Numbers:
        if session not in painted:
            own = [row for row in (*history.lesions, *history.possible) if row["to_session"] == session.label]
            painted[session] = _painted(session, history.numbers.get(session), own)
        return painted[session]

    for index, later in list(enumerate(sessions))[kept:]:
        # The images of a frozen session that nothing is compared with may have been deleted.
        known = [each for each in sessions[:index][::-1] if all(map(each.scan.has, ("fit.npz", "dseg.nii.gz")))]
        pairs = {earlier: later.visits(earlier) for earlier in known}
        rows, total = later.listed_lesions
        numbers = carry_numbers(rows, total, ((*visits, numbers_of(each)) for each, visits in pairs.items()), free)
        history.numbers[later] = numbers.tolist()
        if index and later.was_compared_with(earlier := sessions[index - 1]):
            before, after = later.visits(earlier)
            if later.record["Settings"]["lesion_masks"]:
                before, after = decided_by_masks(before, after)
            changes, own = compare_visits(before, after), np.array([0, *numbers])[rows]
            shared = {"from_session": earlier.label, "to_session": later.label, "contrast": _contrast(earlier, later)}
            for table, found in ((history.lesions, changes.lesions), (history.possible, changes.possible)):
                for change in found:
                    number = number_of(change, before, after, numbers_of(earlier), own) or next(free)
                    table.append(shared | change.row | {"lesion_id": number})
            history.maps[later] = changes.map
    return history


def numbered_apart(session: SavedSession) -> bool:
    """Releases before 0.3.0 numbered each session's table by size, and their changes in another way."""
    return session.fit.comparisons is not None and session.fit.comparisons.possible is None


def _contrast(earlier: SavedSession, later: SavedSession) -> str:
    compared = later.fit.comparisons
    assert compared is not None
    return str(compared.contrasts[list(compared.sessions).index(earlier.scan.name)])


def _table_numbers(session: SavedSession) -> list[int]:
    return [int(row["lesion"]) for row in (*session.scan.lesions(), *session.scan.possible_lesions())]


def _painted(session: SavedSession, numbers: Sequence[int] | None, changes: Sequence[Mapping[str, Any]]) -> Numbers:
    """The numbers of its tables, and of those `changes` since the session before that its tables do not have."""
    rows, total = session.listed_lesions
    apart = numbers is None and numbered_apart(session)
    if numbers is None:
        numbers = [0] * total if apart else _table_numbers(session)
    by_row = np.array([0, *numbers])
    unlisted = {}
    for change in (each for each in changes if "lesion_id" in each and each["change"] != "gone"):
        voxel = apply_affine(np.linalg.inv(session.labels.affine), [change[f"{axis}_mm"] for axis in "xyz"])
        at = tuple(np.clip(np.rint(voxel).astype(int), 0, np.array(rows.shape) - 1))
        if not rows[at]:
            unlisted[at] = change["lesion_id"]
        elif apart:
            by_row[rows[at]] = change["lesion_id"]
    painted = by_row.astype(np.int32)[rows]
    for at, number in unlisted.items():
        painted[at] = number
    return painted
