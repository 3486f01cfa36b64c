"""Reading the derivatives that the participant level saved."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from bids_msseg.atlas.parcels import PARCELS
from bids_msseg.dataset.entities import folder_labels, natural_order
from bids_msseg.dataset.sidecars import read_json_object
from bids_msseg.derivatives import integrity
from bids_msseg.derivatives.change_files import ChangeFiles
from bids_msseg.derivatives.formats import read_image, read_transform
from bids_msseg.derivatives.integrity import INTRACRANIAL, number, text_columns, text_rows
from bids_msseg.derivatives.writing import FORMAT_VERSION, MISSING, check_format_version
from bids_msseg.errors import InputError
from bids_msseg.saved_fit import SavedFit

POSSIBLE_LESIONS = "desc-possible_lesions.tsv"
POST_CONTRAST_IMAGE, ENHANCEMENT = "desc-postcontrast_T1w.nii.gz", "desc-enhancement_T1w.nii.gz"
# Keys of `dseg.json`: the post-contrast T1w, why it could not be used, and that an input of the fit had an agent.
POST_CONTRAST, PROBLEM, AFTER_AGENT = "PostContrast", "Problem", "AfterContrastAgent"
REPAIR = "Run the participant level on this scan again, which repairs it."
# The verdicts of scans that have no numbers to use.
UNUSABLE = ("fail", "missing", "damaged")
# The keys of `dseg.json` that every release has written, and that its readers rely on.
_RECORDED = {"Reference", "Contrasts", "Inputs", "Settings", "Versions", "Atlas"}
_FLAGS = {"true": True, "false": False}


class DamagedFile(InputError):
    """A saved file cannot be read. `sentence` says so without the remedy."""

    def __init__(self, path: Path, error: Exception) -> None:
        self.sentence = integrity.describe_damage(path, error)
        super().__init__(f"In {path.parent}, {self.sentence} {REPAIR}")


@dataclass(frozen=True)
class SavedScan:
    """One session of one participant in a derivatives folder. Labels carry no `sub-` or `ses-`."""

    root: Path
    participant: str
    session: str | None

    @property
    def name(self) -> str:
        return f"sub-{self.participant}" + (f"_ses-{self.session}" if self.session else "")

    @cached_property
    def folder(self) -> Path:
        return self.root.joinpath(f"sub-{self.participant}", f"ses-{self.session}" if self.session else "", "anat")

    def path(self, suffix: str) -> Path:
        return self.folder / f"{self.name}_{suffix}"

    def has(self, suffix: str) -> bool:
        # This is asked a million times of a large study, and a Path is slow to make.
        return os.path.isfile(f"{self.folder}/{self.name}_{suffix}")  # noqa: PTH113

    def quality(self) -> dict[str, Any]:
        """The verdict. Its status is `missing` if the scan was not processed to the end, or `damaged` if a file is."""
        if not self.has("qc.json"):
            return {"Status": "missing", "Reasons": ["There is no result. Run the participant level on this scan."]}
        try:
            quality = self._verdict()
            damage = self._damage() if self.has("dseg.json") or quality["Status"] != "fail" else []
        except DamagedFile as error:
            damage = [error.sentence]
        return {"Status": "damaged", "Reasons": [*damage, REPAIR]} if damage else quality

    def _verdict(self) -> dict[str, Any]:
        quality = _read_versioned(self.path("qc.json"))
        with reading(self.path("qc.json")):
            status, reasons = quality["Status"], list(quality["Reasons"])
            if status not in ("pass", "warn", "fail"):
                raise ValueError(f"unknown status {status!r}")
        if self.has("failure.json"):
            with reading(self.path("failure.json")) as path:
                cause = " ".join(read_json_object(path)["Reasons"])
            status = "fail" if status == "fail" else "warn"
            reasons = [f"This is an earlier result, kept because the latest run failed: {cause}", *reasons]
        return quality | {"Status": status, "Reasons": reasons}

    def _damage(self) -> list[str]:
        """Images may be deleted to save space, but the tables are the result."""
        record = self.provenance()
        tables = [self.path("volumes.tsv"), *([self.path("lesions.tsv")] if record["Settings"].get("lesions") else [])]
        missing = [f"{path.name} is missing." for path in tables if not path.exists()]
        with reading(self.path("dseg.json")) as path:
            written = path.stat().st_mtime
        return [*missing, *integrity.damaged_files(self.folder, record, integrity.scan_has_all_rows, written=written)]

    def provenance(self) -> dict[str, Any]:
        """The sidecar of the segmentation: inputs, settings and versions."""
        return read_record(self.path("dseg.json"))

    def volumes(self, column: str = "volume_mm3") -> dict[str, float]:
        """A column of the volumes table, by structure name."""
        volumes = read_volumes(path := self.path("volumes.tsv"), column)
        if INTRACRANIAL not in volumes:
            raise DamagedFile(path, ValueError("its last row is missing"))
        return volumes

    def parcel_volumes(self) -> dict[str, float]:
        """Empty where there are no parcels."""
        return read_volumes(self.path(name)) if self.has(name := f"seg-{PARCELS}_volumes.tsv") else {}

    def unreliable_parcels(self) -> list[str]:
        if not self.has(name := f"seg-{PARCELS}_volumes.tsv"):
            return []
        with reading(self.path(name)) as path:
            table = text_columns(path)
            return [name for name, own in zip(table["name"], table.get("reliable", ()), strict=False) if own == "false"]

    def lesions(self, table: str = "lesions.tsv") -> list[dict[str, Any]]:
        """The columns that releases before 0.3.0 lack are NaN there, or None if they are true or false."""
        numeric = ("volume_mm3", "x_mm", "y_mm", "z_mm", "mean_probability")
        later = ("longest_axis_mm", "lesion_probability", "t1_ratio", "enhancement", "black_hole_mm3")
        with reading(self.path(table)) as path:
            return [
                row
                | {name: number(row[name]) for name in numeric}
                | {name: number(row.get(name, MISSING)) for name in later}
                | {name: _FLAGS.get(row.get(name, MISSING).lower()) for name in ("black_hole", "enhancing")}
                for row in text_rows(path)
            ]

    def possible_lesions(self) -> list[dict[str, Any]]:
        return self.lesions(POSSIBLE_LESIONS) if self.has(POSSIBLE_LESIONS) else []

    def fit(self) -> SavedFit:
        return read_fit(self.path("fit.npz"))

    def transform(self, moving: str) -> np.ndarray:
        """The matrix from points of the reference image to those of the atlas or another contrast, in RAS+ mm."""
        with reading(self.path(f"from-{moving}_to-{self.provenance()['Reference']}_mode-image_xfm.txt")) as path:
            return read_transform(path)

    def motion_to(self, other: "SavedScan") -> np.ndarray:
        """The matrix from this scan's points to those of a session that was fitted together with it."""
        return np.linalg.solve(other.transform("atlas"), self.transform("atlas"))

    def image(self, suffix: str) -> nib.Nifti1Image:
        """A saved image with its voxels in memory, in their stored type."""
        with reading(self.path(suffix)) as path:
            image = read_image(path)
            return nib.Nifti1Image(np.asanyarray(image.dataobj), image.affine, image.header)


