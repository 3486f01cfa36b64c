"""Lesions planted in real scans: by another tool, bidsgate, and in symmetric pairs beside the ventricles."""

import subprocess
import sys
from pathlib import Path

import nibabel as nb
import numpy as np
from scipy import ndimage

from benchmarks.held_out import fitted
from benchmarks.reuse import Bench
from benchmarks.scans import load, segmented, unlabelled
from bids_msseg import Settings
from bids_msseg.atlas.labels import LESION
from bids_msseg.images.grid import Grid
from bids_msseg.images.resampling import resample
from bids_msseg.segmentation.devices import computing
from bids_msseg.statistics.agreement import DETECTED_SHARE

FLAIR_CONTRASTS = (0.6, 0.3)
# In standard space: at the right ventricle's frontal horn, twice along its body, and at its trigone.
PERIVENTRICULAR = ((22, 28, 10), (24, -2, 29), (28, -30, 27), (32, -58, 12))
RADIUS_MM = 4
# The change in each contrast, as a share of the tissue's intensity.
LESION_CONTRAST = {"T1w": -0.2, "FLAIR": 0.6}


def plant(bench: Bench, contrast: float) -> Path:
    """The folder of Ljubljana 07 with new lesions. They serve only as a test, and nothing is ever trained on them."""
    folder = bench.folder(__name__) / f"contrast-{contrast}"
    if not (done := folder.with_name(f"{folder.name}.done")).exists():
        command = [sys.executable, "-m", "bidsgate.cli", "inject-lesions", bench.data / "ljubljana", "--subject", "07"]
        subprocess.run([*command, "--out", folder, "--flair-contrast", str(contrast)], check=True)
        done.touch()
    return folder / "sub-07"


def periventricular(bench: Bench, sides: tuple[int, ...]) -> dict:
    """Balls in Unlabelled 04, on its right side (1), or as mirror images on its left (-1) too."""
    scan = unlabelled(bench.data)[0]
    with computing(Settings()):
        example = fitted(bench)[scan.name].examples["all"]
    centres = [np.float32(place) * [side, 1, 1] for place in PERIVENTRICULAR for side in sides]
    tissue = example.csf_share < 0.5
    balls = [np.clip(RADIUS_MM + 0.5 - np.linalg.norm(example.standard - at, axis=-1), 0, 1) * tissue for at in centres]
    images = {}
    for name, image in load(scan.images).items():
        share = resample(sum(balls), example.grid.moved(example.motions[name]), Grid(image.shape, image.affine))
        images[name] = nb.Nifti1Image(np.float32(image.get_fdata() * (1 + LESION_CONTRAST[name] * share)), image.affine)
    labels = segmented(bench, images).labels
    found = resample(np.float32(labels.get_fdata() == LESION), Grid(labels.shape, labels.affine), example.grid)
    return {"planted": len(balls), "found": sum(np.average(found, weights=ball) >= DETECTED_SHARE for ball in balls)}


def measure(bench: Bench) -> dict:
    rows = []
    for contrast in FLAIR_CONTRASTS:
        anat = plant(bench, contrast) / "anat"
        labels = segmented(bench, load({name: anat / f"sub-07_{name}.nii.gz" for name in ("T1w", "FLAIR")})).labels
        planted, count = ndimage.label(nb.load(next(anat.glob("*Truth_mask.nii.gz"))).get_fdata() > 0)
        covered = ndimage.mean(np.asarray(labels.dataobj) == LESION, planted, range(1, count + 1))
        rows.append({"contrast": contrast, "planted": count, "found": np.sum(covered >= DETECTED_SHARE)})
    return {"planted": rows, "one_side": periventricular(bench, (1,)), "both_sides": periventricular(bench, (1, -1))}
