"""Choosing an even subset of the voxels to fit."""

import numpy as np
from jaxtyping import Float, Int

from bids_msseg.model.gem import Sample
from bids_msseg.model.queries import padded

# Powers of the root of x^4 = x + 1 spread ranks evenly over a 3D lattice, so any threshold picks an even subset.
STEPS = 1.2207440846057596 ** -np.arange(1.0, 4.0)


def even_ranks(voxels: Int[np.ndarray, "3 point"]) -> Float[np.ndarray, " point"]:
    """A number from 0 to 1 for each voxel."""
    phases = STEPS[0] * voxels[0] + STEPS[1] * voxels[1] + STEPS[2] * voxels[2]
    return (phases - np.floor(phases)).astype(np.float32)


def subsample(
    voxels: Sample, ranks: Float[np.ndarray, " point"], importance: Float[np.ndarray, " point"], size: int
) -> Sample:
    """Exactly `size` points, picked in proportion to `importance` and weighted to stand for them all."""
    keys = np.where(np.asarray(voxels.patterns) > 0, ranks / importance, np.inf)
    limit = np.partition(keys, size)[size] if len(keys) > size else np.inf
    chosen = np.flatnonzero(keys < limit)
    points, values, patterns, weights = (np.asarray(field)[..., chosen] for field in voxels)
    weights = weights / np.minimum(limit * importance[chosen], 1)
    return Sample._make(padded(field, size) for field in (points, values, patterns, weights.astype(np.float32)))
