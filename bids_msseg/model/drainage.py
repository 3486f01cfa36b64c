"""Which fluid space a pocket of fluid belongs to, where the mesh has not settled that."""

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import ndimage

# No opening between a ventricle and the fluid around the brain is this wide.
OPEN_MM = 9.0
REACH_MM = 30.0


def nearest_through(seeds: Int[np.ndarray, "x y z"], passable: Bool[np.ndarray, "x y z"]) -> Int[np.ndarray, " voxel"]:
    """For each passable voxel, the positive seed that is the fewest steps away through such voxels, or else 0."""
    grown = np.pad(np.where(passable, 0, seeds), 1)
    flat, wanted = grown.reshape(-1), np.flatnonzero(np.pad(passable, 1))
    strides = np.array([grown.shape[1] * grown.shape[2], grown.shape[2], 1])
    steps, waiting = np.concatenate([strides, -strides]), wanted
    while (found := flat[waiting + steps[:, None]].max(axis=0)).any():
        flat[waiting] = found
        waiting = waiting[found == 0]
    return flat[wanted]


def open_to(
    ventricles: Bool[np.ndarray, "x y z"], other_fluid: Bool[np.ndarray, "x y z"], spacing: Float[np.ndarray, "3"]
) -> Bool[np.ndarray, "x y z"]:
    """The other fluid that forms one wide pool with the ventricles.

    The mesh can fill part of a very wide ventricle with a cistern, as the two look alike.
    """
    joined = np.zeros_like(ventricles)
    for tight in ndimage.find_objects(ventricles.view(np.uint8)):
        margins, size = np.ceil(REACH_MM / spacing).astype(int), 2 * (OPEN_MM / spacing // 2).clip(1).astype(int) + 1
        box = tuple(slice(max(own.start - more, 0), own.stop + more) for own, more in zip(tight, margins, strict=True))
        pools, _ = ndimage.label(ndimage.minimum_filter(ventricles[box] | other_fluid[box], size))
        wide = pools > 0
        inner = 2 * np.bincount(pools[wide], ventricles[box][wide], 1) > np.bincount(pools[wide], minlength=1)
        if (cores := inner[pools] & other_fluid[box]).any():
            joined[box] = ndimage.maximum_filter(cores, size + 2) & other_fluid[box]
    return joined
