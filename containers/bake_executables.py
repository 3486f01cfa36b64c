"""Compile the functions that the usual scans need, so that a new container need not.

    python bake_executables.py FOLDER

XLA compiles for the processor that it runs on, so they are used only on processors with the same features. The number
of threads is compiled in too, but an executable for two also runs on one, or on more.
"""

import os
import shutil
import sys
import tempfile
from itertools import product
from pathlib import Path
from unittest import mock

import nibabel as nb
import numpy as np

from bids_msseg import Settings, runtime, segment
from bids_msseg.atlas.cache import atlas_folder
from bids_msseg.atlas.labels import label_table
from bids_msseg.atlas.store import LESION_NETWORK, ensemble_weights, load_atlas
from bids_msseg.compilation import store
from bids_msseg.images.grid import Grid
from bids_msseg.images.resampling import resample, resample_labels
from bids_msseg.lesions import sparse_plan
from bids_msseg.lesions.lesion_input import LESION_CHANNELS
from bids_msseg.lesions.unet import predict
from bids_msseg.registration.transforms import turn
from bids_msseg.segmentation.pipeline import computing
from bids_msseg.simulation.heads import simulate_scan

# The contrasts, whether the skull was stripped, and the voxel size. A brain of few voxels is fitted on fewer points.
SCANS = [
    (("T1w", "FLAIR"), False, 2.0),
    (("T1w", "FLAIR"), True, 2.0),
    (("T1w", "FLAIR"), True, 1.6),
    (("T1w", "FLAIR", "T2w"), False, 2.0),
    (("T1w",), False, 2.0),
]
IMAGE_WIDTHS, BRAIN_WIDTHS, BRAIN_LENGTHS = (64, 128, 200, 250), (128, 160, 192), (160, 192, 224)
SETTINGS = Settings(device="cpu")


def rehearse() -> None:
    atlas = load_atlas(atlas_folder(None))
    intracranial = [label.number for label in label_table().values() if label.intracranial]
    for contrasts, stripped, voxel_mm in SCANS:
        head = simulate_scan(atlas, seed=1, voxel_mm=voxel_mm, contrasts=contrasts)
        kept = np.isin(head.labels.dataobj, intracranial) | (not stripped)
        images = {name: nb.Nifti1Image(own.get_fdata() * kept, own.affine) for name, own in head.images.items()}
        segment(images, SETTINGS)
        if len(contrasts) > 1 and not stripped:
            # A real scan in thin slices can have more candidates for lesion than a simulated head.
            with mock.patch.object(sparse_plan, "SMALLEST_CAPACITY", 2 * sparse_plan.SMALLEST_CAPACITY):
                segment(images, SETTINGS)
    with computing(SETTINGS):
        for width in IMAGE_WIDTHS:
            image = np.ones((width,) * 3, "f4")
            source, target = Grid(image.shape, np.eye(4)), Grid((9,) * 3, turn((5, 0, 0)))
            resample(image, source, target)
            resample_labels(image.astype(np.int16), image, source, target)
        for plane in product(BRAIN_WIDTHS, {*BRAIN_WIDTHS, *BRAIN_LENGTHS}):
            inputs = np.zeros((2, *plane, LESION_CHANNELS), "f4")
            predict(ensemble_weights(atlas, LESION_NETWORK), inputs.__getitem__, (2, *plane))


def bake(folder: Path, scratch: Path) -> None:
    os.environ.update({store.BAKED_VARIABLE: str(folder), store.KEPT_VARIABLE: str(scratch), "PJRT_NPROC": "2"})
    runtime.hide_unused_gpus("cpu")
    runtime.keep_freed_memory()
    rehearse()
    baked = shutil.copytree(store.own_folder(), store.baked_folder())
    print(f"{len(list(baked.iterdir()))} compiled functions are in {baked}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        bake(Path(sys.argv[1]).absolute(), Path(temporary))
