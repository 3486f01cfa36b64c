"""Measure the joint fit's noise, and its answer to a known change, for docs/longitudinal.md.

    pip install bidsgate==0.3.0 && python benchmarks/longitudinal.py DATA OUT EXPERIMENT ...

rescan     people scanned twice, whose change should be zero
atrophy    losses of brain and thalamus that bidsgate plants in the second scan of a real pair
head       the same in a whole head with fresh noise and motion, and a scanner that magnifies it
protocol   the second scan of a real pair in 3 mm slices, and with another contrast curve
planted    new lesions that bidsgate plants in a copy with fresh noise and motion, and such a copy without any
clinic     two patients' changes against their raters'
catania    one patient's three visits against the differences between their manual masks
strangers  two people given as one, which should fail the quality check

Results are kept in OUT, so a run can be stopped, or shared between processes.
"""

import subprocess
import sys
from itertools import pairwise
from pathlib import Path

import nibabel as nb
import numpy as np
import pandas as pd
from scipy import ndimage
from scoring import REGIONS, data_parser, dice, labels_on, voxel_mm3

from bids_msseg.atlas.labels import LESION, WHOLE_BRAIN, label_table, labels_of
from bids_msseg.cli import app
from bids_msseg.derivatives.saved import SavedScan
from bids_msseg.images.grid import Grid
from bids_msseg.longitudinal.lesion_changes import CHANGES
from bids_msseg.registration.transforms import shift, turn
from bids_msseg.simulation.artefacts import in_slices, with_noise

PARENCHYMA = [label.number for label in label_table().values() if label.parenchyma]
# The labels that shrink, the share that is left, and the row that should show it.
LOSSES = {"brain": (PARENCHYMA, 0.98, WHOLE_BRAIN), "thalamus": (labels_of("Thalamus")[:1], 0.95, "Left-Thalamus")}
CHANGED = [CHANGES[name] for name in ("new", "enlarging", "shrinking", "gone")]
# Between two made-up sessions the head moves, and each gets noise of this share of its tissue.
SHIFT_VOXELS, TURN_DEGREES, NOISE = (1.3, -2.4, 1.7), (3, -1, 2), 0.03
NEAR_MM, TOUCHING = 2.0, np.ones((3, 3, 3))

Images = dict[str, nb.Nifti1Image]


def joint(out: Path, name: str, *sessions: Images) -> Path:
    """The folder of a participant with these sessions. Lesions are modelled where there is a FLAIR."""
    for number, images in enumerate(sessions, start=1):
        (anat := out / f"bids/sub-{name}/ses-{number}/anat").mkdir(parents=True, exist_ok=True)
        for contrast, image in images.items():
            image.to_filename(anat / f"sub-{name}_ses-{number}_{contrast}.nii")
    options = ["--participant-label", name, "--longitudinal", "--skip-bids-validation"]
    app.main([str(out / "bids"), str(out), "participant", *options, *["--no-lesions"] * ("FLAIR" not in sessions[0])])
    return out / f"sub-{name}"


def changes(folder: Path) -> pd.DataFrame:
    return pd.read_table(folder / f"{folder.name}_changes.tsv", index_col="structure")


def images_in(folder: Path, *contrasts: str) -> Images:
    paths = {name: sorted(folder.glob(f"anat/*_{name}.nii.gz"), key=lambda path: len(path.name)) for name in contrasts}
    return {name: nb.load(own[0]) for name, own in paths.items() if own}


def oasis(data: Path, person: str) -> list[Images]:
    return [images_in(session, "T1w") for session in sorted(data.glob(f"oasis/sub-{person}/ses-*"))]


def rescanned(images: Images, share: float, order: int = 3) -> Images:
    """After `share` of a motion, and with noise of its own. A mask, of order 0, only moves."""
    random, moved = np.random.default_rng(int(share > 0)), {}
    for name, image in images.items():
        data, centre = image.get_fdata(dtype="f4"), (np.array(image.shape) - 1) / 2
        motion = shift(centre + share * np.array(SHIFT_VOXELS)) @ turn(share * np.array(TURN_DEGREES)) @ shift(-centre)
        data = ndimage.affine_transform(data, motion, order=order) * ndimage.affine_transform(
            data != 0, motion, order=0
        )
        moved[name] = nb.Nifti1Image(with_noise(data.clip(0), random, NOISE) if order else data, image.affine)
    return moved


