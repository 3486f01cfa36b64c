"""Small boxes of brain, as the networks see them."""

import numpy as np

from bids_msseg.lesions.network_input import ANATOMY, NetworkInput
from bids_msseg.lesions.normal_template import CELLS

GRAY, CSF = np.array([0.72, 1.2, 1.35]), np.array([0.15, 0.15, 3.0])
BLANK_TEMPLATE = np.zeros((3, *CELLS), "f4")


def white_matter(shape=(12, 32, 32), seed=0, cortex=4):
    """With so many rows of cortex along one side."""
    images = np.random.default_rng(seed).normal(1, 0.05, (*shape, 3)).astype("f4")
    anatomy = np.zeros((*shape, len(ANATOMY)), "f4")
    anatomy[..., [ANATOMY.index(name) for name in ("white", "lesion", "x", "z")]] = 1, 0.4, 0.45, 0.5
    images[:, :cortex] *= GRAY.astype("f4")
    anatomy[:, :cortex, :, :2] = 0, 1
    return NetworkInput(images, anatomy, np.zeros(shape, "f4"), GRAY, CSF, 1.0)


def places(shape):
    """In the right centrum semiovale."""
    return np.moveaxis(np.indices(shape)[::-1], 0, -1).astype("f4") + np.float32([10, -20, 25])


def distance_from(centre, shape):
    return np.linalg.norm(np.moveaxis(np.indices(shape), 0, -1) - centre, axis=-1)