def read_record(path: Path) -> dict[str, Any]:
    """A scan's `dseg.json`."""
    if lacking := _RECORDED - set(record := _read_versioned(path)):
        raise DamagedFile(path, KeyError(min(lacking)))
    return record


def has_native_t1(record: Mapping[str, Any]) -> bool:
    """Releases before 0.3.0 did not record whether it had a contrast agent, nor measure anything on it."""
    return record["Inputs"].get("T1w", {}).get(AFTER_AGENT) is False


def has_enhancement(record: Mapping[str, Any]) -> bool:
    return POST_CONTRAST in record and PROBLEM not in record[POST_CONTRAST]


def read_fit(path: Path) -> SavedFit:
    with reading(path), path.open("rb") as file, np.load(file) as stored:
        arrays = dict(stored)
        version = int(arrays["format_version"])
    check_format_version(version, path)
    with reading(path):
        return SavedFit.from_arrays(arrays)


def read_volumes(path: Path, column: str = "volume_mm3") -> dict[str, float]:
    with reading(path):
        table = text_columns(path)
        return dict(zip(table["name"], map(number, table[column]), strict=True))


def corrected_suffix(contrast: str, reference: str) -> str:
    """How the name of a bias-corrected image ends."""
    return ("" if contrast == reference else f"space-{reference}_") + f"desc-preproc_{contrast}.nii.gz"


def find_scans(root: Path, participant: str | None = None) -> list[SavedScan]:
    """Every scan that has an `anat` folder under `root`, or those of one participant, in natural order."""
    if not root.is_dir():
        raise InputError(f"{root} is not a folder. Check the path.")
    scans = []
    for label in sorted([participant] if participant else folder_labels(root, "sub-"), key=natural_order):
        folder = root / f"sub-{label}"
        sessions = sorted(folder_labels(folder, "ses-"), key=natural_order) if folder.is_dir() else []
        scans += [SavedScan(root, label, session) for session in [None, *sessions]]
    return [scan for scan in scans if scan.folder.is_dir()]


def saved_sessions(files: ChangeFiles, record: dict[str, Any]) -> dict[SavedScan, float | None]:
    """The sessions that a record of changes lists, in order, each with its time in years."""
    years = {entry["Session"].removeprefix("ses-"): entry["Years"] for entry in record["Sessions"]}
    return {SavedScan(files.root, files.participant, label): time for label, time in years.items()}


def read_change_table(path: Path) -> list[dict[str, Any]]:
    """The rows of either table, with the columns that have units as numbers."""
    with reading(path):
        columns = read_json_object(path.with_suffix(".json"))

        def value(name: str, text: str) -> Any:
            return None if text == MISSING else number(text) if "Units" in columns[name] else text

        return [{name: value(name, text) for name, text in row.items() if name} for row in text_rows(path)]


def _read_versioned(path: Path) -> dict[str, Any]:
    """A later format is no damage, and no rerun must overwrite it."""
    with reading(path):
        content = read_json_object(path)
        version = int(content.get("FormatVersion", FORMAT_VERSION))
    check_format_version(version, path)
    return content


@contextmanager
def reading(path: Path) -> Iterator[Path]:
    """Whatever goes wrong within the block is damage to this file."""
    try:
        yield path
    except DamagedFile:
        raise
    except integrity.DAMAGE as error:
        raise DamagedFile(path, error) from error
