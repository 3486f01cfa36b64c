"""Which fluid space a pocket of fluid belongs to, where the atlas expects none."""

import numpy as np
from jaxtyping import Bool, Int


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
