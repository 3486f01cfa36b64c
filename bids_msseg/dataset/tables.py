"""Reading participants and sessions tables as people and spreadsheets save them."""

import codecs
import csv
import io
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from bids_msseg.dataset.entities import LABEL
from bids_msseg.errors import InputError

_ID_COLUMNS = {
    "sub": ("participant_id", "participantid", "subject_id", "participant", "subject", "id"),
    "ses": ("session_id", "sessionid", "session"),
}
_MISSING = {"", "n/a", "na", "n.a.", "#n/a", "nan", "null", "unknown", "-", "--", "\u2013", "\u2014", "?", "."}
_SEXES = {"m": "M", "male": "M", "man": "M", "f": "F", "female": "F", "woman": "F", "o": "O", "other": "O"}
# Numbers in these columns are codes, not amounts.
_CODED = {"sex", "gender", "site", "site_id", "centre", "center", "scanner", "scanner_id", "batch", "cohort"}
_MARKS = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d{1,2})?", re.IGNORECASE)
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_HEADER_WITHIN_LINES = 20
_OLDEST_YEARS = 120


class Cell(NamedTuple):
    """A value as typed, and the file and line it is on."""

    text: str
    place: str


@dataclass(frozen=True)
class Table:
    """Rows by participant or session label, each holding its filled cells by column name."""

    columns: tuple[str, ...]
    rows: dict[str, dict[str, Cell]]
    notes: tuple[str, ...] = ()


def column_name(typed: str) -> str:
    """The form in which column names are compared: `Disease duration` is `disease_duration`."""
    return re.sub(r"[\s-]+", "_", _tidy(typed).casefold())


def read_table(path: Path, entity: str, known_labels: Iterable[str] = ()) -> Table:
    """Read a table with a row for each `sub` or `ses`. Ids that differ from one of the `known_labels` only in
    letter case or leading zeros, which spreadsheets drop, are taken to mean it."""
    text, notes = _decode(path)
    header, records = _split(path, text, _ID_COLUMNS[entity])
    id_column = next(name for name in _ID_COLUMNS[entity] if name in header)
    spellings = defaultdict(set)
    for label in known_labels:
        spellings[_loose(label)].add(label)
    rows: dict[str, dict[str, Cell]] = {}
    for place, cells in records:
        if any(cells[len(header) :]):
            raise InputError(
                f"{place} has more cells than the header's {len(header)}. "
                "Look for a stray separator or a decimal comma, or save the table with tabs."
            )
        row = _filled(header, cells, place)
        label = _label(row.get(id_column, Cell("", place)), entity, spellings)
        if label in rows:
            raise InputError(f"{place} repeats {entity}-{label} of {rows[label][id_column].place}. Keep one row.")
        rows[label] = row
    return Table(tuple(name for name in header if name and name != id_column), rows, notes)


def read_rows(path: Path, id_column: str) -> list[dict[str, Cell]]:
    """The filled cells of each row of a table whose ids are not labels, such as a scans table."""
    header, records = _split(path, _decode(path)[0], [id_column])
    return [_filled(header, cells, place) for place, cells in records]


def as_categories(cells: Sequence[Cell | None]) -> list[str | None]:
    """Text values. Those that differ only in letter case take their most common spelling."""
    spelling: dict[str, str] = {}
    for text, _ in Counter(cell.text for cell in cells if cell).most_common():
        spelling.setdefault(text.casefold(), text)
    return [spelling[cell.text.casefold()] if cell else None for cell in cells]


def as_variable(
    name: str, cells: Sequence[Cell | None], *, coded: bool = False
) -> list[float | None] | list[str | None]:
    """A column as numbers, or as categories where it holds words or is `coded`. A mix of the two is an error."""
    if name in ("sex", "gender"):
        return _as_sex(cells)
    filled = [cell for cell in cells if cell]
    numeric_start = sum(bool(re.match(r"[<>+\u2212-]?[.,]?\d", cell.text)) for cell in filled)
    has_numbers = any(_NUMBER.fullmatch(cell.text) for cell in filled) or 2 * numeric_start > len(filled)
    if name != "age" and (coded or name in _CODED or not has_numbers):
        return as_categories(cells)
    decimal_commas = any("," in cell.text and not _MAYBE_THOUSANDS.fullmatch(cell.text) for cell in filled)
    return [_as_number(name, cell, decimal_commas) if cell else None for cell in cells]


def _filled(header: Sequence[str], cells: Sequence[str], place: str) -> dict[str, Cell]:
    pairs = zip(header, cells, strict=False)
    return {name: Cell(text, place) for name, text in pairs if name and text.casefold() not in _MISSING}


