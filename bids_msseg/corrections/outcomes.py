"""What came of each of a scan's corrections, as the rows of its audit trail, and what a user must look into."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Int

from bids_msseg.atlas.labels import label_table
from bids_msseg.corrections.decisions import (
    ON_CHANGES,
    ON_ENHANCEMENT,
    ON_LESIONS,
    ON_SCANS,
    UNDO,
    Decision,
    approval_of,
    has_lapsed,
    undone,
    verdict_of,
)
from bids_msseg.corrections.pending import Corrections
from bids_msseg.corrections.review import CorrectedChanges, CorrectedLesions
from bids_msseg.derivatives.saved import SavedScan
from bids_msseg.lesions.growing import LONGEST_RADIUS_MM

Row = dict[str, Any]
# A mask with more than this share outside the skull is likely another scan's.
MOST_OUTSIDE = 0.25


def outcomes(
    corrections: Corrections, lesions: CorrectedLesions | None, changes: CorrectedChanges | None
) -> dict[int, str]:
    """By the index of each decision. An undo that took one back has none of its own."""
    taken_back, verdict, found = undone(corrections.decisions), verdict_of(corrections.decisions), {}
    for index, decision in enumerate(corrections.decisions):
        if index in taken_back:
            found[index] = "undone"
        elif decision.action in ON_SCANS:
            found[index] = "applied" if decision is verdict else "overridden"
        elif decision.action != UNDO:
            found[index] = _outcome_at_position(index, decision, lesions, changes)
        elif index not in taken_back.values():
            found[index] = "unmatched"
    return found


def _outcome_at_position(
    index: int, decision: Decision, lesions: CorrectedLesions | None, changes: CorrectedChanges | None
) -> str:
    if decision.action in ON_ENHANCEMENT:
        if not lesions or not (judged := lesions.judged.get(index)):
            return "unmatched"
        return "overridden" if not judged.stands else "applied" if judged.flipped else "confirmed"
    outline = lesions.matched.get(index) if lesions else None
    if decision.action in ON_CHANGES:
        if changes and index in changes.matched:
            is_latest = changes.latest[id(changes.matched[index])] == index
            return "overridden" if not is_latest else "applied" if changes.flips(index) else "confirmed"
        return "overridden" if outline and outline.decided_by != index else "unmatched"
    if lesions and index in lesions.superseded:
        return "applied" if outline and outline.decided_by == index else "overridden"
    if outline is None:
        return "unmatched"
    return "overridden" if outline.decided_by != index else "applied" if outline.flipped else "confirmed"


def audit_rows(
    scan: SavedScan,
    corrections: Corrections,
    lesions: CorrectedLesions | None,
    changes: CorrectedChanges | None,
    numbers: Int[np.ndarray, "x y z"] | None,
) -> Iterator[Row]:
    """`numbers` has that of the lesion or possible lesion at each voxel, rejected ones included."""
    if corrections.mask:
        row = Decision(scan.participant, scan.session, "mask").row() | corrections.mask.signature()
        if lesions is None:
            yield row | {"outcome": "unmatched"}
        else:
            gained = (np.count_nonzero(lesions.base) - len(lesions.scan.mask_voxels)) * lesions.scan.grid.voxel_mm3
            outcome = "confirmed" if np.array_equal(lesions.base, lesions.scan.mask) else "applied"
            yield row | {"outcome": outcome, "load_change_mm3": round(float(gained), 3)}
    for index, outcome in outcomes(corrections, lesions, changes).items():
        row = replace(corrections.decisions[index], participant=scan.participant, session=scan.session).row()
        row["outcome"] = outcome
        outline = lesions.matched.get(index) if lesions else None
        voxels = outline.voxels if outline else None
        if lesions and index in lesions.judged:
            voxels = lesions.judged[index].voxels
        if changes and index in changes.matched:
            voxels = changes.after.voxels[np.union1d(changes.matched[index].gained, changes.matched[index].new)]
        if voxels is not None and numbers is not None and (number := commonest_number(numbers, voxels)):
            row["lesion"] = number
        if lesions and outline and outline.flipped and outline.decided_by == index:
            mm3 = len(outline.voxels) * lesions.scan.grid.voxel_mm3
            row["load_change_mm3"] = round(mm3 if outline.is_lesion else -mm3, 3)
        yield row


def commonest_number(numbers: Int[np.ndarray, "x y z"], voxels: Int[np.ndarray, "n 3"]) -> int | None:
    found = numbers[*voxels.T]
    return int(np.bincount(found[found > 0]).argmax()) if found.any() else None


def problems(
    corrections: Corrections,
    lesions: CorrectedLesions | None,
    changes: CorrectedChanges | None,
    but: Sequence[str] = (),
) -> Iterator[str]:
    """`lesions` is None where they were not modelled, and `changes` where they were not compared."""
    for index, outcome in outcomes(corrections, lesions, changes).items():
        if outcome == "unmatched" and (decision := corrections.decisions[index]).action not in but:
            yield f"{_named(decision)} has no effect, as {_cause(decision, lesions is not None, changes is not None)}."
    if lesions and (not approval_of(corrections.decisions) or has_lapsed(corrections.decisions)):
        yield from _lost_in_mask(corrections, lesions)
    for path in corrections.orphans:
        yield f"{path.name} is not applied, as its source mask has changed. Restore that mask, or delete this one."
    if corrections.mask and lesions is None:
        yield f"{corrections.mask.path.name} is not applied, as lesions were not modelled."
    elif corrections.mask and lesions and lesions.base.any():
        outside = [label.number for label in label_table().values() if not label.intracranial]
        if (share := np.isin(lesions.scan.structures[lesions.base], outside).mean()) > MOST_OUTSIDE:
            yield f"{share:.0%} of {corrections.mask.path.name} lies outside the brain. Check that it is this scan's."


def _lost_in_mask(corrections: Corrections, lesions: CorrectedLesions) -> Iterator[str]:
    """Where an edited mask goes against a decision or its undoing, as when a viewer saves a mask that is out of date.

    A later decision at that place settles it, and so does an approval.
    """
    decisions, included = corrections.decisions, corrections.mask.includes if corrections.mask else []
    taken_back = undone(decisions)
    on_lesions = {index: own for index, own in corrections.on_result().items() if own.action in ON_LESIONS}
    for index, decision in enumerate(decisions):
        if decision.action not in ON_LESIONS or decision.identity not in included:
            continue
        outline = lesions.outlines.at(lesions.scan.place_of(decision))
        agrees = bool(outline and outline.is_lesion) == (decision.action != "reject")
        later = (n for n, own in on_lesions.items() if n > index and own.is_within(LONGEST_RADIUS_MM, decision))
        if any(later) or (outline and (outline.decided_by or 0) > index):
            continue
        if index in taken_back and agrees:
            yield f"{_named(decision)} was undone, but is part of the edited mask. Accept or reject that lesion."
        elif index not in taken_back and not agrees:
            yield f"{_named(decision)} is reversed by the edited mask. Decide it again, or approve the scan as it is."


def _named(decision: Decision) -> str:
    position = ", ".join(f"{mm:g}" for mm in decision.position or ())
    return f"The decision to {decision.action}{f' at {position} mm' * bool(position)}"


def _cause(decision: Decision, modelled: bool, compared: bool) -> str:
    if decision.action == UNDO:
        return "no earlier decision matches it"
    if not modelled:
        return "lesions were not modelled"
    if decision.action in ON_ENHANCEMENT:
        return "no lesion lies there, or the scan has no usable post-contrast T1w"
    if decision.action in ON_CHANGES:
        return "no such change lies there" if compared else "the lesions were not compared with an earlier session's"
    return "that is outside the brain" if decision.action == "add" else "no lesion or possible lesion lies there"
