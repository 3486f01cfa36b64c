"""The tables of a scan's lesions and possible lesions: their size, position, region, probability and kind.

A lesion is a 26-connected part of the mask. A possible lesion is a candidate of the network that is not in the mask.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from bids_msseg.atlas.labels import LESION
from bids_msseg.lesions.kinds import KIND_COLUMNS, T1Images, enhancing_among, lesion_kinds
from bids_msseg.lesions.regions import BORDER_MM, lesion_regions

# The McDonald criteria count a lesion whose long axis is at least this.
COUNTED_MM = 3.0
# Possible lesions are listed from the likeliest down, until a reviewer can expect this many false ones in the scan.
EXPECTED_FALSE = 12.0

LESION_COLUMNS: dict[str, dict[str, Any]] = {
    "lesion": {
        "Description": "Number of the 26-connected lesion, from the largest to the smallest. "
        "With --longitudinal, a lesion keeps the number that it had in an earlier session."
    },
    "volume_mm3": {"Description": "Volume of its voxels.", "Units": "mm^3"},
    "voxels": {"Description": "Number of its voxels."},
    **{
        f"{axis}_mm": {"Description": f"Its centre in the scan's world space, increasing to the {way}.", "Units": "mm"}
        for axis, way in zip("xyz", ("right", "front", "top"), strict=True)
    },
    "mean_probability": {"Description": "Mean lesion probability of its voxels."},
    "region": {
        "Description": "As in the McDonald criteria. "
        f"A lesion's border is the voxels within {BORDER_MM:g} mm of it. Contact between thick slices does not count.",
        "Levels": {
            "infratentorial": "Most of the brain tissue on its border is brainstem or cerebellum.",
            "periventricular": "It abuts a lateral ventricle, and does not lie in deep grey matter.",
            "juxtacortical": "It touches cerebral cortex, and is neither of the above.",
            "deep-white-matter": "Any other lesion, including those in deep grey matter.",
        },
    },
    "touches_cortex": {"Description": "Whether it touches cerebral cortex, whatever its region."},
    "surroundings": {"Description": "The brain structure that makes up most of its border."},
    "longest_axis_mm": {
        "Description": "The largest distance between its voxels' centres, plus the width of a voxel. "
        f"The McDonald criteria count lesions of at least {COUNTED_MM:g} mm.",
        "Units": "mm",
    },
    "lesion_probability": {
        "Description": "The probability that a rater would mark it as a lesion. It is n/a with the paper's model, "
        "with given masks, and with a network that release 0.2.0 trained."
    },
    **KIND_COLUMNS,
}
POSSIBLE_COLUMNS = LESION_COLUMNS | {
    "lesion": {
        "Description": "Number of the possible lesion, which no lesion shares. The likeliest come first, and last "
        "any that are listed only because they enhance."
    }
}

Image = Float[np.ndarray, "x y z"]
Voxels = Int[np.ndarray, "n 3"]
Row = dict[str, Any]


def connected_lesions(mask: Bool[np.ndarray, "x y z"]) -> tuple[Int[np.ndarray, "n 3"], Int[np.ndarray, " n"]]:
    """The voxels of a mask, and for each the number from 0 of its 26-connected lesion."""
    from scipy import ndimage

    if not mask.any():
        return np.empty((0, 3), int), np.empty(0, int)
    box = bounding_box(mask)
    numbers, _ = ndimage.label(mask[box], np.ones((3, 3, 3)))
    inside = np.nonzero(numbers)
    return np.transpose(inside) + [side.start for side in box], numbers[inside] - 1


def bounding_box(mask: Bool[np.ndarray, "x y z"]) -> tuple[slice, ...]:
    """The smallest box around a mask that is not empty."""
    occupied = [np.flatnonzero(mask.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1))]
    return tuple(slice(int(along[0]), int(along[-1]) + 1) for along in occupied)


def grouped(members: Int[np.ndarray, "n ..."], groups: Int[np.ndarray, " n"]) -> list[Int[np.ndarray, "some ..."]]:
    """The members of each group. Groups are numbered from 0."""
    return np.split(members[np.argsort(groups, kind="stable")], np.cumsum(np.bincount(groups)))[:-1]


def lesion_voxels(mask: Bool[np.ndarray, "x y z"]) -> list[Voxels]:
    """Those of each lesion, the largest first."""
    return sorted(grouped(*connected_lesions(mask)), key=len, reverse=True)


def candidate_voxels(mask: Bool[np.ndarray, "x y z"], real: Image) -> list[Voxels]:
    """Those of each candidate of the network that does not touch the mask."""
    return [own for own in lesion_voxels((real > 0) | mask) if not mask[tuple(own.T)].any()]


def possible_voxels(
    apart: Sequence[Voxels], real: Image, affine: Float[np.ndarray, "4 4"], in_mask: Sequence[float]
) -> list[Voxels]:
    """The candidates that are worth a look, the likeliest first. `in_mask` are the lesions' probabilities."""
    counted = [own for own in apart if is_counted(own, affine)]
    chances = np.array([real[tuple(own.T)].max() for own in counted], float)
    order = np.argsort(-chances, kind="stable")
    expected_false = np.cumsum(1 - chances[order]) + len(in_mask) - sum(in_mask)
    return [counted[index] for index in order[expected_false <= EXPECTED_FALSE]]


