"""What a lesion mask must be like to be learned from."""

import numpy as np
from jaxtyping import Bool

from bids_msseg.errors import InputError
from bids_msseg.images.volume import Volume

# A mask with more than this share of its voxels outside the head is taken to be misaligned.
MOST_OUTSIDE = 0.1


def binary(volume: Volume) -> Bool[np.ndarray, "x y z"]:
    marked = volume.data[volume.data != 0]
    if len(marked) and not marked.min() == marked.max() > 0:
        raise InputError(f"{volume.name} is not a lesion mask, as it is not binary. Give an image with 1 in lesions.")
    return volume.data != 0
