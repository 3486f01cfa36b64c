"""Who is in a study, from its folders and its participants, sessions and phenotype tables."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from bids_msseg.dataset.entities import LABEL, listed, natural_order, select_labels
from bids_msseg.dataset.phenotype import Levels, read_levels, read_phenotype
from bids_msseg.dataset.tables import Cell, Table, find_table
from bids_msseg.dataset.times import ADD_TIMES, StudyTables, Timeline, read_if_present, read_sessions, read_timeline
from bids_msseg.dataset.variables import as_variable
from bids_msseg.derivatives.saved import SavedScan, find_scans
from bids_msseg.errors import InputError
from bids_msseg.words import counted

_MOST_NOTES = 5


@dataclass(frozen=True)
class ParticipantsTable:
    """Every scan that has or should have a result, each participant's earliest first, with its row of the tables.

    coded: the columns that have Levels in the sidecar of their table.
    elsewhere: the file of each column that only phenotype/ has.
    listed: the participants in the order of participants.tsv.
    timelines: of the participants who have several sessions.
    everyone: the sessions of each participant of the study, selected or not.
    """

    source: Path
    scans: list[SavedScan]
    rows: list[dict[str, Cell]]
    columns: set[str]
    coded: Levels
    elsewhere: dict[str, Path]
    listed: list[str]
    notes: list[str]
    timelines: dict[str, Timeline]
    everyone: dict[str, set[str | None]]

    def cells(self, column: str) -> list[Cell | None]:
        if column not in self.columns:
            if not self.source.exists() and not self.columns:
                remedy = " ".join(find_table(self.source)[1]) or f"Write it, with columns participant_id and {column}."
                raise InputError(f"{self.source} does not exist. {remedy}")
            known = ", ".join(sorted(self.columns)) or "none"
            raise InputError(f"{self.source} has no column {column!r}. Add it, or choose from its others: {known}.")
        return [row.get(column) for row in self.rows]

    def file_of(self, column: str) -> str:
        """For a message on values that it lacks."""
        if column in self.elsewhere:
            return f"{self.elsewhere[column]} (where a row with a session_id counts only for that session's scan)"
        return str(self.source)

    def variable(self, column: str) -> list[float | None] | list[str | None]:
        return as_variable(column, self.cells(column), coded=column in self.coded)


def read_participants_table(
    bids_dir: Path, output_dir: Path, participants: Sequence[str] | None, sessions: Sequence[str] | None
) -> ParticipantsTable:
    """The selected scans. A session's own row takes precedence over its participant's, and both over phenotype/."""
    visits: dict[str, set[str | None]] = defaultdict(set)
    for scan in find_scans(output_dir) + find_scans(bids_dir):
        visits[scan.participant].add(scan.session)
    known = {*visits, *filter(LABEL.fullmatch, (path.name.removeprefix("sub-") for path in bids_dir.glob("sub-*/")))}
    source = bids_dir / "participants.tsv"
    people = read_if_present(source, "sub", list(known))
    chosen = sorted(select_labels(participants, known | set(people.rows), "sub-", bids_dir), key=natural_order)
    tables = {label: read_sessions(bids_dir, label, list(filter(None, visits[label]))) for label in chosen}
    for label, table in tables.items():
        visits[label] |= set(table.rows)
    wanted = select_labels(sessions, {visit for label in chosen for visit in visits[label] if visit}, "ses-", bids_dir)
    scans, rows, timelines, study = [], [], {}, StudyTables(bids_dir, people)
    phenotype = read_phenotype(bids_dir, list(known))
    for label, table in tables.items():
        selected = visits[label].intersection(wanted) if sessions else visits[label]
        if len(ordered := list(filter(None, selected))) > 1:
            timelines[label] = read_timeline(study, label, ordered)
            ordered = list(timelines[label].years)
        for session in [None] * (None in selected or not selected) + ordered:
            # With --session-label, a participant's result from outside any session is not what was asked for.
            scans.append(SavedScan(output_dir, label, session or (min(wanted) if sessions else None)))
            own = people.session_row(label, session or "") | table.rows.get(session or "", {})
            rows.append(phenotype.row(label, session) | people.rows.get(label, {}) | own)
    columns = set(people.columns).union(*(table.columns for table in tables.values()))
    elsewhere = {name: path for name, path in phenotype.columns.items() if name not in columns}
    said = [each.notes for each in tables.values()] + [each.notes for each in timelines.values()]
    notes = list(dict.fromkeys(note for each in said for note in each))
    if len(notes) > _MOST_NOTES:
        notes[_MOST_NOTES:] = [f"Other sessions tables give {counted(len(notes) - _MOST_NOTES, 'more such note')}."]
    notes = [*people.notes, *phenotype.notes, *notes, *_assumed_orders(timelines), *_unmatched_sessions(people, visits)]
    sidecars = [bids_dir / f"sub-{label}/sub-{label}_sessions.json" for label in chosen]
    sidecars += [source.with_suffix(".json"), bids_dir / "sessions.json"]
    coded = phenotype.levels | {name: own for sidecar in sidecars for name, own in read_levels(sidecar).items()}
    return ParticipantsTable(
        find_table(source)[0] or source,
        scans,
        rows,
        columns | set(elsewhere),
        coded,
        elsewhere,
        list(people.rows),
        notes,
        timelines,
        {label: visits[label] for label in (*known, *people.rows)},
    )


def _unmatched_sessions(people: Table, visits: dict[str, set[str | None]]) -> Iterator[str]:
    unmatched = [
        f"sub-{label} ({', '.join(rows)})"
        for label, rows in people.sessions.items()
        if len(rows) > 1 and not any(people.session_row(label, session) for session in visits[label] if session)
    ]
    if unmatched:
        yield f"These rows are not used, as no folder has their session_id: {listed(unmatched, _MOST_NOTES)}."


def _assumed_orders(timelines: dict[str, Timeline]) -> Iterator[str]:
    people = defaultdict(list)
    for label, timeline in timelines.items():
        if timeline.assumed:
            people[", ".join(f"ses-{session}" for session in timeline.years)].append(f"sub-{label}")
    if people:
        orders = "; ".join(f"{order} for {listed(names, 3)}" for order, names in list(people.items())[:_MOST_NOTES])
        orders += "; and so on" * (len(people) > _MOST_NOTES)
        yield (
            f"Without times, the order of sessions is assumed to be {orders}. "
            f"The first usable one is analysed. {ADD_TIMES} Or choose one with --session-label."
        )
