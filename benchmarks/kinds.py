"""Enhancement and black holes, for which no raters' labels are at hand: planted in Ljubljana 26, and as found."""

import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import nibabel as nb
import numpy as np
import pandas as pd
from nibabel.affines import from_matvec
from scipy import ndimage

from benchmarks.reuse import Bench
from benchmarks.scans import patients
from bids_msseg import Segmentation, Settings, segment
from bids_msseg.atlas.labels import LESION, labels_of
from bids_msseg.derivatives.formats import write_image
from bids_msseg.derivatives.frequency import template_voxels
from bids_msseg.derivatives.scan_tables import lesion_rows
from bids_msseg.images.volume import image_like, stored_grid
from bids_msseg.lesions.description import at_centres, candidate_voxels, lesion_voxels
from bids_msseg.lesions.kinds import T1Images, lesion_kinds
from bids_msseg.registration.transforms import turn
from bids_msseg.saved_fit import SavedFit
from bids_msseg.segmentation.devices import computing
from bids_msseg.segmentation.post_contrast import align_post_contrast
from bids_msseg.threads import together

GAIN, LEAST_MM3, SMALL_LESIONS, SLICE_MM = 1.3, 30, 60, 5
Later = Callable[[np.ndarray, np.ndarray | float, np.ndarray], nb.Nifti1Image]


