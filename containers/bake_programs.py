"""Compile the programs of the usual scans for the common processors, so that a new container need not.

    XLA_FLAGS=--xla_cpu_max_isa=AVX2 PJRT_NPROC=2 python bake_programs.py FOLDER

XLA compiles only for the processor that it runs on. A program is kept if its instructions are those of x86-64-v3 alone.
The number of threads is compiled in, but programs for two also run on one, or on more.
"""

import os
import secrets
import shutil
import sys
import tempfile
from itertools import product
from pathlib import Path

import jax
import nibabel as nb
import numpy as np
from portable import made_portable

from bids_msseg import Settings, runtime, segment
from bids_msseg.atlas.cache import atlas_folder
from bids_msseg.atlas.labels import label_table
from bids_msseg.atlas.store import LESION_NETWORK, load_atlas, unet_members
from bids_msseg.images.grid import Grid
from bids_msseg.images.resampling import resample, resample_labels
from bids_msseg.lesions.sampler import run_chain
from bids_msseg.lesions.sparse_plan import SMALLEST_CAPACITY
from bids_msseg.lesions.unet import predict
from bids_msseg.lesions.view import CHANNELS
from bids_msseg.programs import store
from bids_msseg.registration.transforms import turn
from bids_msseg.segmentation.lesion_sampling import blank_chain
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
    with computing(SETTINGS):
        # A real scan in thin slices can have more candidates for lesion than a simulated head.
        for count in (2, 3):
            run_chain.compiled(run_chain.signature(blank_chain(atlas, count, 2 * SMALLEST_CAPACITY)))
        for width in IMAGE_WIDTHS:
            image, source, target = (
                np.ones((width,) * 3, "f4"),
                Grid((width,) * 3, np.eye(4)),
                Grid((9,) * 3, turn((5, 0, 0))),
            )
            resample(image, source, target)
            resample_labels(image.astype(np.int16), image, source, target)
        for plane in product(BRAIN_WIDTHS, BRAIN_LENGTHS):
            inputs = np.zeros((2, *plane, CHANNELS), "f4")
            predict(unet_members(atlas, LESION_NETWORK), inputs.__getitem__, (2, *plane))


def bake(folder: Path, scratch: Path) -> None:
    runtime.keep_freed_memory()
    jax.devices("cpu")
    # The compiler has read its flags by now. Runs without them must find the programs.
    os.environ.pop("XLA_FLAGS")
    (folder / store.SECRET).write_text(secrets.token_hex())
    os.environ.update({store.BAKED_VARIABLE: str(folder), store.KEPT_VARIABLE: str(scratch)})
    rehearse()
    own = store.own_folder()
    names = [path.name for path in own.iterdir()]
    for name in names:
        portable = made_portable(next(store.read(name)))
        (own / name).unlink()
        if portable:
            store.write(name, portable)
    kept = shutil.copytree(own, folder / own.parent.name / store.COMMON)
    print(f"{len(list(kept.iterdir()))} of {len(names)} programs are fit for {store.COMMON}, and are in {folder}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        bake(Path(sys.argv[1]).absolute(), Path(temporary))
