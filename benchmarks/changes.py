"""Changes in lesions, against raters and against those that another tool, bidsgate, has planted; and frozen visits."""

import time
from functools import partial
from itertools import pairwise
from pathlib import Path

import nibabel as nb
import numpy as np
import pandas as pd
from scipy import ndimage

from benchmarks.planted import FLAIR_CONTRASTS, plant
from benchmarks.reuse import Bench, kept
from benchmarks.scoring import labels_on, voxel_mm3
from benchmarks.visits import add_visit, changes, images_in, joint, rescanned, run, visits_of
from bids_msseg.derivatives.saved import SavedScan
from bids_msseg.derivatives.sessions import SavedSession
from bids_msseg.images.volume import as_nifti
from bids_msseg.longitudinal.lesion_changes import CHANGES, compare_visits

CHANGED = [CHANGES[name] for name in ("new", "enlarging", "shrinking", "gone")]
NEAR_MM, TOUCHING = 2.0, np.ones((3, 3, 3))
SIZES_MM3 = (0, 30, 100, np.inf)


def session(folder: Path, number: int) -> SavedSession:
    return SavedSession(SavedScan(folder.parent, folder.name.removeprefix("sub-"), str(number)))


def change_map(folder: Path, number: int, grid: nb.Nifti1Image, codes: list[int] = CHANGED) -> np.ndarray:
    return np.isin(labels_on(session(folder, number).scan.image("desc-change_dseg.nii.gz"), grid), codes)


def possible_map(folder: Path, number: int, grid: nb.Nifti1Image) -> tuple[np.ndarray, int]:
    """The voxels of the possible changes that are listed, and their count."""
    before, after = session(folder, number).visits(session(folder, number - 1))
    listed, marked = compare_visits(before, after).possible, np.zeros(len(after.mask), np.uint8)
    for change in listed:
        marked[change.gained] = 1
    return labels_on(as_nifti(after.painted(marked), after.grid.affine), grid) > 0, len(listed)


def patches(mask: np.ndarray, other: np.ndarray, grid: nb.Nifti1Image) -> tuple[np.ndarray, np.ndarray]:
    """The mm3 of each connected patch of `mask`, and whether `other` comes near it."""
    numbers, count = ndimage.label(mask, TOUCHING)
    near = (ndimage.distance_transform_edt(~other, nb.affines.voxel_sizes(grid.affine)) <= NEAR_MM) & other.any()
    return np.bincount(numbers.ravel())[1:] * voxel_mm3(grid), np.bincount(numbers[near], minlength=count + 1)[1:] > 0


def detection(truth: np.ndarray, folder: Path, grid: nb.Nifti1Image) -> dict:
    found, (possible, listed) = change_map(folder, 2, grid), possible_map(folder, 2, grid)
    sizes, hit = patches(truth, found, grid)
    bands = [(sizes >= low) & (sizes < high) for low, high in pairwise(SIZES_MM3)]
    return {
        "drawn": [band.sum() for band in bands],
        "found": [hit[band].sum() for band in bands],
        "false": (~patches(found, truth, grid)[1]).sum(),
        "with_possible": patches(truth, found | possible, grid)[1].sum(),
        "possible": listed,
    }


def planted(bench: Bench, out: Path) -> dict:
    """New lesions in a copy with fresh noise and motion, and such a copy without any."""
    images, results = images_in(bench.data / "ljubljana/sub-07", "T1w", "FLAIR"), {}
    first, grid = rescanned(images, -0.5), images["FLAIR"]
    for contrast in FLAIR_CONTRASTS:
        work = plant(bench, contrast)
        truth = rescanned({"": nb.load(next(work.glob("anat/*Truth_mask.nii.gz")))}, 0.5, 0)[""].get_fdata() > 0
        folder = joint(out, f"planted{10 * contrast:.0f}", first, rescanned(images_in(work, *images), 0.5))
        results[str(contrast)] = detection(truth, folder, grid)
    folder = joint(out, "copies", first, rescanned(images, 0.5))
    load = changes(folder).at["Lesion-Load", "change_percent"]
    return results | {"copies": detection(np.zeros(grid.shape, bool), folder, grid) | {"load": load}}


