"""Whether lesions pass for ventricle in any patient's FLAIR, and whether very wide ventricles are reached."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import nibabel as nb
import numpy as np

from benchmarks import stress
from benchmarks.reuse import Bench, kept
from benchmarks.scans import segmented
from benchmarks.scoring import dice, labels_on, voxel_mm3
from bids_msseg import runtime, segment
from bids_msseg.atlas.labels import LESION, labels_of
from bids_msseg.settings import DEFAULT_CONTRASTS

DATASETS = ("clinic", "tabriz", "unlabelled", "ljubljana", "ms3seg", "catania")
# As a multiple of white matter's median in the bias-corrected FLAIR.
BRIGHT = 1.3
WIDENED_ML = 160


def flair_scans(data: Path) -> Iterator[tuple[str, dict[str, Path]]]:
    """Each FLAIR with the other contrasts, and alone."""
    for dataset in DATASETS:
        for flair in sorted((data / dataset).glob("sub-*/**/*_FLAIR.nii.gz")):
            scan = flair.name.removesuffix("_FLAIR.nii.gz")
            paths = {
                name: path for name in DEFAULT_CONTRASTS if (path := flair.with_name(f"{scan}_{name}.nii.gz")).exists()
            }
            for images in [paths, {"FLAIR": flair}][: len(paths)]:
                yield f"{dataset} {scan} {'+'.join(images)}", images


def bright_ventricle(data: Path, name: str, images: dict[str, Path]) -> dict:
    result = segment(images)
    labels, flair, ml = (
        np.asarray(result.labels.dataobj),
        result.corrected["FLAIR"].dataobj,
        voxel_mm3(result.labels) / 1000,
    )
    bright = flair > BRIGHT * np.median(flair[np.isin(labels, labels_of("Cerebral-White-Matter"))])
    row = {
        "name": name,
        "status": result.quality.status,
        "reasons": result.quality.reasons,
        "measures": result.quality.measures,
        "marked": list(result.quality.unreliable_structures),
        "bright_ml": ml * np.count_nonzero(bright & np.isin(labels, stress.VENTRICLES)),
        "lesion_ml": ml * np.count_nonzero(labels == LESION),
    }
    dataset, scan, _ = name.split()
    for path in (data / dataset / "derivatives/manual").rglob(f"{scan}_desc-ventricles_mask.nii.gz"):
        drawn, wanted = nb.load(path), labels_of("Lateral-Ventricle", "Inf-Lat-Vent", "choroid-plexus")
        row["dice"] = dice(np.isin(labels_on(result.labels, drawn), wanted), drawn.get_fdata() > 0.5)
    runtime.release_memory()
    return row


def widened(bench: Bench, scan: str) -> dict:
    images = stress.load(bench.data, scan, stress.SCANS[scan][1])
    images, expected = stress.widened(images, segmented(bench, images).labels, WIDENED_ML)
    result = segmented(bench, images)
    found = {"found": stress.volumes_ml(result.labels), "status": result.quality["status"]}
    return {"name": scan, "expected": stress.volumes_ml(expected)} | found


def measure(bench: Bench) -> dict:
    folder = bench.folder(__name__)
    return {
        "wide": [kept(folder / f"{scan}.json", partial(widened, bench, scan)) for scan in ("head", "ljubljana")],
        "rows": [
            kept(folder / f"{name}.json", partial(bright_ventricle, bench.data, name, images))
            for name, images in flair_scans(bench.data)
        ],
    }
