"""An atlas over a cube of 30 mm, all of it brain, that lies in the middle of the network's grid."""

import nibabel as nib
import numpy as np

from bids_msseg.atlas.store import Atlas, AtlasLevel
from bids_msseg.registration.transforms import shift
from bids_msseg.training.ascent import random_weights
from tests.model.toy_mesh import cube_mesh

LABELS = (0, 2, 3, 4, 24)
PROBABILITIES = (0.0, 0.5, 0.2, 0.2, 0.1)
LESION_PRIOR = 0.01
FIRST_VOXEL = np.array([84, 100, 80])


def toy_atlas():
    levels = []
    for seed in (0, 1):
        nodes, *rest = map(np.asarray, cube_mesh(seed=seed)[:4])
        probabilities = np.tile(np.float32(PROBABILITIES), (len(nodes), 1))
        levels.append(AtlasLevel(2.5 * nodes - 3, *rest, probabilities, np.full(len(nodes), LESION_PRIOR, np.float32)))
    network = random_weights(np.random.default_rng(7), 0.01)
    return Atlas(LABELS, *levels, network, shift(-FIRST_VOXEL), {"Source": "toy"})


def save_image(path, data, affine):
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.save(nib.Nifti1Image(data.astype(np.int16), affine), path)
    return path
