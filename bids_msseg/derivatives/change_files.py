"""The files that hold a participant's changes between sessions."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bids_msseg.dataset.sidecars import read_json_object
from bids_msseg.derivatives.writing import FORMAT_VERSION, check_format_version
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