def shrunk(out: Path, images: Images, labels: nb.Nifti1Image, kind: str, falloff_mm: float = 12) -> Images:
    from bidsgate.inject_atrophy import AtrophySpec, inject

    (work := out / f"planting-{kind}-{images['T1w'].shape[0]}").mkdir(parents=True, exist_ok=True)
    region = ndimage.binary_fill_holes(np.isin(labels_on(labels, images["T1w"]), LOSSES[kind][0]))
    nb.Nifti1Image(region.astype("u1"), images["T1w"].affine).to_filename(mask := work / "mask.nii")
    source, spec = Path(images["T1w"].get_filename()), AtrophySpec(volume_factor=LOSSES[kind][1], falloff_mm=falloff_mm)
    inject(source, None, work / "T1w.nii.gz", None, work / "truth.json", spec, mask_path=mask)
    return {"T1w": nb.load(work / "T1w.nii.gz")}


def report_recovery(title: str, kind: str, planted: pd.DataFrame, plain: pd.DataFrame | None) -> None:
    _, left, row = LOSSES[kind]
    found = planted.at[row, "change_percent"] - (0 if plain is None else plain.at[row, "change_percent"])
    print(f"{title}, {kind}: {found:.2f}%, which is {found / (100 * (left - 1)):.2f} of the loss", flush=True)


def rescan(data: Path, out: Path) -> None:
    for person in ("1003", "1004"):
        table = changes(joint(out, person, *oasis(data, person)))
        regions = table.loc[[label_table()[label].name for label in REGIONS]]
        sizes, lobes = regions["change_percent"].abs(), table.filter(regex="^(Left|Right)-.*-Lobe", axis=0)
        print(
            f"oasis {person}: 25 regions {sizes.mean():.2f}%, of which "
            f"{(sizes <= 2 * regions['standard_error_percent']).sum()} within two standard errors; whole brain "
            f"{table.at[WHOLE_BRAIN, 'change_percent']:+.2f}%; worst lobe {lobes['change_percent'].abs().max():.2f}%",
            flush=True,
        )


def atrophy(data: Path, out: Path) -> None:
    first, second = oasis(data, "1003")
    plain, labels = changes(joint(out, "1003", first, second)), SavedScan(out, "1003", "2").image("dseg.nii.gz")
    for kind in LOSSES:
        report_recovery(
            "oasis 1003", kind, changes(joint(out, f"1003{kind}", first, shrunk(out, second, labels, kind))), plain
        )


def head(data: Path, out: Path) -> None:
    images = images_in(data / "head/sub-01", "T1w")
    first, labels = rescanned(images, -0.5), nb.load(data / "head/derivatives/samseg/sub-01/anat/sub-01_dseg.nii.gz")
    # Its usual falloff of 12 mm takes part of the skull along.
    for kind, falloff_mm in (("brain", 2), ("brain", 12), ("thalamus", 12)):
        second = rescanned(shrunk(out, images, labels, kind, falloff_mm), 0.5)
        table = changes(joint(out, f"head{kind}{falloff_mm}", first, second))
        report_recovery(f"head, fading over {falloff_mm} mm", kind, table, None)
    second = rescanned(images, 0.5)["T1w"]
    magnified = {"T1w": nb.Nifti1Image(second.dataobj, np.diag([1.005, 1.005, 1.005, 1]) @ second.affine)}
    found = changes(joint(out, "headdrift", first, magnified)).at[WHOLE_BRAIN, "change_percent"]
    print(f"head, magnified by 1.5% in volume: whole brain {found:+.2f}%", flush=True)


def protocol(data: Path, out: Path) -> None:
    first, second = oasis(data, "1003")
    plain, image = changes(joint(out, "1003", first, second)), nb.as_closest_canonical(second["T1w"])
    voxels, grid = image.get_fdata(dtype="f4"), Grid(image.shape, image.affine)
    for name, (changed, own) in {"slices": in_slices(voxels, grid, 3), "curve": (voxels**1.5, grid)}.items():
        table = changes(joint(out, f"1003{name}", first, {"T1w": nb.Nifti1Image(changed, own.affine)}))
        moved = table["change_percent"] - plain["change_percent"]
        print(f"oasis 1003, {name}: the whole brain moves by {moved[WHOLE_BRAIN]:+.2f}%", flush=True)


def change_map(folder: Path, session: int, grid: nb.Nifti1Image, codes: list[int] = CHANGED) -> np.ndarray:
    return np.isin(
        labels_on(SavedScan(folder.parent, folder.name[4:], str(session)).image("desc-change_dseg.nii.gz"), grid), codes
    )


