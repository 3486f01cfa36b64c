"""Made-up derivatives with known answers: tables for whole cohorts, and a phantom with images."""

import csv
import json
from dataclasses import asdict

import nibabel as nib
import numpy as np
import pandas as pd

from bids_msseg.atlas.labels import label_table
from bids_msseg.atlas.parcels import cortical_regions
from bids_msseg.derivatives.change_files import ChangeFiles
from bids_msseg.derivatives.formats import write_arrays, write_image, write_transform
from bids_msseg.derivatives.saved import SavedScan, corrected_suffix
from bids_msseg.lesions.description import LESION_COLUMNS, describe_lesions
from bids_msseg.settings import Settings

TYPICAL_MM3 = {"Cerebral-White-Matter": 220e3, "Cerebral-Cortex": 250e3, "CSF": 350e3, "Thalamus": 7500}
PHANTOM_AFFINE = nib.affines.from_matvec(np.diag([2.0, 2.0, 4.0]), [-47, -55, -38])
# The larger lesion lies in the right hemisphere, high up.
RIGHT_LESION, LEFT_LESION = np.s_[32:36, 30:34, 13:15], np.s_[18:20, 22:24, 9:10]


def write_rows(path, rows, columns=None):
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, list(columns or rows[0]), delimiter="\t", lineterminator="\n")
        writer.writeheader()
        writer.writerows({name: "n/a" if value is None else value for name, value in row.items()} for row in rows)


def read_result(output, name):
    return pd.read_csv(output / "group" / f"{name}.tsv", sep="\t")


def write_failure(scan, reason):
    scan.folder.mkdir(parents=True, exist_ok=True)
    scan.path("qc.json").write_text(json.dumps({"Status": "fail", "Reasons": [reason]}))


def write_tables(
    scan, volumes, lesions, *, status="pass", reasons=(), contrasts=("T1w", "FLAIR"), skull=True, **settings
):
    """A scan's tables and sidecars. `volumes` is by label number; `lesions` is None where they were not modelled."""
    table = label_table()
    volumes = {number: mm3 for number, mm3 in volumes.items() if number != 99 or lesions is not None}
    rows = [{"name": table[number].name, "volume_mm3": mm3} for number, mm3 in volumes.items()]
    icv = sum(mm3 for number, mm3 in volumes.items() if table[number].intracranial)
    write_rows(scan.path("volumes.tsv"), [*rows, {"name": "Intracranial", "volume_mm3": icv}])
    if lesions is not None:
        write_rows(scan.path("lesions.tsv"), lesions, LESION_COLUMNS)
    quality = {"Status": status, "Reasons": reasons, "Measures": {"fit": 0.5}, "IntracranialVolumeReliable": skull}
    scan.path("qc.json").write_text(json.dumps(quality))
    image = {"Reason": "the only one", "Shape": [48, 56, 20], "VoxelSize": [2, 2, 4], "Scanner": {}}
    defaults = {"lesions": lesions is not None, "lesion_threshold": 0.3, "lesion_masks": False}
    provenance = {
        "FormatVersion": 1,
        "Reference": contrasts[0],
        "Contrasts": contrasts,
        "Inputs": {name: {"Path": f"{scan.name}_{name}.nii.gz", **image} for name in contrasts},
        "Settings": asdict(Settings()) | defaults | settings,
        "Versions": {"bids-msseg": "0.1.0"},
        "Atlas": "made-up",
    }
    scan.path("dseg.json").write_text(json.dumps(provenance))


def write_person(scan, rng, age=40.0, thalamus=1.0, lesion_ml=0.0, **options):
    """Volumes that scatter by 3%, follow head size, and shrink by 4% of their size at 40 per decade."""
    size = rng.normal(1, 0.06) * (1 - 0.004 * (age - 40))
    volumes = {
        number: TYPICAL_MM3.get(label.structure, 4000) * size * rng.normal(1, 0.03)
        for number, label in label_table().items()
    }
    volumes |= {10: thalamus * volumes[10], 49: thalamus * volumes[49], 99: 700 * lesion_ml}
    lesion = dict.fromkeys(LESION_COLUMNS, 0) | {"volume_mm3": 1000 * lesion_ml, "region": "periventricular"}
    write_tables(scan, volumes, [lesion] if lesion_ml else [], **options)


def write_parcels(scan, rng, precentral=1.0):
    sizes = {name: rng.normal(7000, 200) * (precentral if "precentral" in name else 1) for name in cortical_regions()}
    write_rows(scan.path("seg-DK_volumes.tsv"), [{"name": name, "volume_mm3": mm3} for name, mm3 in sizes.items()])


def write_cohort(folder, sizes, seed=0, **options):
    """A dataset with no images and its derivatives. All groups but the first have lesions and 10% less thalamus."""
    rng, rows = np.random.default_rng(seed), []
    for position, (group, size) in enumerate(sizes.items()):
        for _ in range(size):
            label, age = f"{len(rows) + 1:02}", round(rng.uniform(20, 60), 1)
            rows.append({"participant_id": f"sub-{label}", "age": age, "sex": "MF"[len(rows) % 2], "group": group})
            illness = {"thalamus": 0.9, "lesion_ml": round(rng.uniform(1, 30), 1)} if position else {}
            write_person(SavedScan(folder / "out", label, None), rng, age, **illness, **options)
    write_rows(folder / "bids" / "participants.tsv", rows)
    return folder / "bids", folder / "out", rows


