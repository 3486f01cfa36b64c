"""The changes between two sessions after a person has corrected their lesions, or judged the changes themselves.

A lesion that a person marks in one session says nothing of the other, which the person may not have searched as well.
So it is a possible change until they accept that too.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from nibabel.affines import apply_affine
from scipy.spatial import KDTree

from bids_msseg.lesions.matching import nearest_lesion
from bids_msseg.longitudinal.lesion_changes import Change, LesionChanges, compare_visits, decided_by_masks
from bids_msseg.longitudinal.visits import Indices, Visit, distances, neighbours

COUNTED = ("new", "enlarging", "shrinking", "gone")

Points = Float[np.ndarray, "n 3"]


class Marks(NamedTuple):
    """A session's corrected mask and its rejected voxels, as flat indices, and its labels, which are 0 where unseen."""

    mask: Int[np.ndarray, " voxel"]
    ruled_out: Int[np.ndarray, " voxel"]
    labels: Int[np.ndarray, "x y z"]


def with_marks(visits: tuple[Visit, Visit], marks: tuple[Marks, Marks]) -> tuple[Visit, Visit]:
    """What is no lesion is no change, and neither is a lesion that the other session turns out to have as well."""
    widened = [_widened(visits[s], marks[s].mask, visits[o], marks[o].labels) for s, o in ((0, 1), (1, 0))]
    masks = [np.isin(_flat(visit), own.mask) for visit, own in zip(widened, marks, strict=True)]
    revised = []
    for s, o in ((0, 1), (1, 0)):
        own, added = widened[s], np.flatnonzero(masks[o] & ~widened[o].mask)
        void = (own.mask | np.isin(_flat(own), marks[s].ruled_out)) & ~masks[s]
        suspected = own.changed | (own.possible > 0)
        for patch in own.patches(suspected) if void.any() or len(added) else ():
            rejected = void[patch].any() and not masks[s][patch].any()
            if rejected or 2 * len(neighbours(own, patch, widened[o], added)[0]) >= len(patch):
                void[patch] = True
        revised.append(own._replace(mask=masks[s], gained=own.gained * ~void, possible=own.possible * ~void))
    if (added_later := masks[1] & ~widened[1].mask).any():
        revised[1] = revised[1]._replace(drawn=added_later & decided_by_masks(*revised)[1].changed)
    return revised[0], revised[1]


def _flat(visit: Visit) -> Int[np.ndarray, " n"]:
    return np.ravel_multi_index(tuple(visit.voxels.T), visit.grid.shape)


def _aligned(visit: Visit, voxels: Int[np.ndarray, "n 3"]) -> Points:
    return apply_affine(visit.to_atlas @ visit.grid.affine, voxels)


def _widened(own: Visit, mask: Int[np.ndarray, " voxel"], other: Visit, seen: Int[np.ndarray, "x y z"]) -> Visit:
    """With the voxels of `mask` that the fit did not keep. Both sessions take their places from the same neighbours."""
    if not len(flat := np.setdiff1d(mask, _flat(own))):
        return own
    voxels = np.transpose(np.unravel_index(flat, own.grid.shape))
    known = np.concatenate([_aligned(visit, visit.voxels) for visit in (own, other)])
    places = deformed_like(_aligned(own, voxels), known, np.concatenate([own.places, other.places]))
    there = np.rint(apply_affine(np.linalg.inv(other.to_atlas @ other.grid.affine), _aligned(own, voxels))).astype(int)
    covered = ((there >= 0) & (there < seen.shape)).all(axis=1)
    covered[covered] = seen[*there[covered].T] > 0
    nothing, order = np.zeros(len(flat), np.float32), np.argsort(np.concatenate([_flat(own), flat]))
    more = (voxels, places, nothing > 0, nothing, nothing, nothing, covered)
    # With some hash seeds, mypy takes the items of `more` for plain objects.
    return Visit._make([*own[:2], *(np.concatenate(two)[order] for two in zip(own[2:-1], more, strict=True)), None])  # type: ignore[arg-type]


def deformed_like(points: Points, known: Points, places: Points) -> Points:
    """Each point moves as the nearest of `known` does to its place."""
    return points + (places - known)[KDTree(known).query(points)[1]] if len(known) else points


def without_unlisted(after: Visit, changes: LesionChanges) -> Visit:
    """So that no further candidate moves up into the list when a person has dealt with one."""
    listed = np.zeros(len(after.mask), bool)
    for change in changes.possible:
        listed[change.gained] = True
    return after._replace(possible=after.possible * listed)


def in_later(before: Visit, after: Visit, old: Indices, new: Indices) -> Points:
    """Voxels of both sessions, as indices into the later one's grid."""
    to_later = np.linalg.solve(after.to_atlas @ after.grid.affine, before.to_atlas @ before.grid.affine)
    return np.concatenate([apply_affine(to_later, before.voxels[old]), after.voxels[new]])


def changed_part(before: Visit, after: Visit, change: Change) -> Points:
    """What it gained, and if it is counted what it lost, with the position that its row gives."""
    lost = change.old[:0] if change.is_possible else change.old[before.changed[change.old]]
    position = apply_affine(np.linalg.inv(after.grid.affine), [[change.row[f"{axis}_mm"] for axis in "xyz"]])
    return np.concatenate([position, in_later(before, after, lost, change.gained)])


def doubtful_and_counted(changes: LesionChanges) -> list[Change]:
    return [*changes.possible, *(each for each in changes.lesions if each.row["change"] in COUNTED)]


def change_at(voxel: Float[np.ndarray, "3"], before: Visit, after: Visit, changes: LesionChanges) -> Change | None:
    """The change or possible change there, or else the lesion that lies there."""
    listed = doubtful_and_counted(changes)
    parts = [changed_part(before, after, each) for each in listed]
    if (found := nearest_lesion(voxel, parts, after.grid.spacing)) is not None:
        return listed[found]
    wholes = [*listed, *(each for each in changes.lesions if each.row["change"] == "stable")]
    parts = [in_later(before, after, each.old[: 0 if len(each.new) else None], each.new) for each in wholes]
    return None if (found := nearest_lesion(voxel, parts, after.grid.spacing)) is None else wholes[found]


def part_to_count(before: Visit, after: Visit, change: Change) -> tuple[Indices, Indices]:
    """The earlier and the later voxels that count as lost and gained if a person accepts a change that was not."""
    if len(change.gained):
        return change.old[:0], change.gained
    if not len(change.new):
        return change.old, change.new
    return change.old[:0], change.new[distances(after, change.new, before, change.old)[0] > 1]


def judged(before: Visit, after: Visit, verdicts: Sequence[tuple[Change, bool]]) -> LesionChanges:
    """Each verdict says whether a change is real. Those that agree with what is counted are not given."""
    lost, gained, dismissed = before.gained.copy(), after.gained.copy(), np.zeros(len(after.mask), bool)
    for change, is_real in sorted(verdicts, key=lambda verdict: verdict[1]):
        dismissed[change.gained] = True
        if is_real:
            old, new = part_to_count(before, after, change)
            lost[change.old] = 0
            lost[old], gained[new] = 1, 1
        elif not change.is_possible:
            lost[change.old], gained[change.new] = 0, 0
    changes = compare_visits(before._replace(gained=lost), after._replace(gained=gained))
    return changes._replace(possible=[each for each in changes.possible if not dismissed[each.gained].any()])
