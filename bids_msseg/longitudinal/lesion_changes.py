"""Following each lesion through a participant's sessions. It has changed only where the images say so."""

from collections.abc import Mapping, Sequence
from itertools import combinations, pairwise
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, UInt8
from nibabel.affines import apply_affine
from scipy import sparse
from scipy.spatial import KDTree

from bids_msseg.images.grid import Grid
from bids_msseg.lesions.description import connected_lesions

# The values of a change map.
CHANGES = {"new": 1, "enlarging": 2, "stable": 3, "shrinking": 4, "gone": 5, "uncovered": 6}
LEAST_REACH_MM = 1.5


class Against(NamedTuple):
    """One session against another: the probabilities that only it has lesion, and that only the other has."""

    gained: Float[np.ndarray, " n"]
    lacked: Float[np.ndarray, " n"]
    covered: Bool[np.ndarray, " n"]


class Visit(NamedTuple):
    """Those voxels of a session, in the grid's order, that are lesion in any. `places` are in the atlas's mm."""

    grid: Grid
    voxels: Int[np.ndarray, "n 3"]
    places: Float[np.ndarray, "n 3"]
    mask: Bool[np.ndarray, " n"]
    against: Mapping[int, Against]

    def painted(self, values: np.ndarray) -> np.ndarray:
        volume = np.zeros(self.grid.shape, values.dtype)
        volume[tuple(self.voxels.T)] = values
        return volume

    def patches(self, chosen: Bool[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
        """The number of each chosen voxel's connected patch, and -1 for the others."""
        numbers = np.full(len(chosen), -1)
        numbers[chosen] = connected_lesions(self.painted(chosen))[1]
        return numbers


class LesionChanges(NamedTuple):
    """A row for each matched lesion, the changed ones first, and a map of `CHANGES` on the later grid."""

    rows: list[dict[str, Any]]
    map: UInt8[np.ndarray, "x y z"]


class _Side(NamedTuple):
    """A visit within one pair: the voxels that only it has, and for all voxels their matched lesion and identifier."""

    visit: Visit
    against: Against
    changed: Bool[np.ndarray, " n"]
    match: Int[np.ndarray, " n"]
    identifier: Int[np.ndarray, " n"]


def follow_lesions(visits: Sequence[Visit]) -> dict[int, LesionChanges]:
    """By the later visit of each consecutive pair that could be compared. Reversing the visits mirrors every change."""
    steps = [(s, o) for s, o in pairwise(range(len(visits))) if o in visits[s].against]
    changed = {(s, o): visits[s].against[o].gained > 0.5 for step in steps for s, o in (step, step[::-1])}
    regions = [
        np.logical_or.reduce([visit.mask, *(own for (s, _), own in changed.items() if s == index)])
        for index, visit in enumerate(visits)
    ]
    identifiers, results = _match(visits, regions), {}
    for step in steps:
        ways = (step, step[::-1])
        matches = _match([visits[s] for s in step], [visits[s].mask | changed[s, o] for s, o in ways])
        before, after = (
            _Side(visits[s], visits[s].against[o], changed[s, o], match, identifiers[s])
            for (s, o), match in zip(ways, matches, strict=True)
        )
        results[step[1]] = _compare(before, after)
    return results


def _reach(*visits: Visit) -> float:
    return max(LEAST_REACH_MM, *(0.7 * visit.grid.spacing.max() for visit in visits))


def _nearest(points: np.ndarray, among: np.ndarray, reach_mm: float) -> tuple[np.ndarray, np.ndarray]:
    """The points that have a neighbour within reach, and that neighbour."""
    distances, nearest = KDTree(among.reshape(-1, 3)).query(points, distance_upper_bound=reach_mm)
    near = np.flatnonzero(np.isfinite(distances))
    return near, nearest[near]


def _match(visits: Sequence[Visit], regions: Sequence[np.ndarray]) -> list[Int[np.ndarray, " n"]]:
    """A number from 1, by falling size, shared by lesions that overlap or nearly do, directly or in a chain."""
    patches = [visit.patches(region)[region] for visit, region in zip(visits, regions, strict=True)]
    firsts = np.cumsum([0, *(each.max(initial=-1) + 1 for each in patches)])
    patches = [each + first for each, first in zip(patches, firsts, strict=False)]
    places, links = (
        [visit.places[region] for visit, region in zip(visits, regions, strict=True)],
        [np.zeros((2, 0), int)],
    )
    for pair in combinations(range(len(visits)), 2):
        for s, o in (pair, pair[::-1]):
            near, nearest = _nearest(places[s], places[o], _reach(visits[s], visits[o]))
            links.append(np.array([patches[s][near], patches[o][nearest]]))
    ends = np.hstack(links)
    graph = sparse.coo_array((np.ones(ends.shape[1]), tuple(ends)), shape=(firsts[-1] + 1,) * 2)
    _, joined = sparse.csgraph.connected_components(graph, directed=False)
    members = joined[np.concatenate(patches)]
    # Position breaks ties, so that the order of the visits cannot.
    sizes, sums = (np.bincount(members, each, len(joined)) for each in (None, np.vstack(places).sum(axis=1)))
    numbers = np.argsort(np.lexsort((sums.round(3), -sizes))) + 1
    matches = [np.zeros(len(region), int) for region in regions]
    for match, region, own in zip(matches, regions, patches, strict=True):
        match[region] = numbers[joined[own]]
    return matches


def _compare(before: _Side, after: _Side) -> LesionChanges:
    rows, lost_codes, codes = [], np.zeros(len(before.match), np.uint8), np.zeros(len(after.match), np.uint8)
    for match in np.setdiff1d(np.union1d(before.match, after.match), [0]):
        old, new = np.flatnonzero(before.match == match), np.flatnonzero(after.match == match)
        change, fell, rose = _judge(before, old, after, new)
        lost_codes[fell] = CHANGES["gone" if change == "gone" else "shrinking"]
        codes[new] = CHANGES["uncovered" if change == "uncovered" else "stable"]
        codes[rose] = CHANGES["new" if change == "new" else "enlarging"]
        side, own = (before, fell) if change in ("gone", "shrinking") else (after, rose)
        side, own = (side, own) if len(own) else (after, new) if len(new) else (before, old)
        sizes = {
            "from_volume_mm3": before.visit.mask[old].sum() * before.visit.grid.voxel_mm3,
            "to_volume_mm3": after.visit.mask[new].sum() * after.visit.grid.voxel_mm3,
            "gained_mm3": len(rose) * after.visit.grid.voxel_mm3,
            "lost_mm3": len(fell) * before.visit.grid.voxel_mm3,
        }
        centre = _central(apply_affine(side.visit.grid.affine, side.visit.voxels[own]))
        numbers = sizes | dict(zip(("x_mm", "y_mm", "z_mm"), centre, strict=True))
        certainty = np.mean(side.against.gained[own]) if change not in ("stable", "uncovered") else np.nan
        rows.append(
            {"change": change, "lesion_id": side.identifier[own[0]], "probability": round(float(certainty), 3)}
            | {name: round(float(value), 1) for name, value in numbers.items()}
        )
    rows.sort(key=lambda row: (-row["gained_mm3"] - row["lost_mm3"], -row["to_volume_mm3"]))
    vacated, lost = np.flatnonzero((after.against.lacked > 0.3) & (codes == 0)), np.flatnonzero(lost_codes)
    near, nearest = _nearest(after.visit.places[vacated], before.visit.places[lost], _reach(before.visit, after.visit))
    codes[vacated[near]] = lost_codes[lost[nearest]]
    return LesionChanges(rows, after.visit.painted(codes))


def _judge(before: _Side, old: np.ndarray, after: _Side, new: np.ndarray) -> tuple[str, np.ndarray, np.ndarray]:
    """The change of one matched lesion, with the earlier voxels that it lost and the later ones that it gained."""
    fell, rose = old[before.changed[old]], new[after.changed[new]]
    if np.concatenate([before.against.covered[old], after.against.covered[new]]).mean() < 0.5:
        return "uncovered", fell[:0], rose[:0]
    if len(rose) and not len(old):
        return "new", fell, new
    if len(fell) and not len(new):
        return "gone", old, rose
    if not len(fell) and not len(rose):
        return "stable", fell, rose
    grew = len(rose) * after.visit.grid.voxel_mm3 - len(fell) * before.visit.grid.voxel_mm3
    tie = after.against.gained[rose].sum() >= before.against.gained[fell].sum()
    return "enlarging" if grew > 0 or (grew == 0 and tie) else "shrinking", fell, rose


def _central(points: Float[np.ndarray, "n 3"]) -> Float[np.ndarray, "3"]:
    """The point nearest to the mean, which itself may lie outside a curved shape."""
    return points[np.linalg.norm(points - points.mean(axis=0), axis=1).argmin()]
