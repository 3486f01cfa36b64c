"""What became of each lesion from one session to the next, and which changes are only possible."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import UInt8
from nibabel.affines import apply_affine

from bids_msseg.lesions.description import COUNTED_MM, EXPECTED_FALSE, is_counted, longest_axis
from bids_msseg.longitudinal.visits import Indices, Visit, distances, match, neighbours

# The values of a change map.
CHANGES = {"new": 1, "enlarging": 2, "stable": 3, "shrinking": 4, "gone": 5, "uncovered": 6}
# In given masks, a lesion has also grown if its volume has by this factor, and by that of the smallest counted lesion.
GROWTH, LEAST_GROWTH_MM3 = 1.5, np.pi / 6 * COUNTED_MM**3


class Change(NamedTuple):
    """A row of a table, with the lesion's voxels in the earlier and the later `Visit`, and the later ones it gained."""

    row: dict[str, Any]
    old: Indices
    new: Indices
    gained: Indices

    @property
    def is_possible(self) -> bool:
        return "longest_axis_mm" in self.row


class LesionChanges(NamedTuple):
    """Each matched lesion, the changed ones first; the possible changes; and a map of `CHANGES` on the later grid."""

    lesions: list[Change]
    possible: list[Change]
    map: UInt8[np.ndarray, "x y z"]


def compare_visits(before: Visit, after: Visit) -> LesionChanges:
    """Swapping the visits mirrors every change."""
    lesions, lost_codes, codes = [], np.zeros(len(before.mask), np.uint8), np.zeros(len(after.mask), np.uint8)
    for old, new in match(before, after):
        change, fell, rose = _judge(before, old, after, new)
        lost_codes[fell] = CHANGES["gone" if change == "gone" else "shrinking"]
        codes[new] = CHANGES["uncovered" if change == "uncovered" else "stable"]
        codes[rose] = CHANGES["new" if change == "new" else "enlarging"]
        lesions.append(Change(_describe(change, before, old, fell, after, new, rose), old, new, rose))
    lesions.sort(key=lambda each: (-each.row["gained_mm3"] - each.row["lost_mm3"], -each.row["to_volume_mm3"]))
    vacated, lost = neighbours(
        after, np.flatnonzero((after.lacked > 0.3) & (codes == 0)), before, lost_codes.nonzero()[0]
    )
    codes[vacated] = lost_codes[lost]
    return LesionChanges(lesions, _possible(before, after, lesions), after.painted(codes))


def _judge(before: Visit, old: Indices, after: Visit, new: Indices) -> tuple[str, Indices, Indices]:
    """The change of one matched lesion, with the earlier voxels that it lost and the later ones that it gained."""
    fell, rose = old[before.changed[old]], new[after.changed[new]]
    if np.concatenate([before.covered[old], after.covered[new]]).mean() < 0.5:
        return "uncovered", fell[:0], rose[:0]
    if len(rose) and not len(old):
        return "new", fell, new
    if len(fell) and not len(new):
        return "gone", old, rose
    if not len(fell) and not len(rose):
        return "stable", fell, rose
    grew = len(rose) * after.grid.voxel_mm3 - len(fell) * before.grid.voxel_mm3
    tie = after.gained[rose].sum() >= before.gained[fell].sum()
    return "enlarging" if grew > 0 or (grew == 0 and tie) else "shrinking", fell, rose


def _describe(
    change: str, before: Visit, old: Indices, fell: Indices, after: Visit, new: Indices, rose: Indices
) -> dict[str, Any]:
    visit, part = (before, fell) if change in ("gone", "shrinking") else (after, rose)
    chances = visit.gained[part]
    if not len(part):
        visit, part = (after, new) if len(new) else (before, old)
    position = apply_affine(np.linalg.solve(after.to_atlas, visit.to_atlas), visit.centre(part))
    numbers = {
        "from_volume_mm3": before.mask[old].sum() * before.grid.voxel_mm3,
        "to_volume_mm3": after.mask[new].sum() * after.grid.voxel_mm3,
        "gained_mm3": len(rose) * after.grid.voxel_mm3,
        "lost_mm3": len(fell) * before.grid.voxel_mm3,
        **dict(zip(("x_mm", "y_mm", "z_mm"), position, strict=True)),
    }
    probability = round(float(chances.max()), 3) if len(chances) else None
    return {"change": change, "probability": probability} | {name: round(float(n), 1) for name, n in numbers.items()}


