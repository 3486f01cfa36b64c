"""The files that hold a participant's changes between sessions."""

import hashlib
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

from bids_msseg.atlas.labels import LESION, label_table
from bids_msseg.atlas.parcels import PARCELS
from bids_msseg.dataset.sidecars import read_json_object
from bids_msseg.derivatives import integrity
from bids_msseg.derivatives.integrity import TextRows
from bids_msseg.derivatives.writing import FORMAT_VERSION, check_format_version, table_text
from bids_msseg.errors import InputError

MAP = "desc-change_dseg"
# In the sidecar: for each later session of a pair, a digest of the corrections that its changes reflect.
CORRECTIONS = "Corrections"
REMEASURE = "Run the participant level with --longitudinal again, which repairs it."


class SavedTable(NamedTuple):
    path: Path
    columns: list[str]
    rows: list[dict[str, Any]]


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
    def possible(self) -> Path:
        return self.folder / f"sub-{self.participant}_desc-possible_changes.tsv"

    @property
    def sidecar(self) -> Path:
        return self.volumes.with_suffix(".json")

    def existing(self) -> list[Path]:
        maps = [path for end in ("nii.gz", "json", "tsv") for path in self.folder.glob(f"ses-*/anat/sub-*_{MAP}.{end}")]
        tables = [each for path in (self.lesions, self.possible) for each in (path.with_suffix(".json"), path)]
        return [path for path in (self.sidecar, self.volumes, *tables, *sorted(maps)) if path.exists()]

    def remove(self, but: Sequence[str] = ()) -> None:
        """If some sessions are spared, then so are their maps and the tables."""
        for path in self.existing():
            if not but or (path.parent != self.folder and path.parents[1].name not in but):
                path.unlink(missing_ok=True)

    def reported_sessions(self) -> list[str]:
        """The labels of those that the changes are of, in order."""
        return [entry["Session"].removeprefix("ses-") for entry in (self.record() or {}).get("Sessions", ())]

    def table(self, path: Path, sessions: Sequence[str]) -> SavedTable:
        """With the rows that lead up to these sessions. Without any, it has no columns either."""
        columns, rows = integrity.typed_rows(path) if sessions and path.exists() else ([], [])
        return SavedTable(path, columns, [row for row in rows if row["to_session"] in sessions])

    def record(self) -> dict[str, Any] | None:
        """The sidecar, if the changes were written to the end and still have their tables. See also `damage`."""
        try:
            record = read_json_object(self.sidecar)
        except InputError:
            return None
        check_format_version(record.get("FormatVersion", FORMAT_VERSION), self.sidecar)
        return record if "Outputs" in record and self.volumes.exists() else None

    def damage(self, *, thorough: bool = False) -> list[str]:
        """A sentence on each file that is damaged."""
        if not self.sidecar.exists():
            return []
        record = self.record() or {"Outputs": [self.sidecar.name]}
        has_all_rows = partial(self._has_all_rows, [entry["Session"] for entry in record.get("Sessions", ())])
        return list(integrity.damaged_files(self.folder, record, has_all_rows, thorough=thorough))

    def frozen_damage(self) -> list[str]:
        """As `damage`, but a table must be there, and it may have further rows from a run that was killed."""
        if (record := self.record()) is None:
            return self.damage() or [f"{self.volumes.name} is missing."] * self.sidecar.exists()
        tables = [path for path in (self.volumes, self.lesions, self.possible) if path.name in record["Outputs"]]
        whole = [path.name for path in tables if self._has_recorded_rows(path, record)]
        damage = [sentence for sentence in self.damage(thorough=True) if not sentence.startswith(tuple(whole))]
        return [*damage, *(f"{path.name} is missing." for path in tables if not path.exists())]

    def check_frozen(self) -> None:
        if damage := self.frozen_damage():
            raise InputError(
                f"In {self.folder}, {' '.join(damage)} Restore it from a backup, or delete {self.sidecar.name} to have "
                "all changes measured again from the frozen sessions."
            )

    def _has_recorded_rows(self, path: Path, record: dict[str, Any]) -> bool:
        try:
            _, columns, rows = self.table(path, [entry["Session"] for entry in record["Sessions"]])
        except integrity.DAMAGE:
            return False
        digest = hashlib.sha256(table_text(rows, columns).encode()).hexdigest()
        return digest == record.get(integrity.CHECKSUMS, {}).get(path.name)

    def _scan_file(self, session: str, ending: str) -> Path:
        return self.folder / session / "anat" / f"sub-{self.participant}_{session}_{ending}"

    def _has_all_rows(self, sessions: list[str], path: Path, rows: TextRows) -> bool:
        """For a table without a checksum: whether it accounts for all that the sessions' own tables hold."""
        if path not in (self.volumes, self.lesions):
            return True
        by_pair = defaultdict(list)
        for row in rows:
            by_pair[row["from_session"], row["to_session"]].append(row)
        pairs = list(pairwise(sessions))
        if path == self.lesions:
            compared = [pair for pair in pairs if self._scan_file(pair[1], f"{MAP}.nii.gz").exists()]
            return all(self._has_all_lesions(*pair, by_pair[pair]) for pair in compared)
        return all(
            {row["structure"] for row in by_pair[pair]} >= self._structures_of(pair) for pair in {*pairs, *by_pair}
        )

    def _has_all_lesions(self, earlier: str, later: str, rows: TextRows) -> bool:
        return all(
            integrity.adds_up(
                [row[column] for row in rows], integrity.mask_volume(self._scan_file(own, "volumes.tsv")), 0.1
            )
            for column, own in (("from_volume_mm3", earlier), ("to_volume_mm3", later))
        )

    def _structures_of(self, sessions: tuple[str, str]) -> set[str]:
        """The labels inside the skull, and the parcels, that both sessions have."""
        left_out = {label.name for label in label_table().values() if not label.intracranial or label.number == LESION}

        def names(session: str, ending: str) -> set[str]:
            try:
                return {row["name"] for row in integrity.text_rows(self._scan_file(session, ending))}
            except InputError:
                return set()

        earlier, later = (names(own, "volumes.tsv") | names(own, f"seg-{PARCELS}_volumes.tsv") for own in sessions)
        return (earlier & later) - left_out
