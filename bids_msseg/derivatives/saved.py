"""Reading the derivatives that the participant level saved."""

import json
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from isal import isal_zlib
from nibabel.spatialimages import HeaderDataError
from nibabel.wrapstruct import WrapStructError

from bids_msseg.atlas.parcels import PARCELS
from bids_msseg.dataset.entities import folder_labels, natural_order
from bids_msseg.dataset.sidecars import read_json_object
from bids_msseg.dataset.tables import read_texts
from bids_msseg.derivatives.change_files import ChangeFiles
from bids_msseg.derivatives.formats import read_image, read_transform
from bids_msseg.derivatives.writing import FORMAT_VERSION, MISSING, check_format_version
from bids_msseg.errors import InputError

INTRACRANIAL = "Intracranial"
_DAMAGE: tuple[Any, ...] = (
    *(OSError, ValueError, KeyError, TypeError, EOFError),
    *(zipfile.BadZipFile, zlib.error, isal_zlib.error, HeaderDataError, WrapStructError),
)


@dataclass(frozen=True)
class SavedScan:
    """One session of one participant in a derivatives folder. Labels carry no `sub-` or `ses-`."""

    root: Path
    participant: str
    session: str | None

    @property
    def name(self) -> str:
        return f"sub-{self.participant}" + (f"_ses-{self.session}" if self.session else "")

    @property
    def folder(self) -> Path:
        return self.root.joinpath(f"sub-{self.participant}", f"ses-{self.session}" if self.session else "", "anat")

    def path(self, suffix: str) -> Path:
        return self.folder / f"{self.name}_{suffix}"

    def has(self, suffix: str) -> bool:
        return self.path(suffix).is_file()

    def quality(self) -> dict[str, Any]:
        """The verdict. A scan that has none was not processed to the end, and its status is `missing`."""
        if not self.has("qc.json"):
            return {"Status": "missing", "Reasons": ["There is no result. Run the participant level on this scan."]}
        with _reading(self.path("qc.json")) as path:
            quality = json.loads(path.read_bytes())
            check_format_version(quality.get("FormatVersion", FORMAT_VERSION), path)
            if quality["Status"] not in ("pass", "warn", "fail"):
                raise ValueError(f"unknown status {quality['Status']!r}")
            status, reasons = quality["Status"], quality["Reasons"]
        if self.has("failure.json"):
            with _reading(self.path("failure.json")) as path:
                cause = " ".join(json.loads(path.read_bytes())["Reasons"])
            status = "fail" if status == "fail" else "warn"
            reasons = [f"This is an earlier result, kept because the latest run failed: {cause}", *reasons]
        return quality | {"Status": status, "Reasons": reasons}

    def provenance(self) -> dict[str, Any]:
        """The sidecar of the segmentation: inputs, settings and versions."""
        with _reading(self.path("dseg.json")) as path:
            provenance = json.loads(path.read_bytes())
            check_format_version(provenance["FormatVersion"], path)
            return provenance

    def volumes(self, column: str = "volume_mm3") -> dict[str, float]:
        """A column of the volumes table, by structure name."""
        volumes = read_volumes(path := self.path("volumes.tsv"), column)
        if INTRACRANIAL not in volumes:
            raise _damaged(path, "its last row is missing")
        return volumes

    def parcel_volumes(self) -> dict[str, float]:
        """Empty where there are no parcels."""
        return read_volumes(self.path(name)) if self.has(name := f"seg-{PARCELS}_volumes.tsv") else {}

    def lesions(self) -> list[dict[str, Any]]:
        numeric = ("volume_mm3", "x_mm", "y_mm", "z_mm", "mean_probability")
        with _reading(self.path("lesions.tsv")) as path:
            return [row | {name: _number(row[name]) for name in numeric} for row in _rows(path, "region")]

    def fit(self, *names: str) -> dict[str, np.ndarray]:
        """The named arrays of the fitted model."""
        with _reading(self.path("fit.npz")) as path, path.open("rb") as file, np.load(file) as stored:
            check_format_version(int(stored["format_version"]), path)
            return {name: stored[name] for name in names}

    def fit_group(self, prefix: str) -> dict[str, np.ndarray]:
        """Those arrays of the fitted model whose names start so, which may be none."""
        if not self.has("fit.npz"):
            return {}
        with _reading(self.path("fit.npz")) as path, zipfile.ZipFile(path) as archive:
            return self.fit(*(name.removesuffix(".npy") for name in archive.namelist() if name.startswith(prefix)))

    def transform(self, moving: str) -> np.ndarray:
        """The matrix from points of the reference image to those of the atlas or another contrast, in RAS+ mm."""
        with _reading(self.path(f"from-{moving}_to-{self.provenance()['Reference']}_mode-image_xfm.txt")) as path:
            return read_transform(path)

    def motion_to(self, other: "SavedScan") -> np.ndarray:
        """The matrix from this scan's points to those of a session that was fitted together with it."""
        return np.linalg.solve(other.transform("atlas"), self.transform("atlas"))

    def image(self, suffix: str) -> nib.Nifti1Image:
        """A saved image with its voxels in memory, in their stored type."""
        with _reading(self.path(suffix)) as path:
            image = read_image(path)
            return nib.Nifti1Image(np.asanyarray(image.dataobj), image.affine, image.header)


def read_volumes(path: Path, column: str = "volume_mm3") -> dict[str, float]:
    with _reading(path):
        return {row["name"]: _number(row[column]) for row in _rows(path, "name")}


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
    columns = read_json_object(path.with_suffix(".json"))

    def value(name: str, text: str) -> Any:
        return None if text == MISSING else _number(text) if "Units" in columns[name] else text

    try:
        return [{name: value(name, text) for name, text in row.items() if name} for row in _rows(path, "to_session")]
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} cannot be read ({error}). Delete it, and run --longitudinal again.") from error


def _rows(path: Path, id_column: str) -> list[dict[str, Any]]:
    """Also after a spreadsheet has saved the table again."""
    try:
        return read_texts(path, id_column)
    except InputError as error:
        raise ValueError(error) from error


def _number(text: str) -> float:
    return float(text.replace(MISSING, "nan").replace(",", "."))


@contextmanager
def _reading(path: Path) -> Iterator[Path]:
    try:
        yield path
    except InputError:
        raise
    except _DAMAGE as error:
        raise _damaged(path, f"{type(error).__name__}: {error}") from error


def _damaged(path: Path, cause: str) -> InputError:
    return InputError(f"{path} cannot be read ({cause}). Run the participant level on this scan with --overwrite.")
