"""Measure the joint fit's noise, and its answer to a known change, for docs/longitudinal.md.

    python benchmarks/longitudinal.py DATA rescan brain thalamus ventricles copies strangers

rescan      people scanned twice, whose change should be zero
brain       a 2% loss of brain inside an unchanged skull, planted by warping a whole head
thalamus    a 5% loss of thalamus, planted likewise
ventricles  a 20% growth of the lateral ventricles, planted likewise
copies      one patient's scan twice, with fresh noise and motion, which should show no change in lesions
strangers   two people given as one, which should fail the quality check
"""

import itertools
import tempfile
from functools import partial
from pathlib import Path

import nibabel as nb
import numpy as np
import pandas as pd
from scipy import ndimage
from scoring import data_parser, difference_percent, label_volumes, region_dice

from bids_msseg import Settings, segment
from bids_msseg.atlas.labels import label_table, labels_of
from bids_msseg.cli import app
from bids_msseg.longitudinal.sessions import segment_sessions
from bids_msseg.registration.transforms import shift, turn

SETTINGS = Settings(lesions=False)
PARENCHYMA = [label.number for label in label_table().values() if label.parenchyma]
# The labels that are measured, the regions that each shrink towards their own centre, and the loss.
PLANTED = {
    "brain": (PARENCHYMA, [PARENCHYMA], 0.02),
    "thalamus": (labels_of("Thalamus"), [[label] for label in labels_of("Thalamus")], 0.05),
    "ventricles": (labels_of("Lateral-Ventricle"), [labels_of("Lateral-Ventricle")], -0.2),
}
# Between two made-up sessions the head moves, and each gets noise of this share of its bright tissue.
SHIFT_VOXELS, TURN_DEGREES, NOISE = (1.3, -2.4, 1.7), (3, -1, 2), 0.03
SHARES = {"before": -0.5, "after": 0.5}


def rescan(data: Path) -> None:
    data = data / "oasis"
    for second in sorted(data.glob("sub-*/ses-2")):
        images = {ses.name: {"T1w": next(ses.glob("anat/*_T1w.nii.gz"))} for ses in sorted(second.parent.glob("ses-*"))}
        manual = [
            nb.load(next(data.glob(f"derivatives/manual/{second.parent.name}/{ses}/anat/*_dseg.nii.gz")))
            for ses in images
        ]
        fits = {
            "together": segment_sessions(images, SETTINGS),
            "apart": {ses: segment(own, SETTINGS) for ses, own in images.items()},
        }
        for way, results in fits.items():
            labels = [result.labels for result in results.values()]
            difference = difference_percent(*map(label_volumes, labels))
            overlaps = np.round(list(map(region_dice, labels, manual)), 3)
            print(
                f"{second.parent.name} {way}: rescan {difference:.2f}%, Dice {overlaps}",
                flush=True,
            )


def rescanned(source: nb.Nifti1Image, share: float, displacement: np.ndarray | None, seed: int) -> nb.Nifti1Image:
    """The image after `share` of a motion and of a displacement, with noise of its own."""
    image, centre = source.get_fdata(dtype="f4"), (np.array(source.shape) - 1) / 2
    motion = shift(centre + share * np.array(SHIFT_VOXELS)) @ turn(share * np.array(TURN_DEGREES)) @ shift(-centre)
    moved = np.tensordot(motion[:3, :3].astype(np.float32), np.indices(image.shape, np.float32), 1)
    moved += motion[:3, 3, None, None, None]
    if displacement is not None:
        moved += share * np.array([ndimage.affine_transform(part, motion, order=1) for part in displacement])
    noise = np.random.default_rng(seed).normal(0, NOISE * np.percentile(image[image > 0], 90), image.shape)
    noisy = np.abs(ndimage.map_coordinates(image, moved) + noise) * ndimage.map_coordinates(image > 0, moved, order=0)
    return nb.Nifti1Image(noisy.astype(np.float32), source.affine)


def plant(data: Path, kind: str) -> dict[str, list[nb.Nifti1Image]]:
    """The head and its warped copy, and a pair with motion and noise in which each is warped half of the way."""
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

    displacement *= -np.log1p(-loss) / divergence[np.isin(labels, measured)].mean()
    warped = ndimage.map_coordinates(head.get_fdata(dtype="f4"), voxels + displacement) * (np.asarray(head.dataobj) > 0)
    return {
        "plain": [head, nb.Nifti1Image(warped, head.affine)],
        "rescanned": [rescanned(head, share, displacement, seed) for seed, share in enumerate(SHARES.values())],
    }


def recover(data: Path, kind: str) -> None:
    measured, _, loss = PLANTED[kind]
    for way, images in plant(data, kind).items():
        results = segment_sessions({name: {"T1w": image} for name, image in zip(SHARES, images, strict=True)}, SETTINGS)
        before, after = (sum(result.volumes.get(label, 0) for label in measured) for result in results.values())
        print(f"{kind}, {way}: planted {-loss:.1%}, recovered {after / before - 1:.2%}", flush=True)


def copies(data: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        bids, out = Path(folder, "bids"), Path(folder, "out")
        for seed, (session, contrast) in enumerate(itertools.product(SHARES, ("T1w", "FLAIR"))):
            source = nb.load(data / f"ljubljana/sub-26/anat/sub-26_{contrast}.nii.gz")
            (anat := bids / f"sub-26/ses-{session}/anat").mkdir(parents=True, exist_ok=True)
            rescanned(source, SHARES[session], None, seed).to_filename(anat / f"sub-26_ses-{session}_{contrast}.nii")
        app.main([str(bids), str(out), "participant", "--longitudinal", "--skip-bids-validation"])
        lesions = pd.read_table(out / "sub-26/sub-26_desc-lesions_changes.tsv")
        print(f"copies: {lesions['change'].value_counts().to_dict()}", flush=True)


def strangers(data: Path) -> None:
    images = {
        each: {"T1w": data / f"oasis/sub-{each}/ses-1/anat/sub-{each}_ses-1_T1w.nii.gz"} for each in ("1000", "1001")
    }
    for result in segment_sessions(images, SETTINGS).values():
        print(f"strangers: {result.quality.status}. {' '.join(result.quality.reasons)}", flush=True)


def main() -> None:
    experiments = {"rescan": rescan, "copies": copies, "strangers": strangers}
    experiments |= {kind: partial(recover, kind=kind) for kind in PLANTED}
    parser = data_parser(__doc__)
    parser.add_argument("experiments", nargs="+", choices=experiments)
    args = parser.parse_args()
    for name in args.experiments:
        experiments[name](args.data)


if __name__ == "__main__":
    main()
