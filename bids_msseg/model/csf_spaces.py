"""Which space a pocket of CSF belongs to: a ventricle, or the CSF around the brain. This is not in the paper.

The two look alike, so only the atlas tells them apart. Where a ventricle is wider than the mesh could follow, the
voxels beyond the mesh are assigned by what they are connected to.
"""

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import ndimage

# No opening between a ventricle and the CSF around the brain is this wide.
OPEN_MM = 9.0
# How far around the ventricles to look.
REACH_MM = 30.0


def nearest_through(seeds: Int[np.ndarray, "x y z"], passable: Bool[np.ndarray, "x y z"]) -> Int[np.ndarray, " voxel"]:
    """For each passable voxel, the label of the seed that is the fewest steps away through such voxels, or else 0.

    `seeds` is a label image. The labels spread by one voxel in each turn of the loop.
    """
    grown = np.pad(np.where(passable, 0, seeds), 1)
    flat, wanted = grown.reshape(-1), np.flatnonzero(np.pad(passable, 1))
    strides = np.array([grown.shape[1] * grown.shape[2], grown.shape[2], 1])
    steps, waiting = np.concatenate([strides, -strides]), wanted
    while (found := flat[waiting + steps[:, None]].max(axis=0)).any():
        flat[waiting] = found
        waiting = waiting[found == 0]
    return flat[wanted]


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
