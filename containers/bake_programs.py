"""Compile the programs of the usual scans for the common processors, so that a new container need not.

    python bake_programs.py FOLDER

XLA compiles only for the processor that it runs on. So simulated heads first show which programs are needed, and these
are then compiled again on an emulated processor whose instructions all later ones have.
"""

import os
import pickle
import secrets
import shutil
import subprocess
import sys
import tempfile
from itertools import product
from pathlib import Path

import nibabel as nb
import numpy as np

from bids_msseg import Settings, segment
from bids_msseg.atlas.cache import atlas_folder
from bids_msseg.atlas.labels import label_table
from bids_msseg.atlas.store import LESION_NETWORK, load_atlas, unet_weights
from bids_msseg.images.grid import Grid
from bids_msseg.images.resampling import resample, resample_labels
from bids_msseg.lesions.unet import predict
from bids_msseg.lesions.view import CHANNELS
from bids_msseg.programs import store
from bids_msseg.programs.compiling import programs_in_use
from bids_msseg.programs.threads import Context, each
from bids_msseg.registration.transforms import turn
from bids_msseg.segmentation.pipeline import computing
from bids_msseg.simulation.heads import simulate_scan

# Without the features that virtual machines hide: XLA complains of any that the processor lacks.
EMULATOR = ["qemu-x86_64", "-cpu", "Haswell-noTSX,-invpcid,-pcid,-x2apic,-tsc-deadline,-rdrand,-fsgsbase,-xsaveopt"]
# The contrasts, and whether the skull was stripped.
SCANS = [(("T1w", "FLAIR"), False), (("T1w", "FLAIR"), True), (("T1w", "FLAIR", "T2w"), False), (("T1w",), False)]
IMAGE_WIDTHS, BRAIN_WIDTHS, BRAIN_LENGTHS = (64, 128, 200, 250), (128, 160, 192), (160, 192, 224)
SETTINGS = Settings(device="cpu")


def rehearse() -> None:
    atlas = load_atlas(atlas_folder(None))
    head = simulate_scan(atlas, seed=1, voxel_mm=2.0, contrasts=("T1w", "FLAIR", "T2w"))
    inside = np.isin(head.labels.dataobj, [label.number for label in label_table().values() if label.intracranial])
    for contrasts, stripped in SCANS:
        images = {name: head.images[name] for name in contrasts}
        if stripped:
            images = {name: nb.Nifti1Image(own.get_fdata() * inside, own.affine) for name, own in images.items()}
        segment(images, SETTINGS)
    with computing(SETTINGS):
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
            predict(unet_weights(atlas, LESION_NETWORK), inputs.__getitem__, (2, *plane))


def compile_listed(listing: Path) -> None:
    with computing(SETTINGS):
        wanted = [signature._replace(context=Context.current()) for signature in pickle.loads(listing.read_bytes())]
        each(lambda signature: signature.program.compiled(signature), wanted)


def bake(folder: Path, scratch: Path) -> None:
    os.environ[store.KEPT_VARIABLE] = str(scratch / "native")
    rehearse()
    wanted = [signature._replace(context=None) for signature in programs_in_use() if signature.context.device]
    (listing := scratch / "listing").write_bytes(pickle.dumps(wanted))

    folder.mkdir(parents=True)
    (folder / store.SECRET).write_text(secrets.token_hex())
    os.environ.update({store.BAKED_VARIABLE: str(folder), store.KEPT_VARIABLE: str(scratch / "emulated")})
    # The number of threads is compiled in. Programs for two also run on one, or on more.
    command = [*EMULATOR, sys.executable, __file__, "--compile", listing]
    subprocess.run(command, env=os.environ | {"PJRT_NPROC": "2"}, check=True)
    (made,) = (scratch / "emulated").glob("*/*")
    if (count := len(list(made.iterdir()))) != len(wanted):
        raise SystemExit(f"Only {count} of {len(wanted)} programs could be kept.")
    shutil.copytree(made, folder / made.parent.name / store.COMMON)
    print(f"{count} programs are in {folder}")


if __name__ == "__main__":
    if sys.argv[1] == "--compile":
        compile_listed(Path(sys.argv[2]))
    else:
        with tempfile.TemporaryDirectory() as temporary:
            bake(Path(sys.argv[1]).absolute(), Path(temporary))
