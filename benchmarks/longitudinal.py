"""The joint fit's noise, and its answer to a known change. Losses and lesions are planted by another tool, bidsgate."""

from functools import partial
from itertools import pairwise
from pathlib import Path

import nibabel as nb
import numpy as np
import pandas as pd
from scipy import ndimage

from benchmarks.planted import FLAIR_CONTRASTS, plant
from benchmarks.reuse import Bench, kept
from benchmarks.scans import Images
from benchmarks.scoring import REGIONS, dice, labels_on, voxel_mm3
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
SIZES_MM3 = (0, 30, 100, np.inf)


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


def recovered(kind: str, planted: pd.DataFrame, plain: pd.DataFrame | None = None) -> float:
    """The share of a planted loss that is measured, beyond what the `plain` pair shows."""
    _, left, row = LOSSES[kind]
    found = planted.at[row, "change_percent"] - (0 if plain is None else plain.at[row, "change_percent"])
    return found / (100 * (left - 1))


def rescan(bench: Bench, out: Path) -> dict:
    """People scanned twice, whose change should be zero."""
    results = {}
    for person in ("1003", "1004"):
        table = changes(joint(out, person, *oasis(bench.data, person)))
        regions = table.loc[[label_table()[label].name for label in REGIONS]]
        sizes, lobes = regions["change_percent"].abs(), table.filter(regex="^(Left|Right)-.*-Lobe", axis=0)
        results[person] = {
            "brain": table.at[WHOLE_BRAIN, "change_percent"],
            "regions": sizes.mean(),
            "within_two_errors": (sizes <= 2 * regions["standard_error_percent"]).sum(),
            "worst_lobe": lobes["change_percent"].abs().max(),
        }
    return results


def atrophy(bench: Bench, out: Path) -> dict:
    """Losses of brain and of thalamus in the second scan of a real pair."""
    first, second = oasis(bench.data, "1003")
    plain, labels = changes(joint(out, "1003", first, second)), SavedScan(out, "1003", "2").image("dseg.nii.gz")
    planted = {kind: changes(joint(out, f"1003{kind}", first, shrunk(out, second, labels, kind))) for kind in LOSSES}
    return {kind: recovered(kind, table, plain) for kind, table in planted.items()}


def head(bench: Bench, out: Path) -> dict:
    """The same in a whole head with fresh noise and motion, and a scanner that magnifies it."""
    images, results = images_in(bench.data / "head/sub-01", "T1w"), {}
    first = rescanned(images, -0.5)
    labels = nb.load(bench.data / "head/derivatives/samseg/sub-01/anat/sub-01_dseg.nii.gz")
    # bidsgate's usual falloff of 12 mm takes part of the skull along.
    for kind, falloff_mm in (("brain", 2), ("brain", 12), ("thalamus", 12)):
        second = rescanned(shrunk(out, images, labels, kind, falloff_mm), 0.5)
        results[f"{kind} {falloff_mm}"] = recovered(kind, changes(joint(out, f"head{kind}{falloff_mm}", first, second)))
    second = rescanned(images, 0.5)["T1w"]
    magnified = {"T1w": nb.Nifti1Image(second.dataobj, np.diag([1.005, 1.005, 1.005, 1]) @ second.affine)}
    return results | {"magnified": changes(joint(out, "headdrift", first, magnified)).at[WHOLE_BRAIN, "change_percent"]}


def protocol(bench: Bench, out: Path) -> dict:
    """The second scan of a real pair in 3 mm slices, and with another contrast curve."""
    first, second = oasis(bench.data, "1003")
    plain, image = changes(joint(out, "1003", first, second)), nb.as_closest_canonical(second["T1w"])
    voxels, grid, results = image.get_fdata(dtype="f4"), Grid(image.shape, image.affine), {}
    for name, (changed, own) in {"slices": in_slices(voxels, grid, 3), "curve": (voxels**1.5, grid)}.items():
        table = changes(joint(out, f"1003{name}", first, {"T1w": nb.Nifti1Image(changed, own.affine)}))
        results[name] = (table["change_percent"] - plain["change_percent"])[WHOLE_BRAIN]
    return results


def change_map(folder: Path, session: int, grid: nb.Nifti1Image, codes: list[int] = CHANGED) -> np.ndarray:
    return np.isin(
        labels_on(SavedScan(folder.parent, folder.name[4:], str(session)).image("desc-change_dseg.nii.gz"), grid), codes
    )


