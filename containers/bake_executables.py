"""Compile the functions that the usual scans need, so that a new container need not.

    python bake_executables.py FOLDER

XLA compiles for the processor that it runs on, so they are used only on processors with the same features.
"""

import os
import shutil
import sys
import tempfile
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from unittest import mock

import nibabel as nb
import numpy as np

from bids_msseg import Settings, runtime, segment
from bids_msseg.atlas.cache import atlas_folder
from bids_msseg.atlas.labels import label_table
from bids_msseg.atlas.store import load_atlas
from bids_msseg.compilation import store
from bids_msseg.compilation.jit import loading_ahead
from bids_msseg.images.grid import Grid
from bids_msseg.images.resampling import resample, resample_labels
from bids_msseg.lesions.sparse_plan import USUAL_CAPACITIES, make_plan
from bids_msseg.registration.transforms import turn
from bids_msseg.segmentation import lesion_sampling
from bids_msseg.segmentation.devices import computing
from bids_msseg.simulation.heads import simulate_scan

# The contrasts, and whether the skull was stripped.
SCANS = [
    (("T1w", "FLAIR"), False),
    (("T1w", "FLAIR"), True),
    (("T1w", "FLAIR", "T2w"), False),
    (("T1w",), False),
]
IMAGE_WIDTHS = (64, 128, 200, 250)
SETTINGS = Settings(device="cpu")


def rehearse(first_scan: ExitStack) -> None:
    atlas = load_atlas(atlas_folder(None))
    intracranial = [label.number for label in label_table().values() if label.intracranial]
    for contrasts, stripped in SCANS:
        head = simulate_scan(atlas, seed=1, contrasts=contrasts)
        kept = np.isin(head.labels.dataobj, intracranial) | (not stripped)
        images = {name: nb.Nifti1Image(own.get_fdata() * kept, own.affine) for name, own in head.images.items()}
        # A real scan in thin slices has more candidates for lesion than a simulated head.
        for least in (0, *USUAL_CAPACITIES[1:], 2 * USUAL_CAPACITIES[-1]):
            with mock.patch.object(lesion_sampling, "make_plan", partial(make_plan, least=least)):
                segment(images, SETTINGS)
                # A new container then loads ahead what the most usual scan needs.
                if least == USUAL_CAPACITIES[-1]:
                    first_scan.close()
    with computing(SETTINGS):
        for width in IMAGE_WIDTHS:
            image = np.ones((width,) * 3, "f4")
            source, target = Grid(image.shape, np.eye(4)), Grid((9,) * 3, turn((5, 0, 0)))
            resample(image, source, target)
            resample_labels(image.astype(np.int16), image, source, target)


def bake(folder: Path, scratch: Path) -> None:
    os.environ.update({store.BAKED_VARIABLE: str(folder), store.KEPT_VARIABLE: str(scratch), "PJRT_NPROC": "2"})
    runtime.hide_unused_gpus("cpu")
    runtime.keep_freed_memory()
    with ExitStack() as first_scan:
        first_scan.enter_context(loading_ahead(runtime.jax_device("cpu")))
        rehearse(first_scan)
    baked = shutil.copytree(store.own_folder(), store.baked_folder())
    print(f"{len(list(baked.iterdir()))} compiled functions are in {baked}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        bake(Path(sys.argv[1]).absolute(), Path(temporary))
