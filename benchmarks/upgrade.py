"""How much each patient's numbers move from the last release to this one. RELEASE_PYTHON is that release's Python."""

import os
import subprocess
from pathlib import Path

import nibabel as nb
import numpy as np
from scipy import ndimage

from benchmarks.reuse import Bench
from benchmarks.scans import Patient, load, patients, segmented
from benchmarks.scoring import label_volumes
from bids_msseg import __version__
from bids_msseg.atlas.labels import LESION, label_table, labels_of
from bids_msseg.derivatives.saved import SavedScan

STRUCTURES = ("Cerebral-Cortex", "Cerebral-White-Matter", "Thalamus", "Lateral-Ventricle")


def numbers(labels: nb.Nifti1Image, volumes: dict[int, float]) -> dict[str, float]:
    return {
        "Whole-Brain": sum(mm3 for label, mm3 in volumes.items() if label_table()[label].parenchyma),
        **{name: sum(volumes[label] for label in labels_of(name)) for name in STRUCTURES},
        "Lesion-Load": label_volumes(labels)[LESION],
        "Lesion-Count": ndimage.label(np.asarray(labels.dataobj) == LESION, np.ones((3, 3, 3)))[1],
    }


def release_tools() -> Path:
    """The last release's `bids-msseg-tools`."""
    if not (python := os.environ.get("RELEASE_PYTHON")):
        raise SystemExit("The group `upgrade` needs RELEASE_PYTHON. `make figures` sets it.")
    version = subprocess.check_output([Path(python).with_name("bids-msseg"), "--version"], text=True).split()[-1]
    if version == __version__:
        raise SystemExit(f"{python} runs today's version, {version}. Name an earlier release, and unset PYTHONPATH.")
    return Path(python).with_name("bids-msseg-tools")


def by_release(bench: Bench, patient: Patient, tools: Path) -> dict[str, float]:
    # Its results do not depend on today's code.
    out = bench.out / "release" / patient.name
    images = [word for name, path in patient.images.items() for word in (f"--{name.lower()}", path)]
    subprocess.run([tools, "segment", out, *images], check=True)
    scan, label_of = SavedScan(out, "01", None), {label.name: number for number, label in label_table().items()}
    return numbers(
        scan.image("dseg.nii.gz"), {label_of[name]: mm3 for name, mm3 in scan.volumes().items() if name in label_of}
    )


def measure(bench: Bench) -> list[dict]:
    rows, tools = [], release_tools()
    for patient in {patient.person: patient for patient in reversed(patients(bench.data))}.values():
        ours = segmented(bench, images := load(patient.images))
        thickness = max(images["FLAIR"].header.get_zooms())
        before, now = by_release(bench, patient, tools), numbers(ours.labels, ours.volumes)
        rows.append({"thickness_mm": thickness, "before": before, "now": now})
    return rows