def write_trial(folder, rates, size, seed=0):
    """Three visits each, with new lesions at each arm's yearly rate. Returns the folders, and the intervals."""
    rng, people, intervals = np.random.default_rng(seed), [], []
    for number, (group, rate) in enumerate(arm for arm in rates.items() for _ in range(size)):
        name, days = f"sub-{number}", np.cumsum([0, *rng.integers(100, 500, 2)])
        people.append({"participant_id": name, "group": group, "site": "AB"[number % 2]})
        visits = [{"session_id": f"ses-{label}", "days_from_baseline": day} for label, day in enumerate(days, 1)]
        write_rows(folder / f"bids/{name}/{name}_sessions.tsv", visits)
        own, changes, enhancing = rate * rng.gamma(2, 0.5), [], [1]
        for later, years in enumerate(np.diff(days) / 365.25, 2):
            pair = {"from_session": f"ses-{later - 1}", "to_session": f"ses-{later}"}
            new, enlarging = rng.poisson([own * years, own * years / 4])
            changes += [
                pair | {"change": kind} for kind in ["stable", "gone", *["new"] * new, *["enlarging"] * enlarging]
            ]
            enhancing.append(min(new, 1))
            counts = {"interval_years": years, "new_count": new, "enlarging_count": enlarging}
            intervals.append({"participant_id": name, **pair, **counts, "enhancing_count": enhancing[-1]} | people[-1])
        for label, count in enumerate(enhancing, 1):
            write_person(scan := SavedScan(folder / "out", str(number), str(label)), rng, lesion_ml=2)
            write_rows(scan.path("lesions.tsv"), [scan.lesions()[0] | {"enhancing": str(bool(count)).lower()}])
        files = ChangeFiles(folder / "out", str(number))
        write_rows(files.lesions, changes)
        brain = {"structure": "Whole-Brain", "from_volume_mm3": 1e6, "to_volume_mm3": rng.normal(1e6, 3e3)}
        write_rows(files.volumes, [row | brain for row in changes if row["change"] == "stable"])
        sessions = [{"Session": visit["session_id"], "Years": None} for visit in visits]
        files.sidecar.write_text(json.dumps({"Sessions": sessions, "TimeFrom": None, "Outputs": []}))
    write_rows(folder / "bids/participants.tsv", people)
    return folder / "bids", folder / "out", pd.DataFrame(intervals)


def phantom_labels():
    x, y, z = nib.affines.apply_affine(PHANTOM_AFFINE, np.indices((48, 56, 20)).T).T
    radius = np.sqrt((x / 42) ** 2 + (y / 50) ** 2 + (z / 34) ** 2)
    nested = [radius < 0.2, radius < 0.35, radius < 0.8, radius < 0.95, radius < 1.05]
    left, right = np.select(nested, [4, 10, 2, 3, 165]), np.select(nested, [43, 49, 41, 42, 165])
    labels = np.where(x < 0, left, right).astype(np.uint16)
    labels[RIGHT_LESION] = labels[LEFT_LESION] = 99
    return labels


def crowded_labels():
    """The phantom with scores of small lesions, and a square band whose centre lies in another lesion."""
    labels = phantom_labels()
    labels[labels == 99] = 41
    for x, y, z in np.ndindex(6, 7, 2):
        labels[10 + 5 * x + z, 10 + 5 * y + x % 3, 4 + 3 * z + (x + y) % 2] = 99
    labels[17:32, 21:36, 13] = 99
    labels[19:30, 23:34, 13] = 41
    labels[24, 28, 13] = 99
    return labels


def write_phantom(scan, orientation="RAS", lesions=True, labels=None, **options):
    """A scan with images, stored with its axes in any order. The atlas and every contrast share its world space."""
    axes = nib.orientations.ornt_transform(*map(nib.orientations.axcodes2ornt, ("RAS", orientation)))

    def stored(voxels):
        return nib.Nifti1Image(voxels, PHANTOM_AFFINE).as_reoriented(axes)

    labels = phantom_labels() if labels is None else labels.copy()
    labels[labels == 99] = 99 if lesions else 77
    probability = np.where(labels == 99, 0.8, 0).astype(np.float32)
    volumes = {number: 16.0 * int((labels == number).sum()) for number in label_table()}
    rows = describe_lesions(labels, probability, PHANTOM_AFFINE) if lesions else None
    write_tables(scan, volumes, rows, **options)
    write_image(scan.path("dseg.nii.gz"), stored(labels))
    write_image(scan.path("label-L_probseg.nii.gz"), stored(probability))
    brightness = np.select([labels == 99, np.isin(labels, (2, 41)), labels > 0], [200, 100, 60]).astype(np.float32)
    for contrast in ("T1w", "FLAIR"):
        write_image(scan.path(corrected_suffix(contrast, "T1w")), stored(brightness))
    for moving in ("atlas", "FLAIR"):
        write_transform(scan.path(f"from-{moving}_to-T1w_mode-image_xfm.txt"), np.eye(4))
    bias = np.zeros((2, 5, 6, 5), np.float32)
    bias[:, 1, 0, 0] = 0.3
    fit = {
        "contrasts": np.array(["T1w", "FLAIR"]),
        "class_names": np.array(["white", "gray"]),
        "gaussian_class": np.array([0, 1]),
        "gaussian_mm3": np.array([1e5, 1e5]),
        "means": np.log([[100, 100], [60, 60]]),
        "covariances": np.stack([0.01 * np.eye(2)] * 2),
        "bias_coefficients": bias,
        "gaussian_weights": np.ones(2),
        "node_positions": np.zeros((4, 3)),
        "atlas_to_world": np.eye(4),
        "candidate_voxels": np.flatnonzero(labels == 99),
        "candidate_labels": np.full((labels == 99).sum(), 41),
        "candidate_probability": probability[labels == 99],
        "candidate_atlas_mm": nib.affines.apply_affine(PHANTOM_AFFINE, np.argwhere(labels == 99)),
    }
    write_arrays(scan.path("fit.npz"), fit)
