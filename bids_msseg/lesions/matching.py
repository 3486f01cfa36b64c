"""Which lesion a person means by a position.

It may be a voxel that they pointed at, or the centre from a table, which lies outside a curved lesion. And the lesion's
outline may have moved a little since, if the scan was fitted again. If it has merged with another lesion, a
decision at that position applies to both.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

# A position reaches this far, or across slices this share of their thickness.
REACH_MM, REACH_IN_SLICES = 2.0, 0.7


def nearest_lesion(
    voxel: Float[np.ndarray, "3"], lesions: Sequence[Float[np.ndarray, "n 3"]], spacing: Float[np.ndarray, "3"]
) -> int | None:
    """The index of the nearest within reach, or of the first among equals. All are given as indices of one grid."""
    reach, best, found = np.maximum(REACH_MM / spacing, REACH_IN_SLICES), 1.0, None
    for index, voxels in enumerate(lesions):
        if len(voxels):
            offsets = (voxels - voxel) / reach
            distance = np.sqrt(min(np.einsum("na,na->n", offsets, offsets).min(), (offsets.mean(axis=0) ** 2).sum()))
            if distance < best or (distance == best and found is None):
                best, found = distance, index
    return found
