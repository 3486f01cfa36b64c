"""A session's lesions beside another session's, and which of their voxels lie at the same place."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from nibabel.affines import apply_affine
from scipy import sparse
from scipy.spatial import KDTree

from bids_msseg.images.grid import Grid
from bids_msseg.lesions.description import connected_lesions, grouped
from bids_msseg.saved_fit import Comparisons

# Two places are the same within this distance, or across slices within this share of their thickness.
LEAST_REACH_MM, REACH_IN_SLICES = 1.5, 0.7

Indices = Int[np.ndarray, " some"]


class Visit(NamedTuple):
    """One session of a pair, at those voxels, in the grid's order, that could be lesion in either.

    to_atlas: from the grid's mm. places: the voxels' places in the undeformed atlas. drawn: where a person made a
    lesion larger than it is in the other session. The rest is as in `Comparisons`.
    """

    grid: Grid
    to_atlas: Float[np.ndarray, "4 4"]
    voxels: Int[np.ndarray, "n 3"]
    places: Float[np.ndarray, "n 3"]
    mask: Bool[np.ndarray, " n"]
    gained: Float[np.ndarray, " n"]
    possible: Float[np.ndarray, " n"]
    lacked: Float[np.ndarray, " n"]
    covered: Bool[np.ndarray, " n"]
    drawn: Bool[np.ndarray, " n"] | None = None

    @property
    def changed(self) -> Bool[np.ndarray, " n"]:
        return self.gained > 0.5

    def painted(self, values: np.ndarray) -> np.ndarray:
        volume = np.zeros(self.grid.shape, values.dtype)
        volume[tuple(self.voxels.T)] = values
        return volume

    def patches(self, chosen: Bool[np.ndarray, " n"]) -> list[Indices]:
        """The chosen voxels, by connected patch."""
        if not chosen.any():
            return []
        return grouped(np.flatnonzero(chosen), connected_lesions(self.painted(chosen))[1])

    def centre(self, chosen: Indices) -> Float[np.ndarray, "3"]:
        """In the grid's mm, the voxel nearest to their mean, which itself may lie outside a curved shape."""
        points = apply_affine(self.grid.affine, self.voxels[chosen])
        return points[np.linalg.norm(points - points.mean(axis=0), axis=1).argmin()]


def visit_of(
    record: Comparisons, other: str, mask: Int[np.ndarray, " voxel"], grid: Grid, to_atlas: Float[np.ndarray, "4 4"]
) -> Visit:
    """`mask` has the flat indices of the session's lesion voxels."""
    row, voxels = list(record.sessions).index(other), np.transpose(np.unravel_index(record.voxels, grid.shape))
    possible = 0 * record.gained if record.possible is None else record.possible
    compared = (each[row] for each in (record.gained, possible, record.lacked, record.covered))
    return Visit(grid, to_atlas, voxels, record.atlas_mm.astype(float), np.isin(record.voxels, mask), *compared)


def distances(own: Visit, chosen: Indices, other: Visit, among: Indices) -> tuple[Float[np.ndarray, " some"], Indices]:
    """For each chosen voxel: how far the nearest of `among` is, in units of the reach, and which that is.

    Either session's slices may have put a lesion in the wrong place, but only along their own normal.
    """
    if not len(among):
        return np.full(len(chosen), np.inf), np.zeros(len(chosen), int)
    found = []
    for visit in (own, other):
        edges, spacing = (visit.to_atlas @ visit.grid.affine)[:3, :3], visit.grid.spacing
        to_reaches = np.linalg.inv(edges * np.maximum(LEAST_REACH_MM / spacing, REACH_IN_SLICES))
        found.append(KDTree(other.places[among] @ to_reaches.T).query(own.places[chosen] @ to_reaches.T))
    (first, nearest), (second, other_nearest) = found
    return np.minimum(first, second), among[np.where(first <= second, nearest, other_nearest)]


def neighbours(own: Visit, chosen: Indices, other: Visit, among: Indices) -> tuple[Indices, Indices]:
    """The chosen voxels that have one of `among` within reach, and that one."""
    reaches, nearest = distances(own, chosen, other, among)
    return chosen[reaches <= 1], nearest[reaches <= 1]


def match(before: Visit, after: Visit) -> list[tuple[Indices, Indices]]:
    """The earlier and the later voxels of each lesion. Those that overlap or nearly do, directly or not, are one."""
    visits, count = (before, after), 0
    numbers = [np.full(len(visit.mask), -1) for visit in visits]
    for visit, own in zip(visits, numbers, strict=True):
        for patch in visit.patches(visit.mask | visit.changed):
            own[patch], count = count, count + 1
    lesions, links = [np.flatnonzero(own >= 0) for own in numbers], []
    for s, o in ((0, 1), (1, 0)):
        near, nearest = neighbours(visits[s], lesions[s], visits[o], lesions[o])
        links.append([numbers[s][near], numbers[o][nearest]])
    ends = np.hstack(links)
    graph = sparse.coo_array((np.ones(ends.shape[1]), tuple(ends)), shape=(count, count))
    total, joined = sparse.csgraph.connected_components(graph, directed=False)
    old, new = ((own, joined[number[own]]) for own, number in zip(lesions, numbers, strict=True))
    return [(old[0][old[1] == lesion], new[0][new[1] == lesion]) for lesion in range(total)]
