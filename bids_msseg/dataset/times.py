"""When a participant's sessions took place, from the sessions and scans tables."""

from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from bids_msseg.dataset.entities import natural_order
from bids_msseg.dataset.scan import Scan
from bids_msseg.dataset.tables import Cell, as_variable, read_rows, read_table
from bids_msseg.errors import InputError

# In order of preference.
TIME_COLUMNS = ("days_from_baseline", "acq_time", "age")
DAYS_PER_YEAR = 365.25


class Timeline(NamedTuple):
    """Session labels in order, each with the years since the earliest where known, and the column that told."""

    years: dict[str, float | None]
    column: str | None


def read_timeline(bids_dir: Path, scans: Sequence[Scan]) -> Timeline:
    """Of one participant. Sessions with a time are in its order; the others keep their place among the labels."""
    scan_of = {scan.session: scan for scan in scans if scan.session}
    labels, name = sorted(scan_of, key=natural_order), f"sub-{scans[0].participant}"
    path = bids_dir / name / f"{name}_sessions.tsv"
    sessions = read_table(path, "ses", labels).rows if path.exists() or path.is_symlink() else {}
    rows = [_scans_row(bids_dir, scan_of[label]) | sessions.get(label, {}) for label in labels]
    times: dict[str, float] = {}
    source = None
    for column in TIME_COLUMNS:
        cells = {label: row[column] for label, row in zip(labels, rows, strict=True) if column in row}
        if len(cells) > len(times) and len(set(found := _in_years(column, list(cells.values())))) > 1:
            times, source = dict(zip(cells, found, strict=True)), column
    by_time = iter(sorted(times, key=times.__getitem__))
    ordered = [next(by_time) if label in times else label for label in labels]
    start = min(times.values(), default=0)
    return Timeline({label: round(times[label] - start, 6) if label in times else None for label in ordered}, source)


def _scans_row(bids_dir: Path, scan: Scan) -> dict[str, Cell]:
    """The rows of the scan's images in the scans tables, with the reference's taking precedence."""
    name = f"sub-{scan.participant}"
    found: dict[str, dict[str, Cell]] = {}
    for path in (bids_dir / name / f"{name}_scans.tsv", bids_dir / scan.folder.parent / f"{scan.name}_scans.tsv"):
        if path.exists() or path.is_symlink():
            found |= {Path(row["filename"].text).name: row for row in read_rows(path, "filename") if "filename" in row}
    return {key: cell for image in reversed(scan.paths.values()) for key, cell in found.get(image.name, {}).items()}


def _in_years(column: str, cells: list[Cell]) -> list[float]:
    if column == "acq_time":
        return [_seconds(cell) / (86400 * DAYS_PER_YEAR) for cell in cells]
    numbers = [number for number in as_variable(column, cells) if isinstance(number, float)]
    if len(numbers) < len(cells):
        raise InputError(f"{cells[0].place}: {column} is {cells[0].text!r}. Give a number, or n/a.")
    return numbers if column == "age" else [days / DAYS_PER_YEAR for days in numbers]


def _seconds(cell: Cell) -> float:
    try:
        moment = datetime.fromisoformat(cell.text)
    except ValueError as error:
        raise InputError(
            f"{cell.place}: acq_time is {cell.text!r}. Write it as 2020-06-15T13:45:30, or n/a."
        ) from error
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
