"""Cutting the air away from around a head, so that a vast field of view costs no memory."""

from dataclasses import replace

import numpy as np
from nibabel.affines import from_matvec
from scipy import ndimage

from bids_msseg.images.volume import Volume

# An image of more than this is mostly air.
LARGE_MM3 = 300.0**3
# The head is sought in cubes of this size, and keeps this many of them around it.
CUBE_MM, MARGIN_CUBES = 8.0, 4


def around_head(volume: Volume) -> Volume:
    """The part of a very large image that holds the head. Any other image is returned as it is."""
    grid = volume.grid
    if volume.data.size * grid.voxel_mm3 < LARGE_MM3:
        return volume
    steps = np.ceil(CUBE_MM / grid.spacing).astype(int)
    sparse = volume.data[:: steps[0], :: steps[1], :: steps[2]]
    # The median is the air's, whatever its noise or fill.
    standing_out = ndimage.uniform_filter(np.abs(sparse - np.median(sparse)), 3)
    parts, count = ndimage.label(standing_out > np.percentile(standing_out, 99.5) / 5)
    if not count:
        return volume
    head = ndimage.find_objects(parts)[np.bincount(parts.ravel())[1:].argmax()]
    box = tuple(
        slice(max(side.start - MARGIN_CUBES, 0) * step, (side.stop + MARGIN_CUBES) * step)
        for side, step in zip(head, steps, strict=True)
    )
    corner = from_matvec(np.eye(3), [side.start for side in box])
    return replace(volume, data=volume.data[box].copy(order="K"), affine=volume.affine @ corner)
