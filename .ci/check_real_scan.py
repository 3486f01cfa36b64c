"""Hold the result for Ljubljana 26 to a floor: `check_real_scan.py DATASET OUTPUT_DIR`."""

import sys
from pathlib import Path

import nibabel as nib
import numpy as np

LESION_FLOOR = 0.65
STRUCTURE_FLOOR = 0.90
# The 25 regions of Cerri et al. 2021.
REGIONS = (2, 41, 3, 42, 7, 46, 8, 47, 4, 43, 17, 53, 10, 49, 12, 51, 13, 52, 11, 50, 18, 54, 26, 58, 16)


def voxels(root, suffix):
    return np.asarray(nib.load(root / f"sub-26/anat/sub-26_{suffix}.nii.gz").dataobj)


def dice(first, second):
    return 2 * (first & second).sum() / (first.sum() + second.sum())


dataset, output = map(Path, sys.argv[1:])
ours, samseg = voxels(output, "dseg"), voxels(dataset / "derivatives/samseg", "dseg")
lesions = dice(voxels(output, "label-L_mask") > 0, voxels(dataset / "derivatives/manual", "label-L_mask") > 0.5)
structures = np.mean([dice(ours == label, samseg == label) for label in REGIONS])
print(f"Lesion Dice against the raters: {lesions:.3f} (floor {LESION_FLOOR})")
print(f"Mean structure Dice against SAMSEG: {structures:.3f} (floor {STRUCTURE_FLOOR})")
sys.exit(0 if lesions >= LESION_FLOOR and structures >= STRUCTURE_FLOOR else "A Dice score is below its floor.")
