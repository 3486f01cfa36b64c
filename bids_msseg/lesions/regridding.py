"""A scan's lesion mask on the grid of another of its contrasts.

Interpolating a mask blurs its outlines, and thick slices can miss a small lesion altogether. So a correction on one
grid is carried to the other only for the lesions that it touches, and each of those keeps at least a voxel.
"""

import numpy as np
from jaxtyping import Bool, Float
from nibabel.affines import apply_affine, from_matvec
from scipy import ndimage

from bids_msseg.images.grid import Grid
from bids_msseg.lesions.description import Voxels, lesion_voxels

Mask = Bool[np.ndarray, "x y z"]
Matrix = Float[np.ndarray, "4 4"]


def threshold_on_grid(
    probability: Float[np.ndarray, "x y z"], to_grid: Matrix, shape: tuple[int, ...], threshold: float
) -> Bool[np.ndarray, "i j k"]:
    """Interpolate onto another grid and threshold there. `to_grid` maps the indices of voxels."""
    mask = np.zeros(shape, bool)
    mask[*_above(probability, to_grid, shape, threshold).T] = True
    return mask


def _above(probability: Float[np.ndarray, "x y z"], to_grid: Matrix, shape: tuple[int, ...], level: float) -> Voxels:
    """Only the box around the lesions can exceed the level."""
    if not len(above := np.argwhere(probability > level)):
        return above
    box = Grid(tuple(np.ptp(above, axis=0) + 3), to_grid @ from_matvec(np.eye(3), above.min(0) - 1)).corners()
    low, high = (np.clip(bound, 0, shape).astype(int) for bound in (np.floor(box.min(0)), np.ceil(box.max(0)) + 1))
    if (high <= low).any():
        return above[:0]
    to_source = np.linalg.inv(to_grid)
    inside = ndimage.affine_transform(
        probability, to_source[:3, :3], apply_affine(to_source, low), high - low, order=1, mode="grid-constant"
    )
    return np.argwhere(inside > level) + low


def lesion_on_grid(voxels: Voxels, to_grid: Matrix, shape: tuple[int, ...]) -> Voxels:
    """It has no voxels there only if it lies outside that grid."""
    low = voxels.min(axis=0)
    own = np.zeros(np.ptp(voxels, axis=0) + 1, np.float32)
    own[*(voxels - low).T] = 1
    if len(carried := _above(own, to_grid @ from_matvec(np.eye(3), low), shape, 0.5)):
        return carried
    return _nearest(voxels, to_grid, shape)


def _nearest(voxels: Voxels, to_grid: Matrix, shape: tuple[int, ...]) -> Voxels:
    nearest = np.rint(apply_affine(to_grid, voxels)).astype(int)
    return nearest[((nearest >= 0) & (nearest < shape)).all(axis=1)]


def carry_correction(corrected: Mask, earlier: Mask, other: Bool[np.ndarray, "i j k"], to_other: Matrix) -> Mask:
    """`corrected` on the grid of `other`, which is the `earlier` mask there."""
    touched, untouched = [], np.zeros(other.shape, bool)
    for voxels in lesion_voxels(corrected | earlier):
        if (corrected[*voxels.T] & earlier[*voxels.T]).all():
            untouched[*_nearest(voxels, to_other, other.shape).T] = True
            untouched[*lesion_on_grid(voxels, to_other, other.shape).T] = True
        elif len(left := voxels[corrected[*voxels.T]]):
            touched.append(left)
    carried = np.zeros(other.shape, bool)
    for voxels in lesion_voxels(other):
        if untouched[*voxels.T].any():
            carried[*voxels.T] = True
    for voxels in touched:
        carried[*lesion_on_grid(voxels, to_other, other.shape).T] = True
    return carried
