"""Segment hard variants of real scans. Each must be right, or not `pass`.

    python benchmarks/stress.py DATA OUT [--only WORD ...]

A variant is right if it agrees with the result of its unspoiled scan, changed as the images were: see `faults`.
Results are kept in OUT, so a run can be stopped, or shared between processes with --only. The exit status is 1 if a
wrong result passes.
"""

import json
import sys
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from pathlib import Path

import nibabel as nb
import numpy as np
from scipy import ndimage
from scoring import data_parser, label_volumes, region_dice

from bids_msseg import InputError, runtime, segment
from bids_msseg.atlas.labels import CSF, LESION, label_table, labels_of
from bids_msseg.images.grid import Grid
from bids_msseg.images.resampling import resample
from bids_msseg.simulation import artefacts
from bids_msseg.simulation.disease import ball, ventricles_widened

SCANS = {
    "ljubljana": ("ljubljana/sub-26/anat/sub-26", ("T1w", "FLAIR")),
    "catania": ("catania/sub-14/ses-1/anat/sub-14_ses-1", ("T1w", "FLAIR")),
    "clinic": ("clinic/sub-01/ses-2/anat/sub-01_ses-2", ("T1w", "FLAIR")),
    "ms3seg": ("ms3seg/sub-02/anat/sub-02", ("T1w", "FLAIR")),
    "oasis": ("oasis/sub-1116/ses-1/anat/sub-1116_ses-1", ("T1w",)),
    "head": ("head/sub-01/anat/sub-01", ("T1w",)),
}
BRAIN = [label.number for label in label_table().values() if label.parenchyma]
VENTRICLES = labels_of("Lateral-Ventricle")
# Gliosis, as a share of white matter's intensity.
INFARCT = {"T1w": 0.55, "FLAIR": 1.7}

Images = dict[str, nb.Nifti1Image]
Variant = Callable[[Images, nb.Nifti1Image], tuple[Images, nb.Nifti1Image]]


def grid_of(image: nb.Nifti1Image) -> Grid:
    return Grid(image.shape, image.affine)


def each_image(spoil: Callable) -> Variant:
    """`spoil` takes voxels, their grid and a generator. It returns voxels, with a grid if that changes."""

    def variant(images: Images, labels: nb.Nifti1Image) -> tuple[Images, nb.Nifti1Image]:
        random, spoiled = np.random.default_rng(0), {}
        for name, image in images.items():
            result = spoil(image.get_fdata(dtype="f4"), grid_of(image), random)
            data, grid = result if isinstance(result, tuple) else (result, image)
            spoiled[name] = nb.Nifti1Image(data.astype("f4"), grid.affine)
        return spoiled, labels

    return variant


def on_labels(images: Images, labels: nb.Nifti1Image) -> dict[str, np.ndarray]:
    return {name: resample(each.get_fdata(dtype="f4"), grid_of(each), grid_of(labels)) for name, each in images.items()}


def widened(images: Images, labels: nb.Nifti1Image, ml: float) -> tuple[Images, nb.Nifti1Image]:
    """The ventricles are filled anew, since the warp stretches their blurred rim as no disease does."""
    numbers, random, spoiled = np.asarray(labels.dataobj), np.random.default_rng(0), {}
    warp = partial(ndimage.map_coordinates, coordinates=ventricles_widened(numbers, grid_of(labels), ml))
    moved, core = warp(numbers, order=0), ndimage.binary_erosion(np.isin(numbers, VENTRICLES))
    wide = np.isin(moved, VENTRICLES)
    for name, data in on_labels(images, labels).items():
        warped = warp(data, order=3) * warp(data != 0, order=0)
        warped[wide] = random.choice(data[core], wide.sum())
        spoiled[name] = nb.Nifti1Image(warped, labels.affine)
    return spoiled, nb.Nifti1Image(moved, labels.affine)


def damaged(
    images: Images, labels: nb.Nifti1Image, offset_mm: tuple, radius_mm: float, cavity: bool
) -> tuple[Images, nb.Nifti1Image]:
    """A ball of brain, placed from the thalami, becomes fluid or gliosis. Neither is brain, nor an MS lesion."""
    numbers, grid, random = np.asarray(labels.dataobj), grid_of(labels), np.random.default_rng(0)
    centre = np.argwhere(np.isin(numbers, labels_of("Thalamus"))).mean(axis=0) + offset_mm / grid.spacing
    lost, spoiled = ball(grid, centre, radius_mm) & np.isin(numbers, BRAIN), {}
    for name, data in on_labels(images, labels).items():
        white, fluid = data[np.isin(numbers, labels_of("Cerebral-White-Matter"))], data[np.isin(numbers, VENTRICLES)]
        level = np.percentile(fluid, 25) if cavity else INFARCT[name] * np.median(white)
        data[lost] = np.abs(level + 0.04 * np.median(white) * random.normal(size=lost.sum()))
        spoiled[name] = nb.Nifti1Image(data, labels.affine)
    return spoiled, nb.Nifti1Image(np.where(lost, CSF, numbers).astype("i2"), labels.affine)