def _thick(post: np.ndarray, gain: np.ndarray | float, affine: np.ndarray) -> nb.Nifti1Image:
    slabs = (post * gain)[..., : post.shape[2] // SLICE_MM * SLICE_MM].reshape(*post.shape[:2], -1, SLICE_MM).mean(-1)
    return nb.Nifti1Image(slabs, affine @ from_matvec(np.diag([1.0, 1, SLICE_MM]), [0, 0, SLICE_MM // 2]))


def _moved(post: np.ndarray, gain: np.ndarray | float, affine: np.ndarray) -> nb.Nifti1Image:
    motion = turn((3, 2, 4)) @ from_matvec(np.eye(3), [4.3, -3.4, 2.5])
    return nb.Nifti1Image(ndimage.affine_transform(post * gain, motion, order=1), affine)


LATER: dict[str, Later] = {
    "As acquired": lambda post, gain, affine: nb.Nifti1Image(post * gain, affine),
    "The head has moved": _moved,
    f"In {SLICE_MM} mm slices": _thick,
    "With half the contrast, as in a spin echo": lambda post, gain, affine: nb.Nifti1Image(
        np.sqrt(post.clip(0)) * gain, affine
    ),
}


def mask_of(lesions: list[np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    mask = np.zeros(shape, bool)
    for own in lesions:
        mask[*own.T] = True
    return mask


def small_lesions(labels: np.ndarray, drawn: np.ndarray) -> list[np.ndarray]:
    """Ellipsoids of 30 to 100 mm3 at random places of the white matter, its borders too, apart from all others."""
    random, lesions = np.random.default_rng(0), []
    white = np.isin(labels, labels_of("Cerebral-White-Matter", "Cerebellum-White-Matter", "Brain-Stem"))
    free = np.argwhere(
        ndimage.binary_erosion(white) & (ndimage.distance_transform_edt(~(drawn | (labels == LESION))) > 10)
    )
    steps = np.argwhere(np.ones((11, 11, 11))) - 5
    while len(lesions) < SMALL_LESIONS:
        centre, axes = random.choice(free), turn(random.uniform(0, 180, 3))[:3, :3] / [random.uniform(1, 1.6), 1, 1]
        order = np.linalg.norm((steps + random.uniform(-0.5, 0.5, 3)) @ axes, axis=1).argsort()
        lesions.append(centre + steps[order[: random.integers(LEAST_MM3, 101)]])
        free = free[np.linalg.norm(free - centre, axis=1) > 16]
    return lesions


def kinds_of(
    lesions: list[np.ndarray], labels: nb.Nifti1Image, native: nb.Nifti1Image, post: nb.Nifti1Image
) -> pd.DataFrame:
    images = (np.asarray(each.dataobj) for each in (native, align_post_contrast(post, native, labels).enhancement))
    return pd.DataFrame(
        lesion_kinds(lesions, np.asarray(labels.dataobj), stored_grid(labels).spacing, T1Images(*images))
    )


def tables_of(result: Segmentation, post: nb.Nifti1Image) -> list[tuple[list[np.ndarray], list[dict]]]:
    """The voxels and the rows of the lesions, and of the possible lesions."""
    fit, native = SavedFit.from_arrays(result.fit).lesions, result.corrected["T1w"]
    images = (
        np.asarray(each.dataobj) for each in (native, align_post_contrast(post, native, result.labels).enhancement)
    )
    rows, possible = lesion_rows(result.labels, result.lesion_probability, fit, T1Images(*images))
    mask = np.asarray(result.labels.dataobj) == LESION
    candidates = candidate_voxels(mask, fit.real_image(mask.shape))
    return [(lesion_voxels(mask), rows), (at_centres(candidates, possible, native.affine), possible)]


def enhancement(result: Segmentation, post: nb.Nifti1Image, drawn: np.ndarray) -> list[dict]:
    """The raters' lesions are made to enhance, and are looked for in ours. The small ones are given their outlines."""
    labels, native, later = np.asarray(result.labels.dataobj), result.corrected["T1w"], post.get_fdata(dtype="f4")
    theirs = [own for own in lesion_voxels(drawn) if len(own) >= LEAST_MM3]
    small = small_lesions(labels, drawn)
    planted = mask_of(small, labels.shape)
    dark = np.float32(np.where(planted, 0.8, 1))
    with_small = image_like(result.labels, np.where(planted, LESION, labels)), image_like(native, native.dataobj * dark)
    with_theirs = image_like(result.labels, np.where(drawn, LESION, labels))

    def gain(mask: np.ndarray) -> np.ndarray:
        return np.float32(np.where(mask, GAIN, 1))

    rows = []
    for name, make in LATER.items():
        enhanced = make(later, gain(mask_of(theirs, labels.shape)), post.affine)
        counted, possible = (
            mask_of([own for own, row in zip(*table, strict=True) if row["enhancing"]], labels.shape)
            for table in tables_of(result, enhanced)
        )
        unchanged = [table[1] for table in tables_of(result, make(later, 1.0, post.affine))]
        plain, bright = (
            kinds_of(small, *with_small, make(later * dark, own, post.affine)) for own in (1.0, gain(planted))
        )
        rows.append(
            {
                "later": name,
                "ours": len(unchanged[0]),
                "unchanged": [sum(bool(row["enhancing"]) for row in table) for table in unchanged],
                "raters": len(theirs),
                "segmented": sum((labels[*own.T] == LESION).any() for own in theirs),
                "counted": sum(counted[*own.T].any() for own in theirs),
                "listed": sum((counted | possible)[*own.T].any() for own in theirs),
                "found_if_outlined": kinds_of(theirs, with_theirs, native, enhanced)["enhancing"].eq(True).sum(),
                "small": len(small),
                "small_found": bright["enhancing"].eq(True).sum(),
                "small_false": plain["enhancing"].eq(True).sum(),
            }
        )
    return rows


def planted_holes(result: Segmentation, drawn: np.ndarray) -> list[dict]:
    labels, native = np.asarray(result.labels.dataobj), np.asarray(result.corrected["T1w"].dataobj)
    small, rows = small_lesions(labels, drawn), []
    planted = mask_of(small, labels.shape)
    for darkness in (0.9, 0.8, 0.65, 0.5):
        images = T1Images(native * np.float32(np.where(planted, darkness, 1)))
        found = pd.DataFrame(lesion_kinds(small, np.where(planted, LESION, labels), np.ones(3), images))
        rows.append(
            {
                "planted": darkness,
                "ratio": found["t1_ratio"].median(),
                "holes": found["black_hole"].sum(),
                "of": len(small),
            }
        )
    return rows


def seconds(result: Segmentation, post: Path | None) -> float:
    """What the new measures add to a scan's tables and files, with aligning and writing any post-contrast T1w."""
    native, fit, added = result.corrected["T1w"], SavedFit.from_arrays(result.fit).lesions, []
    mask = np.flatnonzero(np.asarray(result.labels.dataobj) == LESION)
    for _ in range(4):
        with tempfile.TemporaryDirectory() as folder:
            started = time.perf_counter()
            lesion_rows(result.labels, result.lesion_probability, fit, None)
            plain, images = time.perf_counter(), [native]
            if post:
                found = align_post_contrast(post, native, result.labels)
                together(*(partial(write_image, Path(folder, f"{at}.nii.gz"), found[at]) for at in range(2)))
                images.append(found.enhancement)
            lesion_rows(
                result.labels, result.lesion_probability, fit, T1Images(*(np.asarray(each.dataobj) for each in images))
            )
            template_voxels(mask, fit, stored_grid(native), result.transforms["atlas"])
            added.append(time.perf_counter() - plain - (plain - started))
    return float(np.median(added[1:]))


def as_found(result: Segmentation) -> dict:
    labels, native, table = (
        np.asarray(result.labels.dataobj),
        np.asarray(result.corrected["T1w"].dataobj),
        result.lesion_table,
    )
    cortex, white = (
        np.median(native[np.isin(labels, labels_of(name))]) for name in ("Cerebral-Cortex", "Cerebral-White-Matter")
    )
    return {
        "slice_mm": stored_grid(result.labels).spacing.max(),
        "cortex": cortex / white,
        "ml": result.lesion_volume_mm3 / 1000,
        "ratio": np.average(table["t1_ratio"], weights=table["volume_mm3"]),
        "hole_ml": table["black_hole_mm3"].sum() / 1000,
        "seconds": seconds(result, None),
    }


def measure(bench: Bench) -> dict:
    scans = {scan.person: scan for scan in reversed(patients(bench.data))}
    results = {person: segment(scans[person].images) for person in ("ljubljana 26", "catania 39", "tabriz 01")}
    result, post = results["ljubljana 26"], bench.data / "ljubljana/sub-26/anat/sub-26_ce-gad_T1w.nii.gz"
    drawn = nb.load(scans["ljubljana 26"].mask).get_fdata() > 0
    with computing(Settings()):
        return {
            "seconds": seconds(result, post),
            "enhancement": enhancement(result, nb.load(post), drawn),
            "holes": planted_holes(result, drawn),
            "found": [{"person": person} | as_found(own) for person, own in results.items()],
        }
