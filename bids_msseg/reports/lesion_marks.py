"""Slices that between them show every lesion, and where in them to mark each one."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from nibabel.affines import apply_affine, voxel_sizes
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from bids_msseg.atlas.labels import LESION
from bids_msseg.lesions.description import Voxels, lesion_voxels
from bids_msseg.reports.slices import Frame, Plane

# A slice shows a lesion if it has this share of the lesion's largest cross-section.
LEAST_SHARE = 0.5
# A ring stands clear of a small lesion. Around the whole of a large one, it would take in others too.
CLEARANCE_MM, LARGEST_RING_MM = 4.0, 12.0


class Ring(NamedTuple):
    """`position` counts the slices that are shown. The rest is in mm, from the picture's upper left."""

    position: int
    x: float
    y: float
    radius: float


def voxels_of_rows(frame: Frame, rows: Sequence[dict[str, Any]]) -> list[Voxels]:
    """The voxels of each lesion of the table. Its number is in no image, so it is known by its centre and volume."""
    centres = np.reshape([[row[f"{axis}_mm"] for axis in "xyz"] for row in rows], (-1, 3))
    # A row that the image lacks is marked at its centre.
    nearest = np.rint(apply_affine(np.linalg.inv(frame.affine), np.nan_to_num(centres))).astype(int)
    matched = list(nearest.clip(0, np.array(frame.labels.shape) - 1)[:, None])
    if rows and (found := lesion_voxels(frame.labels == LESION)):
        voxel_mm3 = abs(np.linalg.det(frame.affine))
        listed = np.column_stack([centres, np.cbrt([row["volume_mm3"] for row in rows])])
        seen = [[*apply_affine(frame.affine, own.mean(axis=0)), np.cbrt(len(own) * voxel_mm3)] for own in found]
        for row, lesion in zip(*linear_sum_assignment(cdist(np.nan_to_num(listed), seen)), strict=True):
            matched[row] = found[lesion]
    return matched


def cross_sections(frame: Frame, plane: Plane, lesions: Sequence[Voxels]) -> Float[np.ndarray, "lesion slice"]:
    """Each lesion's area in each slice, as a share of its largest."""
    count = frame.labels.shape[plane.axis]
    areas = np.reshape([np.bincount(own[:, plane.axis], minlength=count) for own in lesions], (-1, count))
    return areas / areas.max(axis=1, keepdims=True)


def slices_showing_all(shares: Float[np.ndarray, "lesion slice"]) -> list[int]:
    """Few slices that show every lesion. Each in turn is the one that best shows those that are left."""
    chosen, left = [], np.where(shares >= LEAST_SHARE, shares, 0)
    while len(left):
        chosen.append(int(left.sum(axis=0).argmax()))
        left = left[left[:, chosen[-1]] == 0]
    return chosen


def ring_around(frame: Frame, plane: Plane, lesion: Voxels, indices: Sequence[int]) -> Ring:
    """In the best of the slices that are shown. It is centred on a voxel of the lesion, however that curves."""
    position = int((lesion[:, plane.axis, None] == np.array(indices)).sum(axis=0).argmax())
    section = lesion[lesion[:, plane.axis] == indices[position]]
    # Pictures run against both axes of the frame.
    mm = np.delete((np.array(frame.labels.shape) - section - 0.5) * voxel_sizes(frame.affine), plane.axis, axis=1)
    centre = mm[np.linalg.norm(mm - mm.mean(axis=0), axis=1).argmin()]
    reach = np.linalg.norm(mm - centre, axis=1).max() + np.delete(voxel_sizes(frame.affine), plane.axis).max() / 2
    x, y, radius = (round(float(each), 1) for each in (*centre, min(reach + CLEARANCE_MM, LARGEST_RING_MM)))
    return Ring(position, x, y, radius)
