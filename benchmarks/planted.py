"""Lesions that another tool plants in a real scan, and simulated heads that have none.

    pip install bidsgate==0.3.0 && python benchmarks/planted.py DATA OUT [--atlas-dir FOLDER ...]

The lesions of bidsgate serve only as a test, and nothing is ever trained on them.
"""

import subprocess
import sys
from pathlib import Path

import nibabel as nb
import numpy as np
from scipy import ndimage
from scoring import data_parser, label_volumes

from bids_msseg import Settings, segment
from bids_msseg.atlas.cache import atlas_folder
from bids_msseg.atlas.labels import LESION
from bids_msseg.atlas.store import load_atlas
from bids_msseg.simulation.heads import simulate_scan
from bids_msseg.statistics.agreement import DETECTED_SHARE

FLAIR_CONTRASTS = (0.6, 0.3)
# The seed and the voxel size of each lesion-free head.
HEALTHY = ((2, 1.2), (3, 1.5), (4, 3.0))


def plant(data: Path, out: Path, contrast: float) -> Path:
    if not (anat := out / f"{contrast}/sub-07/anat").exists():
        command = [sys.executable, "-m", "bidsgate.cli", "inject-lesions", data / "ljubljana", "--subject", "07"]
        subprocess.run([*command, "--out", out / str(contrast), "--flair-contrast", str(contrast)], check=True)
    return anat


def main() -> None:
    parser = data_parser(__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("--atlas-dir", type=Path, nargs="+", default=[None])
    args = parser.parse_args()
    for folder in args.atlas_dir:
        settings = Settings(atlas_dir=folder)
        for contrast in FLAIR_CONTRASTS:
            anat = plant(args.data, args.out, contrast)
            labels = segment({name: anat / f"sub-07_{name}.nii.gz" for name in ("T1w", "FLAIR")}, settings).labels
            planted, count = ndimage.label(nb.load(next(anat.glob("*Truth_mask.nii.gz"))).get_fdata() > 0)
            covered = ndimage.mean(np.asarray(labels.dataobj) == LESION, planted, range(1, count + 1))
            print(f"FLAIR contrast {contrast}: {np.sum(covered >= DETECTED_SHARE)} of {count} found", flush=True)
        for seed, voxel_mm in HEALTHY:
            head = simulate_scan(load_atlas(atlas_folder(None)), seed=seed, lesion_ml=0, voxel_mm=voxel_mm)
            found_ml = label_volumes(segment(head.images, settings).labels)[LESION] / 1000
            print(f"Lesion-free head of {voxel_mm} mm voxels: {found_ml:.3f} ml", flush=True)


if __name__ == "__main__":
    main()