def patches(mask: np.ndarray, other: np.ndarray, grid: nb.Nifti1Image) -> tuple[np.ndarray, np.ndarray]:
    """The mm3 of each connected patch of `mask`, and whether `other` comes near it."""
    numbers, count = ndimage.label(mask, TOUCHING)
    near = (ndimage.distance_transform_edt(~other, nb.affines.voxel_sizes(grid.affine)) <= NEAR_MM) & other.any()
    return np.bincount(numbers.ravel())[1:] * voxel_mm3(grid), np.bincount(numbers[near], minlength=count + 1)[1:] > 0


def report_detection(title: str, truth: np.ndarray, found: np.ndarray, grid: nb.Nifti1Image) -> None:
    sizes, hit = patches(truth, found, grid)
    bands = [(low, (sizes >= low) & (sizes < high)) for low, high in pairwise((0, 30, 100, np.inf))]
    by_size = ", ".join(f"{hit[own].sum()} of {own.sum()} from {low} mm3" for low, own in bands)
    print(
        f"{title}: {hit.sum()} of {len(hit)} found ({by_size}), {(~patches(found, truth, grid)[1]).sum()} false",
        flush=True,
    )


def planted(data: Path, out: Path) -> None:
    images = images_in(data / "ljubljana/sub-07", "T1w", "FLAIR")
    first, grid = rescanned(images, -0.5), images["FLAIR"]
    for contrast in (0.6, 0.3):
        if not (work := out / f"planting-{contrast}").exists():
            command = [sys.executable, "-m", "bidsgate.cli", "inject-lesions", data / "ljubljana", "--subject", "07"]
            subprocess.run([*command, "--out", work, "--flair-contrast", str(contrast)], check=True)
        truth = rescanned({"": nb.load(next(work.glob("sub-07/anat/*Truth_mask.nii.gz")))}, 0.5, 0)[""].get_fdata() > 0
        folder = joint(out, f"planted{10 * contrast:.0f}", first, rescanned(images_in(work / "sub-07", *images), 0.5))
        report_detection(f"FLAIR contrast {contrast}", truth, change_map(folder, 2, grid), grid)
    found = change_map(joint(out, "copies", first, rescanned(images, 0.5)), 2, grid)
    print(f"copies: {ndimage.label(found, TOUCHING)[1]} changes", flush=True)


def clinic(data: Path, out: Path) -> None:
    for person in ("01", "03"):
        sessions = [images_in(each, "T1w", "FLAIR", "T2w") for each in sorted(data.glob(f"clinic/sub-{person}/ses-*"))]
        folder = joint(out, f"clinic{person}", *sessions)
        drawn = nb.load(next(data.glob(f"clinic/derivatives/manual/sub-{person}/ses-2/anat/*change_mask.nii.gz")))
        report_detection(f"clinic {person}", drawn.get_fdata() > 0.5, change_map(folder, 2, drawn), drawn)
        brain = changes(folder).loc[WHOLE_BRAIN]
        print(
            f"clinic {person}: whole brain {brain['change_percent']:+.2f}%, error {brain['standard_error_percent']:.2f}"
        )


def catania(data: Path, out: Path) -> None:
    folder = joint(
        out, "catania", *(images_in(each, "T1w", "FLAIR") for each in sorted(data.glob("catania/sub-14/ses-*")))
    )
    drawn = [
        nb.load(path) for path in sorted(data.glob("catania/derivatives/manual/sub-14/ses-*/anat/*label-L_mask.nii.gz"))
    ]
    found = [labels_on(SavedScan(out, "catania", str(n)).image("dseg.nii.gz"), drawn[0]) == LESION for n in (1, 2, 3)]
    for step, (earlier, later) in enumerate(pairwise(drawn)):
        truth = (earlier.get_fdata() > 0.5) != (later.get_fdata() > 0.5)
        on_map, in_masks = dice(truth, change_map(folder, step + 2, later)), dice(truth, found[step] != found[step + 1])
        print(f"catania, visit {step + 2}: Dice of the change map {on_map:.3f}, of the masks {in_masks:.3f}")


def strangers(data: Path, out: Path) -> None:
    joint(out, "strangers", oasis(data, "1000")[0], oasis(data, "1001")[0])
    print("strangers:", SavedScan(out, "strangers", "1").quality()["Reasons"], flush=True)


def main() -> None:
    experiments = {
        each.__name__: each for each in (rescan, atrophy, head, protocol, planted, clinic, catania, strangers)
    }
    parser = data_parser(__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("experiments", nargs="+", choices=experiments)
    args = parser.parse_args()
    for name in args.experiments:
        experiments[name](args.data, args.out)


if __name__ == "__main__":
    main()