def clinic(bench: Bench, out: Path) -> dict:
    """Patients' changes against their raters'."""
    results = {}
    for person in sorted(path.name.removeprefix("sub-") for path in bench.data.glob("clinic/sub-*")):
        folder = joint(out, f"clinic{person}", *visits_of(bench.data / f"clinic/sub-{person}", "T1w", "FLAIR", "T2w"))
        manual = SavedScan(bench.data / "clinic/derivatives/manual", person, "2")
        drawn, clear = (nb.load(manual.path(f"desc-{kind}_mask.nii.gz")) for kind in ("change", "clearchange"))
        results[person] = detection(drawn.get_fdata() > 0.5, folder, drawn)
        results[person]["clear"] = detection(clear.get_fdata() > 0.5, folder, drawn)
    return results


def catania(bench: Bench, out: Path) -> list[dict]:
    """One patient's three visits against their manual masks."""
    folder = joint(out, "catania", *visits_of(bench.data / "catania/sub-14", "T1w", "FLAIR"))
    manual = bench.data / "catania/derivatives/manual"
    drawn = [nb.load(SavedScan(manual, "14", str(visit)).path("label-L_mask.nii.gz")) for visit in (1, 2, 3)]
    differ, rows = changes(folder).query("structure == 'Whole-Brain'")["images_differ"], []
    for step, (earlier, later) in enumerate(pairwise(drawn)):
        before, after = earlier.get_fdata() > 0.5, later.get_fdata() > 0.5
        new, count = ndimage.label(change_map(folder, step + 2, later, [CHANGES["new"]]), TOUCHING)
        possible, listed = possible_map(folder, step + 2, later)
        theirs, theirs_count = ndimage.label(after, TOUCHING)
        theirs_new = np.isin(theirs, 1 + np.arange(theirs_count)[~patches(after, before, later)[1]])
        found = change_map(folder, step + 2, later)
        rows.append(
            {
                "new": count,
                "false": count - np.count_nonzero(np.unique(new[after])),
                "possible": listed,
                "raters_new": len(patches(theirs_new, found, later)[1]),
                "found": patches(theirs_new, found, later)[1].sum(),
                "with_possible": patches(theirs_new, found | possible, later)[1].sum(),
                "differ": differ.iloc[step],
            }
        )
    return rows


def five_visits(bench: Bench, out: Path) -> list[dict]:
    """Clinic 03's two visits, and then three noisy, moved copies of the second, added one by one with --freeze."""
    first, second = visits_of(bench.data / "clinic/sub-03", "FLAIR", "T2w")
    folder, rows = out / "sub-five", []
    for number, images in enumerate([first, second, *(rescanned(second, each) for each in (0.5, -0.5, 0.2))], start=1):
        earlier = {path: path.read_bytes() for path in (*folder.glob("ses-*/anat/*"), *folder.glob("*.tsv"))}
        add_visit(out, "five", number, images)
        started = time.perf_counter()
        run(out, "five", "--freeze")
        seconds = time.perf_counter() - started
        # The tables of changes gain rows at their end.
        now = {path: path.read_bytes()[: len(old) if path.parent == folder else None] for path, old in earlier.items()}
        moved = [path for path, old in earlier.items() if now[path] != old]
        row = {"seconds": seconds, "files": len(earlier), "moved": len(moved), "changed": None}
        if number > 1:
            lesions = pd.read_table(folder / "sub-five_desc-lesions_changes.tsv").query(f"to_session == 'ses-{number}'")
            row["changed"] = lesions["change"].isin(["new", "enlarging", "shrinking", "gone"]).sum()
        rows.append(row)
    return rows


def measure(bench: Bench) -> dict:
    out = bench.folder(__name__)
    return {
        experiment.__name__: kept(out / f"{experiment.__name__}.json", partial(experiment, bench, out))
        for experiment in (five_visits, planted, clinic, catania)
    }