def at_centres(spots: Sequence[Voxels], rows: Sequence[Row], affine: Float[np.ndarray, "4 4"]) -> list[Voxels]:
    """The spot that each row describes."""
    if not spots or not rows:
        return []
    centres = np.array([affine[:3, :3] @ own.mean(axis=0) + affine[:3, 3] for own in spots])
    return [spots[np.linalg.norm(centres - [row[f"{axis}_mm"] for axis in "xyz"], axis=1).argmin()] for row in rows]


def describe_lesions(
    labels: Int[np.ndarray, "x y z"],
    probability: Image,
    affine: Float[np.ndarray, "4 4"],
    real: Image | None = None,
    t1: T1Images | None = None,
) -> list[Row]:
    """A row of `LESION_COLUMNS` for each lesion. `real` is as in `LesionVoxels`."""
    return describe_voxels(lesion_voxels(labels == LESION), labels, probability, affine, real, t1, first=1)


def describe_possible(
    labels: Int[np.ndarray, "x y z"],
    probability: Image,
    affine: Float[np.ndarray, "4 4"],
    real: Image,
    lesions: list[Row],
    t1: T1Images | None = None,
) -> list[Row]:
    """A row of `POSSIBLE_COLUMNS` for each possible lesion. `lesions` are the rows of the others."""
    candidates = candidate_voxels(labels == LESION, real)
    possible = possible_voxels(candidates, real, affine, [row["lesion_probability"] for row in lesions])
    # However faint or small a candidate is, it is worth a look if it enhances too.
    listed = set(map(id, possible))
    others = [own for own in candidates if id(own) not in listed]
    possible += enhancing_among(others, labels, np.linalg.norm(affine[:3, :3], axis=0), t1)
    marked = labels.copy()
    for own in possible:
        marked[tuple(own.T)] = LESION
    return describe_voxels(possible, marked, probability, affine, real, t1, first=len(lesions) + 1)


def describe_voxels(
    lesions: list[Voxels],
    labels: Int[np.ndarray, "x y z"],
    probability: Image,
    affine: Float[np.ndarray, "4 4"],
    real: Image | None,
    t1: T1Images | None,
    first: int,
) -> list[Row]:
    """A row for each of these lesions, numbered from `first`."""
    places = lesion_regions(labels, lesions, affine)
    kinds, rows = lesion_kinds(lesions, labels, np.linalg.norm(affine[:3, :3], axis=0), t1), []
    for number, (own, place, kind) in enumerate(zip(lesions, places, kinds, strict=True), first):
        at, centre = tuple(own.T), affine[:3, :3] @ own.mean(axis=0) + affine[:3, 3]
        # A lesion that only the comparison of sessions found was no candidate, and has its voxels' probability.
        chance = None if real is None else round(float(real[at].max() or probability[at].max()), 3)
        rows.append(
            {
                "lesion": number,
                "volume_mm3": round(float(len(own) * abs(np.linalg.det(affine[:3, :3]))), 3),
                "voxels": len(own),
                **{f"{axis}_mm": round(float(mm), 1) for axis, mm in zip("xyz", centre, strict=True)},
                "mean_probability": round(float(probability[at].mean(dtype=float)), 3),
                **place,
                "longest_axis_mm": longest_axis(own, affine),
                "lesion_probability": chance,
                **kind,
            }
        )
    return rows


def is_counted(voxels: Voxels, affine: Float[np.ndarray, "4 4"]) -> bool:
    return longest_axis(voxels, affine) >= COUNTED_MM


def longest_axis(voxels: Voxels, affine: Float[np.ndarray, "4 4"]) -> float:
    """To 0.1 mm. The voxel's smallest width is added, since a lesion need not fill the thickness of a slice."""
    from scipy.spatial import ConvexHull
    from scipy.spatial.distance import pdist

    points = voxels @ affine[:3, :3].T
    if len(points) > 100:
        # The furthest two are corners of the hull. Joggling lets a lesion in one slice have one.
        points = points[ConvexHull(points, qhull_options="QJ").vertices]
    return round(float(pdist(points).max(initial=0) + np.linalg.norm(affine[:3, :3], axis=0).min()), 1)
