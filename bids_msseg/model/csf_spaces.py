"""Which space a pocket of CSF belongs to: a ventricle, or the CSF around the brain. This is not in the paper.

The two look alike, so only the atlas tells them apart. It cannot do so for a cavity, or for the part of a wide
ventricle that the mesh did not reach. Such a pocket is named by the space that it borders most.
"""

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import ndimage

# No opening between a ventricle and the CSF around the brain is this wide.
OPEN_MM = 9.0
# How far around the ventricles to look.
REACH_MM = 30.0


def joined_ventricles(
    pockets: Bool[np.ndarray, "x y z"], ventricles: Int[np.ndarray, "x y z"], other_csf: Bool[np.ndarray, "x y z"]
) -> Int[np.ndarray, " voxel"]:
    """For each voxel of the `pockets`, the label of the ventricle that it belongs to, or else 0.

    A connected pocket goes to the ventricles as a whole or not at all. Each of its voxels takes the nearest of them.
    """
    padded = np.pad(pockets, 1)
    wanted, strides = np.flatnonzero(padded), np.array([padded[0].size, padded.shape[2], 1])
    # The flat indices of each voxel's six neighbours.
    neighbours = wanted + np.concatenate([strides, -strides])[:, None]
    labels, outer = np.pad(ventricles, 1).ravel(), np.pad(other_csf & ~pockets, 1).ravel()

    numbers = ndimage.label(pockets)[0][pockets]
    votes = (labels[neighbours] > 0).sum(axis=0) - outer[neighbours].sum(axis=0)
    waiting = np.bincount(numbers, votes)[numbers] > 0
    # The ventricles' labels spread by one voxel in each turn.
    while waiting.any():
        found = labels[neighbours[:, waiting]].max(axis=0)
        labels[wanted[waiting]] = found
        waiting[waiting] = found == 0
    return labels[wanted]


def open_to(
    ventricles: Bool[np.ndarray, "x y z"], other_csf: Bool[np.ndarray, "x y z"], spacing: Float[np.ndarray, "3"]
) -> Bool[np.ndarray, "x y z"]:
    """The voxels of `other_csf` that form one wide pool with the ventricles.

    The mesh can fill part of a very wide ventricle with a cistern. Eroding all CSF cuts every connection that is
    narrower than `OPEN_MM`. Of the pools that remain, those that are mostly ventricle are grown back to their size.
    """
    joined = np.zeros_like(ventricles)
    if not ventricles.any():
        return joined
    (tight,) = ndimage.find_objects(ventricles.view(np.uint8))
    margins = np.ceil(REACH_MM / spacing).astype(int)
    box = tuple(slice(max(side.start - more, 0), side.stop + more) for side, more in zip(tight, margins, strict=True))
    opening_voxels = 2 * (OPEN_MM / spacing // 2).clip(1).astype(int) + 1

    pools, _ = ndimage.label(ndimage.minimum_filter(ventricles[box] | other_csf[box], opening_voxels))
    in_pool = pools > 0
    pool_sizes = np.bincount(pools[in_pool], minlength=1)
    mostly_ventricle = 2 * np.bincount(pools[in_pool], weights=ventricles[box][in_pool], minlength=1) > pool_sizes
    if (cores := mostly_ventricle[pools] & other_csf[box]).any():
        # One voxel more on each side than was eroded, to take in the pool's ragged rim.
        joined[box] = ndimage.maximum_filter(cores, opening_voxels + 2) & other_csf[box]
    return joined
