"""The public scans, and their segmentations with the shipped weights, which several groups of figures share."""

import hashlib
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import NamedTuple

import nibabel as nb
import numpy as np

from benchmarks.reuse import Bench, kept
from bids_msseg import InputError, Settings, runtime, segment
from bids_msseg.settings import DEFAULT_CONTRASTS

HOSPITALS = {"Ljubljana": ("ljubljana",), "Catania": ("catania",), "Tabriz": ("tabriz", "ms3seg")}

Images = dict[str, nb.Nifti1Image]


class Patient(NamedTuple):
    """One scan with its raters' lesions. `person` is like `catania 14`."""

    hospital: str
    person: str
    name: str
    images: dict[str, Path]
    mask: Path | None

    def only(self, *contrasts: str) -> "Patient":
        return self._replace(images={name: self.images[name] for name in contrasts})


class Result(NamedTuple):
    """`labels` is None if the images were refused. `volumes` are sums of posteriors, by label."""

    labels: nb.Nifti1Image | None
    volumes: dict[int, float]
    quality: dict


def patients(data: Path) -> list[Patient]:
    found = []
    for hospital, datasets in HOSPITALS.items():
        for dataset in datasets:
            for mask in sorted((manual := data / dataset / "derivatives/manual").rglob("*_label-L_mask.nii.gz")):
                scan, anat = mask.name.removesuffix("_label-L_mask.nii.gz"), mask.parent.relative_to(manual)
                paths = {name: data / dataset / anat / f"{scan}_{name}.nii.gz" for name in DEFAULT_CONTRASTS}
                images = {name: path for name, path in paths.items() if path.exists()}
                person = f"{dataset} {anat.parts[0].removeprefix('sub-')}"
                found.append(Patient(hospital, person, f"{dataset}_{scan}", images, mask))
    return found


def unlabelled(data: Path) -> list[Patient]:
    """Two patients with few lesions or none, and no mask."""
    found = []
    for anat in sorted((data / "unlabelled").glob("sub-*/anat")):
        paths = {name: anat / f"{anat.parent.name}_{name}.nii.gz" for name in DEFAULT_CONTRASTS}
        images, label = {name: path for name, path in paths.items() if path.exists()}, anat.parent.name[4:]
        found.append(Patient("Ljubljana", f"unlabelled {label}", f"unlabelled_sub-{label}", images, None))
    return found


def with_power(images: Images, power: float) -> Images:
    """The FLAIR's intensities are raised to this power."""
    flair = images["FLAIR"]
    return images | (
        {} if power == 1 else {"FLAIR": nb.Nifti1Image(flair.get_fdata(dtype="f4").clip(0) ** power, flair.affine)}
    )


def load(paths: Mapping[str, Path]) -> Images:
    return {name: nb.load(path) for name, path in paths.items()}


def segmented(bench: Bench, images: Images, settings: Settings | None = None) -> Result:
    digest = hashlib.sha256(repr(settings or Settings()).encode())
    for name, image in images.items():
        digest.update(name.encode() + image.affine.tobytes() + np.asarray(image.dataobj).tobytes())
    labels = bench.folder(__name__) / f"{digest.hexdigest()[:16]}.nii.gz"

    def run() -> dict:
        try:
            result = segment(images, settings)
        except InputError as error:
            return {"volumes": {}, "quality": {"status": "fail", "reasons": [str(error)], "measures": {}}}
        result.labels.to_filename(labels)
        runtime.release_memory()
        return {"volumes": result.volumes, "quality": asdict(result.quality)}

    record = kept(labels.with_suffix(".json"), run)
    volumes = {int(label): mm3 for label, mm3 in record["volumes"].items()}
    return Result(nb.load(labels) if volumes else None, volumes, record["quality"])