def patches(mask: np.ndarray, other: np.ndarray, grid: nb.Nifti1Image) -> tuple[np.ndarray, np.ndarray]:
    """The mm3 of each connected patch of `mask`, and whether `other` comes near it."""
    numbers, count = ndimage.label(mask, TOUCHING)
    near = (ndimage.distance_transform_edt(~other, nb.affines.voxel_sizes(grid.affine)) <= NEAR_MM) & other.any()
    return np.bincount(numbers.ravel())[1:] * voxel_mm3(grid), np.bincount(numbers[near], minlength=count + 1)[1:] > 0


def detection(truth: np.ndarray, found: np.ndarray, grid: nb.Nifti1Image) -> dict:
    sizes, hit = patches(truth, found, grid)
    bands = [(sizes >= low) & (sizes < high) for low, high in pairwise(SIZES_MM3)]
    false = ~patches(found, truth, grid)[1]
    return {"drawn": [band.sum() for band in bands], "found": [hit[band].sum() for band in bands], "false": false.sum()}


def planted(bench: Bench, out: Path) -> dict:
    """New lesions in a copy with fresh noise and motion, and such a copy without any."""
    images, results = images_in(bench.data / "ljubljana/sub-07", "T1w", "FLAIR"), {}
    first, grid = rescanned(images, -0.5), images["FLAIR"]
    for contrast in FLAIR_CONTRASTS:
        work = plant(bench, contrast)
        truth = rescanned({"": nb.load(next(work.glob("anat/*Truth_mask.nii.gz")))}, 0.5, 0)[""].get_fdata() > 0
        folder = joint(out, f"planted{10 * contrast:.0f}", first, rescanned(images_in(work, *images), 0.5))
        results[str(contrast)] = detection(truth, change_map(folder, 2, grid), grid)
    found = change_map(joint(out, "copies", first, rescanned(images, 0.5)), 2, grid)
    return results | {"copies": detection(np.zeros_like(found), found, grid)}


def clinic(bench: Bench, out: Path) -> dict:
    """Patients' changes against their raters'. One whose session fails its checks has no changes, and finds nothing."""
    results = {}
    for person in sorted(path.name.removeprefix("sub-") for path in bench.data.glob("clinic/sub-*")):
        visits = sorted(bench.data.glob(f"clinic/sub-{person}/ses-*"))
        folder = joint(out, f"clinic{person}", *(images_in(each, "T1w", "FLAIR", "T2w") for each in visits))
        manual = SavedScan(bench.data / "clinic/derivatives/manual", person, "2")
        drawn, clear = (nb.load(manual.path(f"desc-{kind}_mask.nii.gz")) for kind in ("change", "clearchange"))
        compared = (folder / f"{folder.name}_changes.tsv").exists()
        found = change_map(folder, 2, drawn) if compared else np.zeros(drawn.shape, bool)
        results[person] = detection(drawn.get_fdata() > 0.5, found, drawn)
        results[person] |= {"compared": compared, "clear": detection(clear.get_fdata() > 0.5, found, drawn)}
    return results


def catania(bench: Bench, out: Path) -> list[dict]:
    """One patient's three visits against the differences between their manual masks."""
    visits = sorted(bench.data.glob("catania/sub-14/ses-*"))
    folder = joint(out, "catania", *(images_in(each, "T1w", "FLAIR") for each in visits))
    manual = bench.data / "catania/derivatives/manual"
    drawn = [nb.load(SavedScan(manual, "14", str(visit)).path("label-L_mask.nii.gz")) for visit in (1, 2, 3)]
    found = [labels_on(SavedScan(out, "catania", str(n)).image("dseg.nii.gz"), drawn[0]) == LESION for n in (1, 2, 3)]
    lesions, rows = pd.read_table(folder / f"{folder.name}_desc-lesions_changes.tsv"), []
    for step, (earlier, later) in enumerate(pairwise(drawn)):
        before, after = earlier.get_fdata() > 0.5, later.get_fdata() > 0.5
        rows.append(
            {
                "map_dice": dice(before != after, change_map(folder, step + 2, later)),
                "masks_dice": dice(before != after, found[step] != found[step + 1]),
                "new": ((lesions["change"] == "new") & (lesions["to_session"] == f"ses-{step + 2}")).sum(),
                "raters_new": (~patches(after, before, later)[1]).sum(),
            }
        )
    return rows


def measure(bench: Bench) -> dict:
    out = bench.folder(__name__)
    return {
        experiment.__name__: kept(out / f"{experiment.__name__}.json", partial(experiment, bench, out))
        for experiment in (rescan, atrophy, head, protocol, planted, clinic, catania)
    }
