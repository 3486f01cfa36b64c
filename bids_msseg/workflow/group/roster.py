"""Who is in a study, from its folders and its participants and sessions tables."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from bids_msseg.dataset.entities import LABEL, natural_order, select_labels
from bids_msseg.dataset.sidecars import read_json_object
from bids_msseg.dataset.tables import Cell, Table, as_variable, column_name, read_table
from bids_msseg.derivatives.saved import SavedScan, find_scans
from bids_msseg.errors import InputError


@dataclass(frozen=True)
class Roster:
    """Every scan that has or should have a result, each participant's earliest first, with its row of the tables.

    coded: the columns that have Levels in participants.json.
    listed: the participants in the order of participants.tsv.
    """

    source: Path
    scans: list[SavedScan]
    rows: list[dict[str, Cell]]
    columns: set[str]
    coded: set[str]
    listed: list[str]
    notes: list[str]

    def cells(self, column: str) -> list[Cell | None]:
        if column not in self.columns:
            if not self.source.exists():
                raise InputError(f"{self.source} does not exist. Write it, with columns participant_id and {column}.")
            known = ", ".join(sorted(self.columns)) or "none"
            raise InputError(f"{self.source} has no column {column!r}. Add it, or choose from its others: {known}.")
        return [row.get(column) for row in self.rows]

    def variable(self, column: str) -> list[float | None] | list[str | None]:
        return as_variable(column, self.cells(column), coded=column in self.coded)


def read_roster(
    bids_dir: Path, output_dir: Path, participants: Sequence[str] | None, sessions: Sequence[str] | None
) -> Roster:
    """The selected scans. A session's own row takes precedence over its participant's."""
    visits: dict[str, set[str | None]] = defaultdict(set)
    for scan in find_scans(output_dir) + find_scans(bids_dir):
        visits[scan.participant].add(scan.session)
    known = {*visits, *filter(LABEL.fullmatch, (path.name.removeprefix("sub-") for path in bids_dir.glob("sub-*/")))}
    source = bids_dir / "participants.tsv"
    people = _read_if_present(source, "sub", known)
    chosen = select_labels(participants, known | set(people.rows), "sub-", bids_dir)
    tables = {
        label: _read_if_present(bids_dir / f"sub-{label}/sub-{label}_sessions.tsv", "ses", visits[label])
        for label in sorted(chosen, key=natural_order)
    }
    for label, table in tables.items():
        visits[label] |= set(table.rows)
    wanted = select_labels(sessions, {visit for label in chosen for visit in visits[label] if visit}, "ses-", bids_dir)
    scans, rows = [], []
    for label, table in tables.items():
        selected = visits[label].intersection(wanted) if sessions else visits[label]
        for session in _earliest_first(selected, table) or [None]:
            # With --session-label, a participant's result from outside any session is not what was asked for.
            scans.append(SavedScan(output_dir, label, session or (min(wanted) if sessions else None)))
            rows.append(people.rows.get(label, {}) | table.rows.get(session or "", {}))
    columns = set(people.columns).union(*(table.columns for table in tables.values()))
    notes = [*people.notes, *dict.fromkeys(note for table in tables.values() for note in table.notes)]
    return Roster(source, scans, rows, columns, _coded_columns(source.with_suffix(".json")), list(people.rows), notes)


def _read_if_present(path: Path, entity: str, known: set) -> Table:
    return read_table(path, entity, filter(None, known)) if path.exists() or path.is_symlink() else Table((), {})


def _earliest_first(sessions: set, table: Table) -> list[str | None]:
    ordered = sorted(sessions, key=lambda session: natural_order(session or ""))
    for column in ("acq_time", "age"):
        cells = [table.rows.get(session, {}).get(column) for session in ordered]
        times = [cell.text for cell in cells if cell]
        # Only ISO dates sort as text.
        if len(times) == len(ordered) and (column == "age" or all(time[4:5] == "-" for time in times)):
            keys: list = as_variable("age", cells) if column == "age" else times
            return sorted(ordered, key=dict(zip(ordered, keys, strict=True)).__getitem__)
    return ordered


def _coded_columns(sidecar: Path) -> set[str]:
    described = read_json_object(sidecar) if sidecar.is_file() else {}
    return {column_name(name) for name, about in described.items() if isinstance(about, dict) and "Levels" in about}