def _possible(before: Visit, after: Visit, lesions: list[Change]) -> list[Change]:
    """The likeliest candidates that are not counted, and whatever new part would otherwise go unmentioned.

    That is a lesion which only the later mask has, one that a person enlarged, and the gain of one that has lost more.
    """
    matched, unmentioned = np.full(len(after.mask), -1), np.zeros(len(after.mask), bool)
    for index, lesion in enumerate(lesions):
        matched[lesion.new] = index
        unmentioned[lesion.new] = lesion.row["change"] == "stable" and not len(lesion.old)
        if after.drawn is not None and lesion.row["change"] == "stable":
            unmentioned[lesion.new] |= after.drawn[lesion.new]
        unmentioned[lesion.gained] = lesion.row["change"] == "shrinking"
    found, chances = [], np.maximum(after.possible, after.gained)
    for patch in after.patches(unmentioned | (after.possible > 0)):
        near = neighbours(after, patch, after, np.flatnonzero(matched >= 0))[1]
        beside_counted = after.changed[near].any()
        if unmentioned[patch].any() or (not beside_counted and is_counted(after.voxels[patch], after.grid.affine)):
            index = matched[patch].max() if matched[patch].max() >= 0 or not len(near) else matched[near[0]]
            old, new = _around(before, after, patch, lesions[index] if index >= 0 else None)
            row = _describe("enlarging" if len(old) else "new", before, old, old[:0], after, new, patch)
            row["probability"] = round(float(chances[patch].max()), 3) or None
            row["longest_axis_mm"] = longest_axis(after.voxels[patch], after.grid.affine)
            found.append(Change(row, old, new, patch))
    found.sort(key=lambda each: (-(each.row["probability"] or 0), -each.row["gained_mm3"]))
    expected_false = np.cumsum([1 - (each.row["probability"] or 0) for each in found])
    listed = zip(found, expected_false <= EXPECTED_FALSE, strict=True)
    return [each for each, likely in listed if likely or unmentioned[each.gained].any()]


def _around(before: Visit, after: Visit, patch: Indices, lesion: Change | None) -> tuple[Indices, Indices]:
    """The earlier and the later voxels of the lesion that a candidate adjoins, which may be in either mask."""
    if lesion:
        return lesion.old, lesion.new
    return np.unique(neighbours(after, patch, before, np.flatnonzero(before.mask))[1]), patch[:0]


def decided_by_masks(before: Visit, after: Visit) -> tuple[Visit, Visit]:
    """For the user's own masks: each has gained what the other mask lacks, beyond a difference of outline."""
    nothing = [visit._replace(gained=0 * visit.gained, possible=0 * visit.possible) for visit in (before, after)]
    gained = [np.zeros(len(visit.mask), np.float32) for visit in nothing]
    for lesion in match(*nothing):
        for s, o in ((0, 1), (1, 0)):
            gained[s][_beyond(nothing[s], lesion[s], nothing[o], lesion[o])] = 1
    earlier, later = (visit._replace(gained=own) for visit, own in zip(nothing, gained, strict=True))
    return earlier, later


def _beyond(own: Visit, voxels: Indices, other: Visit, theirs: Indices) -> Indices:
    if not len(theirs) or not len(voxels):
        return voxels
    reaches, apart = distances(own, voxels, other, theirs)[0], np.zeros(len(own.mask), bool)
    apart[voxels[reaches > 1]] = True
    parts = [patch for patch in own.patches(apart) if is_counted(own.voxels[patch], own.grid.affine)]
    mm3, other_mm3 = len(voxels) * own.grid.voxel_mm3, len(theirs) * other.grid.voxel_mm3
    if mm3 >= max(GROWTH * other_mm3, other_mm3 + LEAST_GROWTH_MM3):
        parts.append(voxels[np.argsort(-reaches, kind="stable")[: round((mm3 - other_mm3) / own.grid.voxel_mm3)]])
    return np.concatenate([voxels[:0], *parts])
