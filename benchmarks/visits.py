"""Studies of several visits, real or made from one scan, for the groups of figures on change over time."""

from pathlib import Path

import nibabel as nb
import numpy as np
import pandas as pd
from scipy import ndimage

from benchmarks.scans import Images
from bids_msseg.cli import app
from bids_msseg.registration.transforms import shift, turn
from bids_msseg.simulation.artefacts import with_noise

# Between two made-up sessions the head moves, and each gets noise of this share of its tissue.
SHIFT_MM, TURN_DEGREES, NOISE = (1.3, -2.4, 1.7), (3, -1, 2), 0.03


def add_visit(out: Path, name: str, number: int, images: Images) -> None:
    (anat := out / f"bids/sub-{name}/ses-{number}/anat").mkdir(parents=True, exist_ok=True)
    for contrast, image in images.items():
        image.to_filename(anat / f"sub-{name}_ses-{number}_{contrast}.nii")


def run(out: Path, name: str, *options: str) -> Path:
    """The participant's folder. Lesions are modelled where there is a FLAIR."""
    lesions = any(out.glob(f"bids/sub-{name}/*/anat/*_FLAIR.nii"))
    selection = ["--participant-label", name, "--longitudinal", "--skip-bids-validation"]
    app.main([str(out / "bids"), str(out), "participant", *selection, *options, *["--no-lesions"] * (not lesions)])
    return out / f"sub-{name}"


def joint(out: Path, name: str, *sessions: Images) -> Path:
    for number, images in enumerate(sessions, start=1):
        add_visit(out, name, number, images)
    return run(out, name)


def frozen(out: Path, name: str, *sessions: Images) -> Path:
    """The sessions arrive one by one."""
    for number, images in enumerate(sessions, start=1):
        add_visit(out, name, number, images)
        run(out, name, "--freeze")
    return out / f"sub-{name}"


def changes(folder: Path) -> pd.DataFrame:
    return pd.read_table(folder / f"{folder.name}_changes.tsv", index_col="structure")


def images_in(folder: Path, *contrasts: str) -> Images:
    paths = {name: sorted(folder.glob(f"anat/*_{name}.nii.gz"), key=lambda path: len(path.name)) for name in contrasts}
    return {name: nb.load(own[0]) for name, own in paths.items() if own}


def visits_of(participant: Path, *contrasts: str) -> list[Images]:
    return [images_in(session, *contrasts) for session in sorted(participant.glob("ses-*"))]


def rescanned(images: Images, share: float, order: int = 3) -> Images:
    """After `share` of a motion, and with noise of its own. A mask, of order 0, only moves."""
    random, moved = np.random.default_rng(round(100 * (1 + share))), {}
    for name, image in images.items():
        data, centre = image.get_fdata(dtype="f4"), (np.array(image.shape) - 1) / 2
        to_mm = np.diag([*nb.affines.voxel_sizes(image.affine), 1]) @ shift(-centre)
        motion = np.linalg.solve(
            to_mm, shift(share * np.array(SHIFT_MM)) @ turn(share * np.array(TURN_DEGREES)) @ to_mm
        )
        shown = ndimage.affine_transform(data != 0, motion, order=0)
        data = ndimage.affine_transform(data, motion, order=order) * shown
        moved[name] = nb.Nifti1Image(with_noise(data.clip(0), random, NOISE) if order else data, image.affine)
    return moved
