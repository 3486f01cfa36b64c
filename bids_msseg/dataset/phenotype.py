"""The tables of `phenotype/`, where BIDS keeps clinical scores, and which columns a sidecar calls categories."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from bids_msseg.dataset.sidecars import read_json_object
from bids_msseg.dataset.tables import Row, Table, column_name, read_table
from bids_msseg.errors import InputError


class Phenotype(NamedTuple):
    """Each table with the name that each of its columns goes by. `coded` are those that have Levels."""

    tables: list[tuple[Table, dict[str, str]]]
    coded: set[str]
    notes: list[str]

    @property
    def columns(self) -> set[str]:
        return {name for _, names in self.tables for name in names.values()}

    def row(self, participant: str, session: str | None) -> Row:
        """A single row that names a session is of that session alone."""
        found: Row = {}
        for table, names in self.tables:
            rows = table.sessions.get(participant, {})
            shared = table.rows.get(participant, {}) if len(rows) > 1 or "" in rows or session is None else {}
            cells = shared | table.session_row(participant, session or "")
            found |= {names[name]: cell for name, cell in cells.items() if name in names}
        return found


def read_phenotype(bids_dir: Path, participants: Sequence[str]) -> Phenotype:
    """A column that several tables have is named after each, as in `sdmt_total`.

    A study may have many such tables that are of no use here, so one that cannot be read is only a note.
    """
    tables, levels = {}, {}
    notes: list[str] = []
    for path in sorted((bids_dir / "phenotype").glob("[!.]*.[tc]sv")):
        try:
            levels[path], tables[path] = coded_columns(path.with_suffix(".json")), read_table(path, "sub", participants)
            notes += tables[path].notes
        except InputError as error:
            notes.append(f"phenotype/{path.name} is not used. {error}")
    shared = Counter(name for table in tables.values() for name in table.columns)
    names = {
        path: {
            name: name if shared[name] == 1 else f"{column_name(path.stem)}_{name}"
            for name in table.columns
            if name != "session_id"
        }
        for path, table in tables.items()
    }
    coded = {own[name] for path, own in names.items() for name in levels[path] & own.keys()}
    return Phenotype([(table, names[path]) for path, table in tables.items()], coded, notes)


def coded_columns(sidecar: Path) -> set[str]:
    described = read_json_object(sidecar) if sidecar.is_file() else {}
    return {column_name(name) for name, about in described.items() if isinstance(about, dict) and "Levels" in about}
