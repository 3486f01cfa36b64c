"""Reading tables as people and spreadsheets save them."""

import codecs
import csv
import io
import os
import re
import string
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from bids_msseg.dataset.entities import LABEL
from bids_msseg.errors import InputError

_ID_COLUMNS = {
    "sub": ("participant_id", "participantid", "subject_id", "participant", "subject", "id"),
    "ses": ("session_id", "sessionid", "session", "ses", "visit_id", "visit", "timepoint"),
}
_MISSING = {"", "n/a", "na", "n.a.", "#n/a", "nan", "null", "unknown", "-", "--", "\u2013", "\u2014", "?", "."}
_MARKS = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
_PLAIN_BYTES = (string.ascii_letters + string.digits + "\t\n+-./_").encode()
_AS_ZEROS = bytes.maketrans(string.digits.encode(), b"0" * 10)
_HEADER_WITHIN_LINES = 20
# No study comes near these limits, and a table beyond them would take minutes to read.
MOST_ROWS, MOST_BYTES, MOST_DIGITS = 200_000, 100_000_000, 100
_ENDLESS_NUMBER = re.compile(rf"(?<![^\W_])\d{{{MOST_DIGITS + 1},}}")
# What a spreadsheet puts under the rows of people or sessions.
_SUMMARY = re.compile(
    r"((grand|sub) ?)?totals?|sum|mean|average|avg|median|sd|std\.? ?(dev\.?)?|min(imum)?|max(imum)?|count|n",
    re.IGNORECASE,
)
_LASTING = ("sex", "gender", "group")
_TEXT_ENDINGS = (".tsv", ".csv", ".txt", ".tsv.txt", ".tsv.csv", ".TSV", ".CSV")
_WORKBOOK_ENDINGS = (".xlsx", ".xls", ".ods", ".numbers", ".sav")


class Cell(NamedTuple):
    """A value as typed, and the file and line it is on."""

    text: str
    place: str


Row = dict[str, Cell]


@dataclass(frozen=True)
class Table:
    """Rows by participant or session label, each holding its filled cells by column name.

    Where a participant has a row for each session, `rows` has what is true of all, and `session_row` the rest.
    """

    columns: tuple[str, ...]
    rows: dict[str, Row]
    notes: tuple[str, ...] = ()
    sessions: dict[str, dict[str, Row]] = field(default_factory=dict)

    def session_row(self, participant: str, session: str) -> Row:
        own = {label: row for label, row in self.sessions.get(participant, {}).items() if label}
        alike = (row for label, row in own.items() if loose_label(label) == loose_label(session))
        return own.get(session) or next(alike, {})


@lru_cache(maxsize=4096)
def column_name(typed: str) -> str:
    """The form in which column names are compared: `Disease duration` is `disease_duration`."""
    return re.sub(r"[\s-]+", "_", _tidy(typed).casefold())


def find_table(path: Path) -> tuple[Path | None, tuple[str, ...]]:
    """The table that BIDS calls `path`, or one that was saved in its place, with a note on that."""
    if path.exists() or path.is_symlink():
        return path, ()
    # Most tables are absent, in each of thousands of folders. One listing is quicker than a look for each name.
    try:
        stems = {name.partition(".")[0].casefold() for name in os.listdir(path.parent)}  # noqa: PTH208
    except OSError:
        return None, ()
    for ending in (*_TEXT_ENDINGS, *_WORKBOOK_ENDINGS) if path.stem.casefold() in stems else ():
        for stem in (path.stem, path.stem.capitalize()):
            if (other := path.with_name(stem + ending)).is_file():
                if ending in _TEXT_ENDINGS:
                    return other, (f"There is no {path.name}, so {other.name} is read in its place.",)
                return None, (f"{other} is not read. Save it as tab-separated text, named {path.name}.",)
    return None, ()


