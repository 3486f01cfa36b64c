"""Lesions that another tool, bidsgate, plants in a real scan."""

import subprocess
import sys
from pathlib import Path

import nibabel as nb
import numpy as np
from scipy import ndimage

from benchmarks.reuse import Bench
from benchmarks.scans import load, segmented
from bids_msseg.atlas.labels import LESION
from bids_msseg.statistics.agreement import DETECTED_SHARE

FLAIR_CONTRASTS = (0.6, 0.3)


def plant(bench: Bench, contrast: float) -> Path:
    """The folder of Ljubljana 07 with new lesions. They serve only as a test, and nothing is ever trained on them."""
    folder = bench.folder(__name__) / f"contrast-{contrast}"
    if not (done := folder.with_name(f"{folder.name}.done")).exists():
        command = [sys.executable, "-m", "bidsgate.cli", "inject-lesions", bench.data / "ljubljana", "--subject", "07"]
        subprocess.run([*command, "--out", folder, "--flair-contrast", str(contrast)], check=True)
        done.touch()
    return folder / "sub-07"


def measure(bench: Bench) -> dict:
    rows = []
    for contrast in FLAIR_CONTRASTS:
        anat = plant(bench, contrast) / "anat"
        labels = segmented(bench, load({name: anat / f"sub-07_{name}.nii.gz" for name in ("T1w", "FLAIR")})).labels
        planted, count = ndimage.label(nb.load(next(anat.glob("*Truth_mask.nii.gz"))).get_fdata() > 0)
        covered = ndimage.mean(np.asarray(labels.dataobj) == LESION, planted, range(1, count + 1))
        rows.append({"contrast": contrast, "planted": count, "found": np.sum(covered >= DETECTED_SHARE)})
    return {"planted": rows}
