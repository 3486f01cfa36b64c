"""Following a participant's lesions through the saved sessions: their changes, and one number for each."""

from collections.abc import Iterator, Mapping, Sequence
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
    """The first `kept` sessions keep their numbers, and their rows are given. The others have no corrections yet."""
    history, painted = History(list(lesions), list(possible), {}, {}), {}
    free = free_numbers(sessions[:kept], [*lesions, *possible])

    def numbers_of(session: SavedSession) -> Numbers:
        if session not in painted:
            rows = [*history.lesions, *history.possible]
            painted[session] = participant_numbers(session, rows, history.numbers.get(session))
        return painted[session]

    for index, later in list(enumerate(sessions))[kept:]:
        pairs = {earlier: later.visits(earlier) for earlier in sessions[:index][::-1] if has_images(earlier)}
        rows, unnumbered = later.painted_rows(), [0] * (len(later.lesions) + len(later.possible))
        numbers = carry_numbers(rows, unnumbered, ((*both, numbers_of(each)) for each, both in pairs.items()), free)
        history.numbers[later] = numbers.tolist()
        if index and later.was_compared_with(earlier := sessions[index - 1]):
            before, after = later.visits(earlier)
            if later.record["Settings"]["lesion_masks"]:
                before, after = decided_by_masks(before, after)
            changes, own = compare_visits(before, after), np.array([0, *numbers])[rows]
            for table, found in ((history.lesions, changes.lesions), (history.possible, changes.possible)):
                for change in found:
                    number = number_of(change, before, after, numbers_of(earlier), own) or next(free)
                    table.append(pair_columns(earlier, later) | change.row | {"lesion_id": number})
            history.maps[later] = changes.map
    return history


def has_images(session: SavedSession) -> bool:
    """Those of a frozen session that nothing is compared with may have been deleted."""
    return session.scan.has("fit.npz") and session.scan.has("dseg.nii.gz")


def free_numbers(sessions: Sequence[SavedSession], changes: Sequence[Row]) -> Iterator[int]:
    """The number of a rejected lesion stays taken."""
    results = [each for each in sessions if each.scan.has("lesions.tsv")]
    rows = [row for each in results for row in (*each.rows, *each.scan.lesions(), *each.scan.possible_lesions())]
    return count(
        1 + max([0, *(int(row["lesion"]) for row in rows), *(int(row.get("lesion_id", 0)) for row in changes)])
    )


def numbered_apart(session: SavedSession) -> bool:
    """Releases before 0.3.0 numbered each session's table by size, and their changes in another way."""
    return session.fit.comparisons is not None and session.fit.comparisons.possible is None


def pair_columns(earlier: SavedSession, later: SavedSession) -> Row:
    return {"from_session": earlier.label, "to_session": later.label, "contrast": later.contrast_compared(earlier)}


def participant_numbers(
    session: SavedSession, changes: Sequence[Mapping[str, Any]], numbers: Sequence[int] | None = None
) -> Numbers:
    """Those of its tables, or `numbers` in their place, and of the changes up to it that its tables do not have."""
    own = session.painted_numbers() if numbers is None else session.painted_rows(numbers)
    apart = numbers is None and numbered_apart(session)
    renumbered, unlisted = np.arange(own.max() + 1, dtype=np.int32) * (not apart), {}
    for change in changes:
        if change["to_session"] == session.label and "lesion_id" in change and change["change"] != "gone":
            voxel = apply_affine(np.linalg.inv(session.grid.affine), [change[f"{axis}_mm"] for axis in "xyz"])
            at = tuple(np.clip(np.rint(voxel).astype(int), 0, np.array(own.shape) - 1))
            if not own[at]:
                unlisted[at] = change["lesion_id"]
            elif apart:
                renumbered[own[at]] = change["lesion_id"]
    painted = renumbered[own]
    for at, number in unlisted.items():
        painted[at] = number
    return painted
