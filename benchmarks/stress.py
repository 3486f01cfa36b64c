"""Degraded variants of real scans, each against the result of its original, changed as the images were."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import nibabel as nb
import numpy as np
from scipy import ndimage

from benchmarks.reuse import Bench, kept
from benchmarks.scans import Images, segmented
from benchmarks.scoring import label_volumes, region_dice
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

Variant = Callable[[Images, nb.Nifti1Image], tuple[Images, nb.Nifti1Image]]


def grid_of(image: nb.Nifti1Image) -> Grid:
    return Grid(image.shape, image.affine)


def each_image(degrade: Callable) -> Variant:
    """`degrade` takes voxels, their grid and a generator. It returns voxels, with a grid if that changes."""

    def variant(images: Images, labels: nb.Nifti1Image) -> tuple[Images, nb.Nifti1Image]:
        random, degraded = np.random.default_rng(0), {}
        for name, image in images.items():
            result = degrade(image.get_fdata(dtype="f4"), grid_of(image), random)
            data, grid = result if isinstance(result, tuple) else (result, image)
            degraded[name] = nb.Nifti1Image(data.astype("f4"), grid.affine)
        return degraded, labels

    return variant


def on_labels(images: Images, labels: nb.Nifti1Image) -> dict[str, np.ndarray]:
    return {name: resample(each.get_fdata(dtype="f4"), grid_of(each), grid_of(labels)) for name, each in images.items()}


def widened(images: Images, labels: nb.Nifti1Image, ml: float) -> tuple[Images, nb.Nifti1Image]:
    """The ventricles are filled anew, since the warp stretches their blurred rim as no disease does."""
    numbers, random, degraded = np.asarray(labels.dataobj), np.random.default_rng(0), {}
    warp = partial(ndimage.map_coordinates, coordinates=ventricles_widened(numbers, grid_of(labels), ml))
    moved, core = warp(numbers, order=0), ndimage.binary_erosion(np.isin(numbers, VENTRICLES))
    wide = np.isin(moved, VENTRICLES)
    for name, data in on_labels(images, labels).items():
        warped = warp(data, order=3) * warp(data != 0, order=0)
        warped[wide] = random.choice(data[core], wide.sum())
        degraded[name] = nb.Nifti1Image(warped, labels.affine)
    return degraded, nb.Nifti1Image(moved, labels.affine)


def damaged(
    images: Images, labels: nb.Nifti1Image, offset_mm: tuple, radius_mm: float, cavity: bool
) -> tuple[Images, nb.Nifti1Image]:
    """A ball of brain, placed from the thalami, becomes CSF or gliosis. Neither is brain, nor an MS lesion."""
    numbers, grid, random = np.asarray(labels.dataobj), grid_of(labels), np.random.default_rng(0)
    centre = np.argwhere(np.isin(numbers, labels_of("Thalamus"))).mean(axis=0) + offset_mm / grid.spacing
    lost, degraded = ball(grid, centre, radius_mm) & np.isin(numbers, BRAIN), {}
    for name, data in on_labels(images, labels).items():
        white, csf = data[np.isin(numbers, labels_of("Cerebral-White-Matter"))], data[np.isin(numbers, VENTRICLES)]
        level = np.percentile(csf, 25) if cavity else INFARCT[name] * np.median(white)
        data[lost] = np.abs(level + 0.04 * np.median(white) * random.normal(size=lost.sum()))
        degraded[name] = nb.Nifti1Image(data, labels.affine)
    return degraded, nb.Nifti1Image(np.where(lost, CSF, numbers).astype("i2"), labels.affine)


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


def volumes_ml(labels: nb.Nifti1Image) -> dict[str, float]:
    volumes = label_volumes(labels) / 1000
    return {"brain": volumes[BRAIN].sum(), "ventricles": volumes[VENTRICLES].sum(), "lesions": volumes[LESION]}


def load(data: Path, scan: str, contrasts: tuple[str, ...]) -> Images:
    return {name: nb.as_closest_canonical(nb.load(data / f"{SCANS[scan][0]}_{name}.nii.gz")) for name in contrasts}


def run_variant(bench: Bench, name: str, variant: Variant | str) -> dict:
    scan = name.split(",")[0]
    images = load(bench.data, scan, SCANS[scan][1])
    original = segmented(bench, images).labels
    if isinstance(variant, str):
        images, expected = load(bench.data, scan, (variant,)), original
    else:
        images, expected = variant(images, original)
    result = segmented(bench, images)
    row = {"name": name, "status": result.quality["status"], "expected": volumes_ml(expected)}
    if result.labels is None:
        return row
    return row | {"found": volumes_ml(result.labels), "dice": region_dice(result.labels, expected)}


def measure(bench: Bench) -> list[dict]:
    folder = bench.folder(__name__)
    return [
        kept(folder / f"{name}.json", partial(run_variant, bench, name, variant))
        for name, variant in sorted(variants().items())
    ]