def read_table(path: Path, entity: str, known_labels: Iterable[str] = ()) -> Table:
    """Read a table with a row for each `sub` or `ses`. Ids that differ from one of the `known_labels` only in
    letter case or leading zeros, which spreadsheets drop, are taken to mean it."""
    text, notes = _decode(path)
    header, records = _split(path, text, _ID_COLUMNS[entity])
    id_column = next(name for name in _ID_COLUMNS[entity] if name in header)
    session_column = next((name for name in _ID_COLUMNS["ses"] if name in header and entity == "sub"), "")
    spellings = defaultdict(set)
    for label in known_labels:
        spellings[loose_label(label)].add(label)
    sessions: dict[str, dict[str, Row]] = defaultdict(dict)
    for place, cells in records:
        row = _filled(header, cells, place)
        name = row.get(id_column, Cell("", place))
        if _SUMMARY.fullmatch(name.text.rstrip(": ")) and loose_label(name.text) not in spellings:
            notes += (f"{place}: the row {name.text!r} is taken for a summary of the others, and is ignored.",)
            continue
        label = _label(name, entity, spellings)
        session = re.sub("^ses[-_]", "", row[session_column].text, flags=re.IGNORECASE) if session_column in row else ""
        if earlier := sessions[label].get(session):
            remedy = "Keep one row" + ", or tell them apart in a session_id column" * (entity == "sub")
            raise InputError(f"{place} repeats {entity}-{label} of {earlier[id_column].place}. {remedy}.")
        sessions[label][session] = row
    rows = {label: own.get("") or _agreed(list(own.values())) for label, own in sessions.items()}
    return Table(tuple(name for name in header if name and name != id_column), rows, notes, dict(sessions))


def read_rows(path: Path, *id_columns: str, content: bytes | None = None) -> list[Row]:
    """The filled cells of each row of a table whose ids are not labels. It must have one of the `id_columns`.

    Here and below, a given `content` stands for the file's.
    """
    header, records = _split(path, _decode(path, content)[0], id_columns)
    return [_filled(header, cells, place) for place, cells in records]


def read_columns(path: Path, *id_columns: str, content: bytes | None = None) -> list[str]:
    return _split(path, _decode(path, content)[0], id_columns)[0]


def read_texts(path: Path, *id_columns: str, content: bytes | None = None) -> list[dict[str, str]]:
    """Every cell of each row, filled or not."""
    header, rows = read_cells(path, *id_columns, content=content)
    return [dict(zip(header, cells, strict=True)) for cells in rows]


def read_cells(path: Path, *id_columns: str, content: bytes | None = None) -> tuple[list[str], list[list[str]]]:
    """The columns, and a cell for each in every row."""
    data = _read_bytes(path) if content is None else content
    if plain := _plain_cells(data, id_columns):
        return plain
    header, records = _split(path, _decode(path, data)[0], id_columns)
    return header, [[*cells, *[""] * len(header)][: len(header)] for _, cells in records]


def _plain_cells(data: bytes, id_columns: Sequence[str]) -> tuple[list[str], list[list[str]]] | None:
    """A table that needs no tidying, as we write them, can just be split. That is twenty times quicker."""
    if not data.endswith(b"\n") or data.translate(None, _PLAIN_BYTES):
        return None
    header, *rows = [line.split("\t") for line in data.decode().splitlines()]
    is_tidy = header == list(map(column_name, dict.fromkeys(header))) and not set(header).isdisjoint(id_columns)
    is_whole = set(map(len, rows)) <= {len(header)} and b"\n\t" not in data and b"\n\n" not in data
    return (
        (header, rows) if is_tidy and is_whole and b"0" * (MOST_DIGITS + 1) not in data.translate(_AS_ZEROS) else None
    )


def read_lines(path: Path) -> list[str]:
    """The lines of a text file, in any of the encodings that a table may have."""
    return _decode(path)[0].removeprefix("\ufeff").splitlines()


def _agreed(rows: Sequence[Row]) -> Row:
    """A word, such as a group, is often written once. A number that a row lacks was not measured at that session."""
    cells = [item for row in rows for item in row.items()]
    variants = Counter(name for name, _ in {(name, cell.text.casefold()) for name, cell in cells})
    given = Counter(name for name, _ in cells)
    return {
        name: cell
        for name, cell in reversed(cells)
        if variants[name] == 1 and (given[name] == len(rows) or name in _LASTING or not re.match(r"[\d+-]", cell.text))
    }