def _as_number(name: str, cell: Cell, decimal_commas: bool) -> float:
    text = cell.text.replace("\u2212", "-")
    if name == "age":
        # Ages are capped for privacy, as in 89+.
        text = re.sub(r"^(?:>=?|\u2265) ?(\d+)$|^(\d+) ?\+$", r"\1\2", text)
    if not _NUMBER.fullmatch(text):
        raise InputError(
            f"{cell.place}: {name} is {cell.text!r}, which is not a number. Give a number without a unit, or n/a."
            + ("" if name == "age" else f" If {name} holds categories, list its Levels in participants.json.")
        )
    if name != "age" and not decimal_commas and _MAYBE_THOUSANDS.fullmatch(text):
        raise InputError(
            f"{cell.place}: the comma in {name} {cell.text!r} could mark decimals or thousands. "
            "Write numbers with a decimal point and no thousands separator."
        )
    number = float(text.replace(",", "."))
    if name == "age" and not 0 <= number <= _OLDEST_YEARS:
        raise InputError(f"{cell.place}: age is {cell.text!r}. Give the age in years, or n/a.")
    return number


def _as_sex(cells: Sequence[Cell | None]) -> list[str | None]:
    sexes = [_SEXES.get(text.casefold(), text) if text else None for text in as_categories(cells)]
    counts = Counter(sex for sex in sexes if sex)
    unfamiliar = set(counts) - set(_SEXES.values())
    # Any two codes, such as 1 and 2, are a usable coding; with more, one may be a slip.
    if unfamiliar and len(counts) > 2:
        odd = cells[sexes.index(min(sorted(unfamiliar), key=counts.__getitem__))]
        assert odd is not None
        raise InputError(f"{odd.place}: sex is {odd.text!r}, one of {len(counts)} codes. Use M, F, O or n/a.")
    return sexes


def _decode(path: Path) -> tuple[str, tuple[str, ...]]:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}). Check that it is there and readable.") from error
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is a spreadsheet workbook. Save it as tab-separated text.")
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return data.decode(encoding or "utf-8-sig"), ()
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError(f"{path} is damaged {encoding} text. Save it again as UTF-8.") from error
    # Latin-1 stands in for the five bytes that Windows-1252 lacks, so that different words stay different.
    text = "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in data)
    return text, (f"{path.name} is not UTF-8 and was read as Windows-1252. If letters look wrong, save it as UTF-8.",)


def _split(path: Path, text: str, id_columns: Sequence[str]) -> tuple[list[str], Iterator[tuple[str, list[str]]]]:
    """The column names, and the rows under them."""
    lines = list(io.StringIO(text.rstrip("\x1a\0"), newline=None))
    for id_column in id_columns:
        for start, line in enumerate(lines[:_HEADER_WITHIN_LINES]):
            for separator in sorted("\t;,|", key=line.count, reverse=True):
                header = [column_name(cell) for cell in next(csv.reader([line], **_dialect(separator)), [])]
                if id_column not in header:
                    continue
                if repeated := [name for name, count in Counter(header).items() if name and count > 1]:
                    raise InputError(f"{path} has two columns named {repeated[0]}. Rename or remove one.")
                return header, _records(path, lines, start + 1, separator)
    raise InputError(f"{path} has no {id_columns[0]} column. Name the columns in its first row, separated by tabs.")


def _records(path: Path, lines: list[str], start: int, separator: str) -> Iterator[tuple[str, list[str]]]:
    reader = csv.reader((line.rstrip(" \n") + "\n" for line in lines[start:]), **_dialect(separator))
    read = 0
    for cells in reader:
        place = f"{path} line {start + read + 1}"
        # A quotation mark that is never closed would swallow the rows below it.
        if any("\n" in cell and separator in cell.split("\n", 1)[1] for cell in cells):
            raise InputError(f"{place} opens a quotation mark that runs over the next row. Close or remove it.")
        read = reader.line_num
        tidied = [_tidy(cell) for cell in cells]
        if any(tidied) and not tidied[0].startswith("#"):
            yield place, tidied


def _dialect(separator: str) -> dict:
    return {"delimiter": separator, "skipinitialspace": True}


def _tidy(text: str) -> str:
    return " ".join(unicodedata.normalize("NFC", re.sub("[\ufeff\u200b]", "", text)).split())


def _loose(label: str) -> str:
    return label.casefold().lstrip("0")


def _label(cell: Cell, entity: str, spellings: dict[str, set[str]]) -> str:
    label = re.sub(rf"^{entity}[-_]", "", cell.text, flags=re.IGNORECASE)
    matches = spellings.get(_loose(label), set()) if label else set()
    if label in matches:
        return label
    if len(matches) == 1:
        return next(iter(matches))
    if matches:
        raise InputError(f"{cell.place}: {cell.text!r} could be {' or '.join(sorted(matches))}. Write the id in full.")
    if not LABEL.fullmatch(label):
        raise InputError(f"{cell.place}: the id is {cell.text!r}. Write it as {entity}-LABEL, or remove the row.")
    return label
