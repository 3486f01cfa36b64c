"""What the verdict says of damaged scans. Its limits were set on other heads, with other damage."""

from collections.abc import Callable
from functools import partial

import nibabel as nb
import numpy as np

from benchmarks.reuse import Bench, kept
from benchmarks.scans import Images, segmented
from benchmarks.scoring import label_volumes
from benchmarks.stress import BRAIN, grid_of
from bids_msseg.atlas.labels import LESION, MAIN_STRUCTURES, label_table, labels_of
from bids_msseg.images.resampling import resample
from bids_msseg.simulation import damage
from bids_msseg.simulation.disease import ball

HEADS = {
    "Turned, session 2": ("turned/sub-01/ses-2/anat/sub-01_ses-2", ("T1w",)),
    "Unlabelled 04": ("unlabelled/sub-04/anat/sub-04", ("T1w", "FLAIR")),
    "Unlabelled 20": ("unlabelled/sub-20/anat/sub-20", ("FLAIR",)),
    "Mindboggle 02": ("mindboggle/sub-02/anat/sub-02", ("T1w",)),
    "Tabriz 01": ("tabriz/sub-01/anat/sub-01", ("T1w", "FLAIR")),
    "Clinic 03": ("clinic/sub-03/ses-2/anat/sub-03_ses-2", ("FLAIR",)),
    "MS3SEG 05": ("ms3seg/sub-05/anat/sub-05", ("FLAIR",)),
    "Tabriz 02": ("tabriz/sub-02/anat/sub-02", ("FLAIR",)),
    "MS3SEG 03": ("ms3seg/sub-03/anat/sub-03", ("T1w", "FLAIR")),
    "Clinic 19": ("clinic/sub-19/ses-1/anat/sub-19_ses-1", ("FLAIR",)),
    "MS3SEG 01": ("ms3seg/sub-01/anat/sub-01", ("FLAIR",)),
    "MS3SEG 04": ("ms3seg/sub-04/anat/sub-04", ("T1w", "FLAIR")),
    "Mindboggle 01": ("mindboggle/sub-01/anat/sub-01", ("T1w",)),
}
# A glioma, as a share of white matter's intensity.
TUMOUR = {"T1w": 0.75, "FLAIR": 1.45}


def mask(labels: nb.Nifti1Image, numbers: list[int], image: nb.Nifti1Image) -> np.ndarray:
    return resample(np.isin(labels.dataobj, numbers), grid_of(labels), grid_of(image)) > 0.5


def of_brain(change: Callable, **severity: float) -> Callable:
    return lambda _, data, image, labels: change(data, grid_of(image), mask(labels, BRAIN, image), **severity)


def motion(mm: float, axis: int) -> Callable:
    return lambda _, data, image, __: damage.with_motion(data, grid_of(image), np.random.default_rng(0), mm, axis)


def of_flair(change: Callable) -> Callable:
    return lambda name, data, *_: change(data) if name == "FLAIR" else data


def tumour(offset_mm: tuple, radius_mm: float) -> Callable:
    def change(name: str, data: np.ndarray, image: nb.Nifti1Image, labels: nb.Nifti1Image) -> np.ndarray:
        grid, white = grid_of(image), mask(labels, labels_of("Cerebral-White-Matter"), image)
        centre = np.argwhere(mask(labels, labels_of("Thalamus"), image)).mean(axis=0) + offset_mm / grid.spacing
        mass = ball(grid, centre, radius_mm) & mask(labels, BRAIN, image)
        return damage.with_tumour(data, grid, np.random.default_rng(0), mass, TUMOUR[name] * np.median(data[white]))

    return change