def _filled(header: Sequence[str], cells: Sequence[str], place: str) -> Row:
    if any(cells[len(header) :]):
        raise InputError(
            f"{place} has more cells than the header's {len(header)}. "
            "Look for a stray separator or a decimal comma, or save the table with tabs."
        )
    pairs = zip(header, cells, strict=False)
    return {name: Cell(text, place) for name, text in pairs if name and text.casefold() not in _MISSING}


def _read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            too_large = os.fstat(file.fileno()).st_size > MOST_BYTES
            data = b"" if too_large else file.read()
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}). Check that it is there and readable.") from error
    if too_large or max(data.count(b"\n"), data.count(b"\r")) > MOST_ROWS + 1:
        raise InputError(
            f"{path} is too large: a table may have {MOST_ROWS:,} rows and {MOST_BYTES // 10**6} MB. "
            "Keep only this study's rows and columns, and remove any empty rows at its end."
        )
    return data


def _decode(path: Path, content: bytes | None = None) -> tuple[str, tuple[str, ...]]:
    data = _read_bytes(path) if content is None else content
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
                header = [column_name(cell) for cell in _cells(line, separator)]
                if id_column not in header:
                    continue
                if repeated := [name for name, count in Counter(header).items() if name and count > 1]:
                    raise InputError(f"{path} has two columns named {repeated[0]}. Rename or remove one.")
                return header, _records(path, lines, start + 1, separator)
    raise InputError(f"{path} has no {id_columns[0]} column. Name the columns in its first row, separated by tabs.")


def _records(path: Path, lines: list[str], start: int, separator: str) -> Iterator[tuple[str, list[str]]]:
    reader = csv.reader((line.rstrip(" \n") + "\n" for line in lines[start:]), **_dialect(separator))
    read = 0
    while True:
        place = f"{path} line {start + read + 1}"
        try:
            cells = next(reader)
        except StopIteration:
            return
        except csv.Error as error:
            raise InputError(
                f"{place} has a cell of over {csv.field_size_limit():,} characters. "
                "Look for a quotation mark that is not closed, and close or remove it."
            ) from error
        # A quotation mark that is never closed would swallow the rows below it.
        if any("\n" in cell and separator in cell.split("\n", 1)[1] for cell in cells):
            raise InputError(f"{place} opens a quotation mark that runs over the next row. Close or remove it.")
        if any(len(cell) > MOST_DIGITS and _ENDLESS_NUMBER.search(cell) for cell in cells):
            raise InputError(f"{place} has a number of over {MOST_DIGITS} digits. Correct it, or write n/a.")
        read = reader.line_num
        tidied = [_tidy(cell) for cell in cells]
        if any(tidied) and not tidied[0].startswith("#"):
            yield place, tidied


def _cells(line: str, separator: str) -> list[str]:
    """There are none in a line that is too long to be a header."""
    try:
        return next(csv.reader([line], **_dialect(separator)), [])
    except csv.Error:
        return []


def _dialect(separator: str) -> dict:
    return {"delimiter": separator, "skipinitialspace": True}


def _tidy(text: str) -> str:
    if text.isascii():
        return " ".join(text.split())
    return " ".join(unicodedata.normalize("NFC", re.sub("[\ufeff\u200b]", "", text)).split())


def loose_label(label: str) -> str:
    """Without what a spreadsheet may change: letter case and leading zeros."""
    return label.casefold().lstrip("0")


def _label(cell: Cell, entity: str, spellings: dict[str, set[str]]) -> str:
    label = re.sub(rf"^{entity}[-_]", "", cell.text, flags=re.IGNORECASE)
    matches = spellings.get(loose_label(label), set()) if label else set()
    if label in matches:
        return label
    if len(matches) == 1:
        return next(iter(matches))
    if matches:
        raise InputError(f"{cell.place}: {cell.text!r} could be {' or '.join(sorted(matches))}. Write the id in full.")
    if not LABEL.fullmatch(label):
        raise InputError(f"{cell.place}: the id is {cell.text!r}. Write it as {entity}-LABEL, or remove the row.")
    return label
