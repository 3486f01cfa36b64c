"""Choosing the voxels that the fit reads. The paper reads all; here a subset of fixed size stands for them.

The model has far fewer parameters than a scan has voxels, and a fixed size makes the time independent of the scan's.
The subset is a low-discrepancy sequence, which covers the head more evenly than a random one and needs no seed. Each
chosen voxel is weighted by the inverse of its chance of being chosen, so sums over the subset estimate sums over the
scan.
"""

import numpy as np
from jaxtyping import Float, Int

from bids_msseg.model.likelihood import VoxelSample
from bids_msseg.model.queries import padded

# Powers of the root of x^4 = x + 1 spread ranks evenly over a 3D lattice, so any threshold picks an even subset.
STEPS = 1.2207440846057596 ** -np.arange(1.0, 4.0)


def even_ranks(voxels: Int[np.ndarray, "3 point"]) -> Float[np.ndarray, " point"]:
    """A number from 0 to 1 for each voxel, from its indices. The voxels below any limit are evenly spread."""
    phases = STEPS[0] * voxels[0] + STEPS[1] * voxels[1] + STEPS[2] * voxels[2]
    return (phases - np.floor(phases)).astype(np.float32)


def label_importance(priors: Float[np.ndarray, "point label"]) -> Float[np.ndarray, " point"]:
    """How densely to sample at evenly spread points, so that each label gets voxels by the square root of its volume.

    In proportion to volume, a small structure would get too few to be outlined, and the face and neck far more than it
    takes to tell them from the brain. This is the power allocation of survey sampling (Bankier 1988).
    """
    return priors @ (priors.sum(axis=0) + 1) ** -0.5


def subsample(
    voxels: VoxelSample, ranks: Float[np.ndarray, " point"], importance: Float[np.ndarray, " point"], size: int
) -> VoxelSample:
    """At most `size` voxels, padded to that. They are picked in proportion to `importance`, and weighted to stand
    for all.
    """
    keys = np.where(np.asarray(voxels.patterns) > 0, ranks / importance, np.inf)
    limit = np.partition(keys, size)[size] if len(keys) > size else np.inf
    chosen = np.flatnonzero(keys < limit)
    points, values, patterns, volumes = (np.asarray(field)[..., chosen] for field in voxels)
    volumes = volumes / np.minimum(limit * importance[chosen], 1)
    return VoxelSample._make(padded(field, size) for field in (points, values, patterns, volumes.astype(np.float32)))
