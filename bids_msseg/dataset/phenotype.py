"""The tables of `phenotype/`, where BIDS keeps clinical scores, and which columns a sidecar calls categories."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from bids_msseg.dataset.sidecars import read_json_object
from bids_msseg.dataset.tables import Row, Table, column_name, read_table
from bids_msseg.errors import InputError

Levels = dict[str, dict[str, str]]


class Phenotype(NamedTuple):
    """Each table with the name that each of its columns goes by. `levels` are as `read_levels` gives them."""

    tables: dict[Path, tuple[Table, dict[str, str]]]
    levels: Levels
    notes: list[str]

    @property
    def columns(self) -> dict[str, Path]:
        """Each with its file."""
        return {name: path for path, (_, names) in self.tables.items() for name in names.values()}

    def row(self, participant: str, session: str | None) -> Row:
        """A single row that names a session is of that session alone."""
        found: Row = {}
        for table, names in self.tables.values():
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
            levels[path], tables[path] = read_levels(path.with_suffix(".json")), read_table(path, "sub", participants)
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
    coded = {own[name]: levels[path][name] for path, own in names.items() for name in levels[path].keys() & own.keys()}
    return Phenotype({path: (table, names[path]) for path, table in tables.items()}, coded, notes)


def read_levels(sidecar: Path) -> Levels:
    """For each column that has Levels, what its codes stand for, as far as the sidecar says so in words."""
    described = read_json_object(sidecar) if sidecar.is_file() else {}
    given = {
        name: about["Levels"] for name, about in described.items() if isinstance(about, dict) and "Levels" in about
    }
    return {
        column_name(name): {code: text for code, text in own.items() if isinstance(text, str)}
        if isinstance(own, dict)
        else {}
        for name, own in given.items()
    }