# Each with its head, and the words by which the verdict names it. Levelled slices need none.
CASES = {
    "1.5% of the brain cut off below": ("Turned, session 2", of_brain(damage.cut_below, share=0.015), "in no image"),
    "6% cut off below": ("Unlabelled 20", of_brain(damage.cut_below, share=0.06), "in no image"),
    "Defacing takes 4% of the brain": ("Unlabelled 04", of_brain(damage.defaced, share=0.04), "in no image"),
    "Defacing takes 1.5%": ("Turned, session 2", of_brain(damage.defaced, share=0.015), "in no image"),
    "Motion of 5 mm": ("Turned, session 2", motion(5, axis=1), "motion"),
    "Motion of 3 mm": ("Unlabelled 20", motion(3, axis=0), "motion"),
    "Wrap-around, front to back": ("Turned, session 2", of_brain(damage.wrapped, axis=1, spare_mm=0), "wrap-around"),
    "Milder wrap-around": ("Unlabelled 04", of_brain(damage.wrapped, axis=1, spare_mm=10), "wrap-around"),
    "Wrap-around, side to side": ("Unlabelled 20", of_brain(damage.wrapped, axis=0, spare_mm=0), "wrap-around"),
    "A tumour of 3.4 cm": ("Mindboggle 02", tumour((-25, 40, 20), 17), "tumour"),
    "A tumour of 4.4 cm": ("Tabriz 01", tumour((30, 20, 20), 22), "tumour"),
    "A tumour of 5 cm, in a FLAIR alone": ("Unlabelled 20", tumour((35, -25, 20), 25), "tumour"),
    "Every other FLAIR slice 25% darker": ("Unlabelled 20", of_flair(partial(damage.with_crosstalk, loss=0.25)), None),
    "Every third one 8% darker": ("Tabriz 01", of_flair(partial(damage.with_crosstalk, loss=0.08, period=3)), None),
    "The FLAIR mirrored": ("Tabriz 01", of_flair(lambda data: data[::-1]), "flipped"),
    "3% cut off below": ("Clinic 03", of_brain(damage.cut_below, share=0.03), "in no image"),
    "Defacing takes 3%": ("MS3SEG 03", of_brain(damage.defaced, share=0.03), "in no image"),
    "Motion of 4 mm": ("MS3SEG 03", motion(4, axis=0), "motion"),
    "Wrap-around with 4 mm to spare": ("Clinic 03", of_brain(damage.wrapped, axis=1, spare_mm=4), "wrap-around"),
    "A tumour of 4 cm": ("MS3SEG 03", tumour((-35, -20, 20), 20), "tumour"),
    "A tumour of 4 cm, in a FLAIR alone": ("Clinic 03", tumour((-28, 35, 20), 20), "tumour"),
    "A tumour of 4.2 cm, in a FLAIR alone": ("MS3SEG 05", tumour((-32, -35, 25), 21), "tumour"),
    "A tumour of 3.6 cm, in a FLAIR alone": ("Tabriz 02", tumour((33, 25, 18), 18), "tumour"),
    "A thick-slice FLAIR mirrored": ("MS3SEG 03", of_flair(lambda data: data[::-1]), "flipped"),
    "4.5% cut off below": ("Mindboggle 01", of_brain(damage.cut_below, share=0.045), "in no image"),
    "Defacing takes 2.5%": ("Clinic 19", of_brain(damage.defaced, share=0.025), "in no image"),
    "Motion of 3.5 mm": ("Clinic 19", motion(3.5, axis=0), "motion"),
    "Wrap-around with 2 mm to spare": ("MS3SEG 04", of_brain(damage.wrapped, axis=1, spare_mm=2), "wrap-around"),
    "A tumour of 3.8 cm": ("Mindboggle 01", tumour((32, -30, 25), 19), "tumour"),
    "A tumour of 4.6 cm, in a FLAIR alone": ("MS3SEG 01", tumour((30, 35, 15), 23), "tumour"),
    "A tumour of 3.4 cm, in a FLAIR alone": ("Clinic 19", tumour((-34, -30, 25), 17), "tumour"),
    "Every other slice 15% darker": ("Clinic 19", of_flair(partial(damage.with_crosstalk, loss=0.15)), None),
    "Another FLAIR mirrored": ("MS3SEG 04", of_flair(lambda data: data[::-1]), "flipped"),
    "Motion of 2.5 mm": ("MS3SEG 01", motion(2.5, axis=1), "motion"),
    "Wrap-around into the brain": ("MS3SEG 01", of_brain(damage.wrapped, axis=0, spare_mm=0), "wrap-around"),
}  # fmt: skip


def damaged(images: Images, labels: nb.Nifti1Image, change: Callable) -> Images:
    """`change` returns voxels, with a grid if that changes."""
    result = {}
    for name, image in images.items():
        changed = change(name, image.get_fdata(dtype="f4"), image, labels)
        data, grid = changed if isinstance(changed, tuple) else (changed, image)
        result[name] = nb.Nifti1Image(data.astype("f4"), grid.affine)
    return result


def run_case(bench: Bench, case: str) -> dict:
    head, change, words = CASES[case]
    stem, contrasts = HEADS[head]
    images = {name: nb.as_closest_canonical(nb.load(bench.data / f"{stem}_{name}.nii.gz")) for name in contrasts}
    whole = segmented(bench, images)
    result = segmented(bench, damaged(images, whole.labels, change))
    marked = result.quality["unreliable_structures"]
    errors = {
        label_table()[label].name: 100 * (result.volumes[label] / whole.volumes[label] - 1)
        for label in labels_of(*MAIN_STRUCTURES)
    }
    return {
        "case": case,
        "head": head,
        "whole": whole.quality["status"],
        "status": result.quality["status"],
        "named": words and words in " ".join(result.quality["reasons"]),
        "reasons": result.quality["reasons"],
        "measures": result.quality["measures"],
        "marked": {name: error for name, error in errors.items() if name in marked},
        "unmarked": {name: error for name, error in errors.items() if name not in marked},
        "lesion_ml": [label_volumes(each.labels)[LESION] / 1000 for each in (result, whole)],
    }


def measure(bench: Bench) -> list[dict]:
    return [kept(bench.folder(__name__) / f"{case}.json", partial(run_case, bench, case)) for case in CASES]
