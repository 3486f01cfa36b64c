"""When a participant's sessions took place. Both levels order sessions by this one rule."""

import contextlib
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from bids_msseg.dataset.dates import are_placeholders, as_dates, ways_to_read
from bids_msseg.dataset.entities import natural_order
from bids_msseg.dataset.sidecars import name_parts
from bids_msseg.dataset.tables import Row, Table, find_table, read_rows, read_table
from bids_msseg.dataset.variables import as_variable, is_exact_age, refuse_codes
from bids_msseg.errors import InputError
from bids_msseg.settings import CONTRASTS

# In order of preference.
TIME_COLUMNS = ("days_from_baseline", "acq_time", "age")
DAYS_PER_YEAR = 365.25
# Over less time than this, a yearly rate would only magnify noise.
SHORTEST_DAYS = 30
ADD_TIMES = "Add days_from_baseline, acq_time or age to the sessions table."
# Labels that come before all others, in order.
_EARLY = (r"screen.*|scr", r"(pre.*|base.*|bl|bsl|before|initial|first|entry|test)\d*")


class Timeline(NamedTuple):
    """Session labels in order, each with the years since the earliest where known, and the column that told."""

    years: dict[str, float | None]
    column: str | None
    notes: tuple[str, ...] = ()

    @property
    def assumed(self) -> bool:
        """Whether the labels had to decide any of the order."""
        return len(set(self.years.values()) - {None}) < len(self.years)


@dataclass(frozen=True)
class StudyTables:
    """What the timelines of all participants share. `people` is the participants table."""

    bids_dir: Path
    people: Table

    @cached_property
    def ways_to_read_dates(self) -> list[bool]:
        rows = [row for own in self.people.sessions.values() for row in own.values()]
        for path in sorted(self.bids_dir.glob("sub-*/sub-*_sessions.?sv")):
            # Another participant's fault is reported when their turn comes.
            with contextlib.suppress(InputError):
                rows += read_table(path, "ses").rows.values()
        return ways_to_read([row["acq_time"] for row in rows if "acq_time" in row])


def allows_rate(years: float | None) -> bool:
    return years is not None and round(years * DAYS_PER_YEAR, 2) >= SHORTEST_DAYS


def read_if_present(path: Path, entity: str, known: Sequence[str]) -> Table:
    found, notes = find_table(path)
    table = read_table(found, entity, known) if found else Table((), {})
    return Table(table.columns, table.rows, (*notes, *table.notes), table.sessions)


def read_sessions(bids_dir: Path, participant: str, labels: Sequence[str]) -> Table:
    return read_if_present(bids_dir / f"sub-{participant}/sub-{participant}_sessions.tsv", "ses", labels)


def read_timeline(study: StudyTables, participant: str, labels: Sequence[str]) -> Timeline:
    """Sessions with a time are in its order; the others keep their place among the labels."""
    sessions = read_sessions(study.bids_dir, participant, labels)
    # Sessions that were not selected can still show how the column's dates are written.
    rows = {
        label: _scans_row(study.bids_dir, participant, label)
        | study.people.session_row(participant, label)
        | sessions.rows.get(label, {})
        for label in {*labels, *sessions.rows}
    }
    labels, source, notes = sorted(labels, key=_label_order), None, [*sessions.notes]
    times: dict[str, float] = {}
    for column in TIME_COLUMNS:
        if sum(column in rows[label] for label in labels) > len(times):
            found = dict(_in_years(column, dict(sorted(rows.items())), notes, study))
            if len(found := {label: found[label] for label in labels if label in found}) > len(times):
                times, source = (found, column) if len(set(found.values())) > 1 else (times, source)
    by_time = iter(sorted(times, key=times.__getitem__))
    ordered = [next(by_time) if label in times else label for label in labels]
    start = min(times.values(), default=0)
    years = {label: round(times[label] - start, 6) if label in times else None for label in ordered}
    return Timeline(years, source, tuple(notes))


def _label_order(label: str) -> tuple:
    early = (rank for rank, spelling in enumerate(_EARLY) if re.fullmatch(spelling, label, re.IGNORECASE))
    return next(early, len(_EARLY)), natural_order(label)


def _scans_row(bids_dir: Path, participant: str, session: str) -> Row:
    """The rows of the session's anatomical images in the scans tables, with the T1w's taking precedence."""
    name, own, rows = f"sub-{participant}", f"ses-{session}", []
    for path in (bids_dir / name / f"{name}_scans.tsv", bids_dir / name / own / f"{name}_{own}_scans.tsv"):
        for row in read_rows(found, "filename") if (found := find_table(path)[0]) else []:
            image = PurePosixPath(row["filename"].text.replace("\\", "/") if "filename" in row else "")
            parts = name_parts(Path(image))
            if parts[-1] in CONTRASTS and own in (path.parent.name, *image.parts, *parts):
                rows.append((CONTRASTS.index(parts[-1]), image.name, row))
    return {key: cell for *_, row in sorted(rows, key=lambda each: each[:2], reverse=True) for key, cell in row.items()}


def _in_years(
    column: str, rows: Mapping[str, Row], notes: list[str], study: StudyTables
) -> Iterator[tuple[str, float]]:
    cells = {label: row[column] for label, row in rows.items() if column in row}
    if column == "acq_time":
        dates = as_dates(column, list(cells.values()), lambda: study.ways_to_read_dates)
        doubtful = {label: cells[label] for label, fake in zip(cells, are_placeholders(dates), strict=True) if fake}
        if cell := next(iter(doubtful.values()), None):
            notes.append(f"{cell.place}: acq_time {cell.text!r} looks like a placeholder, and gives no order or rate.")
        times = (date.timestamp() / (86400 * DAYS_PER_YEAR) for date in dates)
        yield from ((label, time) for label, time in zip(cells, times, strict=True) if label not in doubtful)
        return
    refuse_codes(column, list(cells.values()))
    for (label, cell), number in zip(cells.items(), as_variable(column, list(cells.values())), strict=True):
        if not isinstance(number, float) or (column != "age" and re.fullmatch(r"[1-9]\.\d{3}", cell.text)):
            raise InputError(
                f"{cell.place}: {column} is {cell.text!r}. Give a number without a thousands mark, or n/a."
            )
        if column != "age" or (is_exact_age(cell) and number > 0):
            yield label, number if column == "age" else number / DAYS_PER_YEAR
