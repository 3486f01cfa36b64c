"""Measure the joint fit's noise, and its answer to a known change, for docs/longitudinal.md.

    python benchmarks/longitudinal.py ../shared rescan brain thalamus

rescan    people scanned twice, whose change should be zero
brain     a 2% loss of brain inside an unchanged skull, planted by warping a whole head
thalamus  a 5% loss of thalamus, planted likewise
"""

import argparse
import runpy
from pathlib import Path

import nibabel as nb
import numpy as np
from scipy import ndimage

from bids_msseg import Settings
from bids_msseg.atlas.labels import label_table, labels_of
from bids_msseg.longitudinal import segment_sessions

SETTINGS = Settings(lesions=False)
PARENCHYMA = [label.number for label in label_table().values() if label.parenchyma]
# The labels that are measured, the regions that each shrink towards their own centre, and the loss.
PLANTED = {
    "brain": (PARENCHYMA, [PARENCHYMA], 0.02),
    "thalamus": (labels_of("Thalamus"), [[label] for label in labels_of("Thalamus")], 0.05),
}


def rescan(data: Path, scorer: dict) -> None:
    for second in sorted(data.glob("oasis/sub-*/ses-2")):
        images = {ses.name: {"T1w": next(ses.glob("anat/*_T1w.nii.gz"))} for ses in sorted(second.parent.glob("ses-*"))}
        results = segment_sessions(images, SETTINGS)
        a, b = (scorer["region_volumes"](result.labels) for result in results.values())
        manual = data / "oasis/derivatives/manual" / second.parent.name
        dice = [
            scorer["region_dice"](result.labels, nb.load(next((manual / ses).glob("anat/*_dseg.nii.gz"))))
            for ses, result in results.items()
        ]
        seconds = sum(results["ses-1"].stage_seconds.values())
        difference = np.mean(200 * np.abs(a - b) / (a + b))
        print(f"{second.parent.name}: rescan {difference:.2f}%, Dice {np.round(dice, 3)}, {seconds:.0f} s", flush=True)


def plant(data: Path, kind: str) -> tuple[dict[str, dict], float]:
    """Two sessions, each warped half of the way so that they are blurred alike, and their true change in percent."""
    measured, regions, loss = PLANTED[kind]
    head = nb.load(data / "head/sub-01/anat/sub-01_T1w.nii.gz")
    labels = np.asarray(nb.load(data / "head/derivatives/samseg/sub-01/anat/sub-01_dseg.nii.gz").dataobj)
    voxels = np.indices(head.shape, np.float32)
    displacement = np.zeros_like(voxels)
    for region in regions:
        mask = np.isin(labels, region)
        reach = ndimage.gaussian_filter(ndimage.maximum_filter(mask, 5).astype(np.float32), 1.0)
        outward = voxels - np.argwhere(mask).mean(axis=0).astype(np.float32)[:, None, None, None]
        displacement += reach * ((1 - loss) ** (-1 / 3) - 1) * outward
    displacement *= ndimage.gaussian_filter(np.isin(labels, [0, 165, 258], invert=True) * 1.0, 0.7)
    divergence = sum(np.gradient(displacement[axis], axis=axis) for axis in range(3))

    random, sessions = np.random.default_rng(0), {}
    for name, share in (("before", -0.5), ("after", 0.5)):
        warped = ndimage.map_coordinates(head.get_fdata(dtype="f4"), voxels + share * displacement, order=3)
        noisy = (warped + random.normal(0, 1, warped.shape)) * (np.asarray(head.dataobj) > 0)
        sessions[name] = {"T1w": nb.Nifti1Image(noisy.astype(np.float32), head.affine)}
    return sessions, 100 * np.expm1(-divergence[np.isin(labels, measured)].mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("shared", type=Path, help="the folder that holds data/ and tools/")
    parser.add_argument("experiments", nargs="+", choices=["rescan", *PLANTED])
    args = parser.parse_args()
    for kind in args.experiments:
        if kind == "rescan":
            rescan(args.shared / "data", runpy.run_path(str(args.shared / "tools/score.py")))
            continue
        sessions, planted = plant(args.shared / "data", kind)
        results = segment_sessions(sessions, SETTINGS).values()
        before, after = (sum(result.volumes.get(label, 0) for label in PLANTED[kind][0]) for result in results)
        print(f"{kind}: planted {planted:.2f}%, recovered {100 * (after / before - 1):.2f}%", flush=True)


if __name__ == "__main__":
    main()