def variants() -> dict[str, Variant | str]:
    """By name, which starts with the scan's. A contrast's name stands for that contrast alone."""
    table = {
        "ventricles 120 ml": (partial(widened, ml=120), "oasis head catania"),
        "ventricles 200 ml": (partial(widened, ml=200), "oasis ms3seg"),
        "deep cavity": (partial(damaged, offset_mm=(28, 25, 22), radius_mm=14, cavity=True), "ljubljana clinic"),
        "resection": (partial(damaged, offset_mm=(-45, 20, 15), radius_mm=28, cavity=True), "head"),
        "infarct": (partial(damaged, offset_mm=(45, -5, 15), radius_mm=30, cavity=False), "ljubljana head ms3seg"),
        "bias": (each_image(partial(artefacts.with_bias, strength=0.5)), "ljubljana oasis ms3seg"),
        "extreme bias": (each_image(partial(artefacts.with_bias, strength=1.0)), "head"),
        "ghosts": (each_image(lambda data, _, random: artefacts.with_ghosts(data, random, 2)), "ljubljana head clinic"),
        "heavy ghosts": (each_image(lambda data, _, random: artefacts.with_ghosts(data, random, 6)), "oasis"),
        "noise": (
            each_image(lambda data, _, random: artefacts.with_noise(data, random, 0.08)),
            "ljubljana head clinic",
        ),
        "heavy noise": (each_image(lambda data, _, random: artefacts.with_noise(data, random, 0.2)), "oasis"),
        "5 mm slices": (each_image(lambda data, grid, _: artefacts.in_slices(data, grid, 5)), "ljubljana head catania"),
        "8 mm sagittal": (each_image(lambda data, grid, _: artefacts.in_slices(data, grid, 8, 0)), "oasis"),
        "neck": (each_image(lambda data, grid, _: artefacts.with_neck(data, grid, 120)), "head clinic"),
        "dark fill": (each_image(lambda data, *_: artefacts.with_fill(data, 0.03)), "head ljubljana"),
        "gray fill": (each_image(lambda data, *_: artefacts.with_fill(data, 0.8)), "oasis ms3seg"),
        "6 bits": (each_image(lambda data, *_: artefacts.quantised(data, 6)), "head ms3seg"),
        "saturation": (each_image(lambda data, *_: artefacts.saturated(data, 0.15)), "oasis ljubljana"),
        **{f"{name} alone": (name, "ljubljana clinic ms3seg") for name in ("T1w", "FLAIR", "T2w")},
    }
    return {f"{scan}, {name}": variant for name, (variant, scans) in table.items() for scan in scans.split()}


def faults(labels: nb.Nifti1Image, expected: nb.Nifti1Image) -> tuple[list[str], str]:
    """What is out of tolerance, and the figures."""
    found, wanted = (
        np.array([volumes[BRAIN].sum(), volumes[VENTRICLES].sum(), volumes[LESION]]) / 1000
        for volumes in (label_volumes(labels), label_volumes(expected))
    )
    dice, allowed = region_dice(labels, expected), np.maximum(wanted * [0.05, 0.2, 0.5], [0, 3, 2])
    wrong = dict(zip(("brain", "ventricles", "lesions"), np.abs(found - wanted) > allowed, strict=True))
    figures = " | ".join([f"{dice:.2f}", *(f"{a:.1f} / {b:.1f}" for a, b in zip(found, wanted, strict=True))])
    return [name for name, out in (wrong | {"overlap": dice < 0.75}).items() if out], figures


def load(data: Path, scan: str, contrasts: tuple[str, ...]) -> Images:
    return {name: nb.as_closest_canonical(nb.load(data / f"{SCANS[scan][0]}_{name}.nii.gz")) for name in contrasts}


def run(images: Images, stem: Path) -> dict:
    try:
        result = segment(images)
    except InputError as error:
        return {"status": "fail", "reasons": [str(error)]}
    result.labels.to_filename(f"{stem}.nii.gz")
    runtime.release_memory()
    return asdict(result.quality)


def run_variant(data: Path, out: Path, name: str, variant: Variant | str) -> dict:
    scan = name.split(",")[0]
    images = load(data, scan, SCANS[scan][1])
    if not (out / f"{scan}.json").exists():
        (out / f"{scan}.json").write_text(json.dumps(run(images, out / scan)))
    expected = nb.load(out / f"{scan}.nii.gz")
    images, expected = (
        (load(data, scan, (variant,)), expected) if isinstance(variant, str) else variant(images, expected)
    )
    record = run(images, out / name)
    wrong, figures = faults(nb.load(out / f"{name}.nii.gz"), expected) if "measures" in record else (["all"], "| | |")
    return record | {"wrong": wrong, "figures": figures}


def main() -> None:
    parser = data_parser(__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument(
        "--only", nargs="+", default=[""], metavar="WORD", help="variants with one of these in the name"
    )
    args, silent = parser.parse_args(), []
    args.out.mkdir(parents=True, exist_ok=True)
    runtime.keep_freed_memory()
    print("| Variant | Dice | Brain, ml / expected | Ventricles | Lesions | Wrong | Verdict |\n|---|" + "---|" * 6)
    for name, variant in sorted(variants().items()):
        if any(word in name for word in args.only):
            if not (path := args.out / f"{name}.json").exists():
                path.write_text(json.dumps(run_variant(args.data, args.out, name, variant)))
            record = json.loads(path.read_text())
            print(f"| {name} | {record['figures']} | {', '.join(record['wrong'])} | {record['status']} |", flush=True)
            silent += [name] * (bool(record["wrong"]) and record["status"] == "pass")
    sys.exit(f"Wrong, yet passed: {'; '.join(silent)}" if silent else 0)


if __name__ == "__main__":
    main()
