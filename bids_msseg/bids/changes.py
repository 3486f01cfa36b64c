"""The files that hold a participant's changes between sessions."""

import csv
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bids_msseg.bids.sidecars import read_json_object
from bids_msseg.bids.writing import FORMAT_VERSION, MISSING, check_format_version
from bids_msseg.errors import InputError

MAP = "desc-change_dseg"


@dataclass(frozen=True)
class ChangeFiles:
    """The sidecar of `volumes` is written last and removed first, so the files count only while it has `Outputs`."""

    root: Path
    participant: str

    @property
    def folder(self) -> Path:
        return self.root / f"sub-{self.participant}"

    @property
    def volumes(self) -> Path:
        return self.folder / f"sub-{self.participant}_changes.tsv"

    @property
    def lesions(self) -> Path:
        return self.folder / f"sub-{self.participant}_desc-lesions_changes.tsv"

    @property
    def sidecar(self) -> Path:
        return self.volumes.with_suffix(".json")

    def existing(self) -> list[Path]:
        maps = [path for end in ("nii.gz", "json", "tsv") for path in self.folder.glob(f"ses-*/anat/sub-*_{MAP}.{end}")]
        paths = [self.sidecar, self.volumes, self.lesions.with_suffix(".json"), self.lesions, *sorted(maps)]
        return [path for path in paths if path.exists()]

    def remove(self) -> None:
        for path in self.existing():
            path.unlink(missing_ok=True)

    def record(self) -> dict[str, Any] | None:
        """The sidecar, if the changes were written to the end and still have their tables."""
        try:
            record = read_json_object(self.sidecar)
        except InputError:
            return None
        check_format_version(record.get("FormatVersion", FORMAT_VERSION), self.sidecar)
        return record if "Outputs" in record and self.volumes.exists() else None


def read_change_table(path: Path) -> list[dict[str, Any]]:
    """The rows of either table, with the columns that have units as numbers."""
    columns = read_json_object(path.with_suffix(".json"))

    def value(name: str, text: str) -> Any:
        return None if text == MISSING else float(text) if "Units" in columns[name] else text

    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            return [
                {name: value(name, text) for name, text in row.items()} for row in csv.DictReader(file, delimiter="\t")
            ]
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} cannot be read ({error}). Delete it, and run --longitudinal again.") from error
