"""Telling whether saved files are whole, which they may not be after an interrupted copy or on a failing disk.

A result lists the SHA-256 of each of its files. Those of releases 0.1.0 and 0.2.0 have no checksums, so their tables
are checked by their rows, against each other, which need not notice a changed number. Images and arrays carry a CRC of
their own, and JSON that is cut short is no JSON.
"""

import hashlib
import math
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

from isal import igzip, isal_zlib
from nibabel import Nifti1Header
from nibabel.spatialimages import HeaderDataError
from nibabel.wrapstruct import WrapStructError

from bids_msseg.atlas.labels import LESION, label_table
from bids_msseg.atlas.parcels import PARCELS, cortical_regions
from bids_msseg.dataset.sidecars import read_json_object
from bids_msseg.dataset.tables import read_cells, read_columns, read_texts
from bids_msseg.derivatives.writing import MISSING, table_text
from bids_msseg.errors import InputError
from bids_msseg.files import file_digest

CHECKSUMS = "Checksums"
INTRACRANIAL = "Intracranial"
# What reading a damaged file can raise.
DAMAGE: tuple[Any, ...] = (
    *(OSError, ValueError, KeyError, TypeError, EOFError, OverflowError, NotImplementedError),
    *(zipfile.BadZipFile, zlib.error, isal_zlib.error, HeaderDataError, WrapStructError),
)
# A column that each kind of table has.
_ID_COLUMNS = ("name", "region", "to_session")
# The size of a NIfTI header, and more than enough compressed bytes to hold one.
_HEADER_BYTES, _START_BYTES = Nifti1Header.sizeof_hdr, 4096
# The record that ends a zip file.
_END_BYTES = 22
_NUMBER = re.compile(r"[+-]?\d+[.,]?\d*(e[+-]?\d+)?", re.IGNORECASE)

TextRows = list[dict[str, str]]
# Whether a table without a checksum has all its rows.
RowCheck = Callable[[Path, TextRows], bool]


def checksums(folder: Path, names: Iterable[str]) -> dict[str, str | None]:
    """Of the named files, but for JSON, to which users may add keys of their own."""
    return {name: file_digest(folder / name) for name in names if not name.endswith(".json")}


def damaged_files(
    folder: Path, record: Mapping[str, Any], has_all_rows: RowCheck, *, thorough: bool = False, written: float = 0
) -> Iterator[str]:
    """A sentence on each damaged file among the record's `Outputs`. Files that were deleted are not damaged.

    Unless the check is `thorough`, a file whose ends are as we wrote them is whole, which is enough to tell a copy
    that was interrupted. Only tables, and archives that have changed since the record was `written`, are then read
    through. Whatever else is used is checked as it is read.
    """
    for name in record.get("Outputs", ()):
        # A large study has 200,000 files, and a Path for each would take longer than the check.
        if (thorough or not _has_both_ends(f"{folder}/{name}", written)) and (path := folder / name).exists():
            try:
                _check(path, record.get(CHECKSUMS, {}).get(name), has_all_rows)
            except DAMAGE as error:
                yield describe_damage(path, error)


def _has_both_ends(path: str, written: float) -> bool:
    if not path.endswith((".json", ".npz", ".zip", ".gz")):
        return False
    try:
        with open(path, "rb", buffering=0) as file:  # noqa: PTH123
            start = file.read(_START_BYTES)
            file.seek(-_END_BYTES, os.SEEK_END)
            end, changed = file.read(), os.fstat(file.fileno()).st_mtime > written
        if path.endswith(".json"):
            return start.startswith(b"{") and end.endswith(b"\n}\n")
        if path.endswith(".gz"):
            # A gzip file ends with the length of its content, modulo 2^32.
            header = isal_zlib.decompressobj(31).decompress(start, _HEADER_BYTES)
            return int.from_bytes(end[-4:], "little") == _stored_bytes(header) % 2**32
        return end.startswith(b"PK\5\6") and not changed
    except DAMAGE:
        return False


def describe_damage(path: Path, error: BaseException) -> str:
    # A reader of users' files advises editing them, so its own cause is given instead.
    error = error.__cause__ or error if isinstance(error, InputError) else error
    if isinstance(error, KeyError):
        cause = f"it lacks {error}"
    else:
        cause = getattr(error, "strerror", None) or str(error).replace(str(path), "it").partition(". ")[0]
    return f"{path.name} is damaged ({cause.rstrip('.')})."


def _check(path: Path, checksum: str | None, has_all_rows: RowCheck) -> None:
    if path.suffix == ".json":
        read_json_object(path)
    elif checksum and file_digest(path) == checksum:
        return
    elif path.suffix == ".gz":
        # An image that differs but is whole was edited in a viewer, which is no damage.
        _check_image(path)
    elif checksum:
        if path.suffix in (".npz", ".zip") or hashlib.sha256(as_written(path).encode()).hexdigest() != checksum:
            raise ValueError("its checksum differs from the saved one")
    elif path.suffix == ".npz":
        with zipfile.ZipFile(path) as archive:
            if array := archive.testzip():
                raise ValueError(f"{array} fails its CRC")
    elif not _is_complete_text(path, has_all_rows):
        raise ValueError("its end is missing")


def _check_image(path: Path) -> None:
    content = igzip.decompress(path.read_bytes())
    if len(content) != _stored_bytes(content[:_HEADER_BYTES]):
        raise EOFError("its end is missing")


# A study's images have few different headers.
@lru_cache(maxsize=256)
def _stored_bytes(start: bytes) -> int:
    header = Nifti1Header(start, check=False)
    return int(header["vox_offset"]) + math.prod(header.get_data_shape()) * header.get_data_dtype().itemsize


def text_rows(path: Path, content: bytes | None = None) -> TextRows:
    """The cells of one of our tables, also after a spreadsheet has saved it again."""
    return read_texts(path, *_ID_COLUMNS, content=content)


def text_columns(path: Path) -> dict[str, Sequence[str]]:
    """The same by column."""
    header, rows = read_cells(path, *_ID_COLUMNS)
    return dict(zip(header, zip(*rows, strict=True) if rows else [()] * len(header), strict=True))


def number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return float(text.replace(MISSING, "nan").replace(",", "."))


def typed_rows(path: Path, content: bytes | None = None) -> tuple[list[str], list[dict[str, Any]]]:
    """A table's columns and rows, from which `table_text` makes the very text that we wrote."""

    def value(cell: str) -> Any:
        return number(cell) if _NUMBER.fullmatch(cell) else {"true": True, "false": False}.get(cell.lower(), cell)

    rows = [{name: value(cell) for name, cell in row.items()} for row in text_rows(path, content)]
    return [name for name in read_columns(path, *_ID_COLUMNS, content=content) if name], rows


def as_written(path: Path) -> str:
    """The text as we would write it, without what a spreadsheet or another system's line ends have changed."""
    if path.suffix != ".tsv":
        return path.read_text()
    columns, rows = typed_rows(path)
    return table_text(rows, columns)


def _is_complete_text(path: Path, has_all_rows: RowCheck) -> bool:
    if not path.read_bytes().rstrip(b"\0").endswith(b"\n"):
        return False
    if path.suffix == ".tsv":
        return has_all_rows(path, text_rows(path))
    # The last line of an ITK transform.
    return "FixedParameters" in path.read_text()


def scan_has_all_rows(path: Path, rows: TextRows) -> bool:
    """A table of the user's own regions can have any rows. No number of ours is read from it."""
    names = [row.get("name") for row in rows]
    if path.name.endswith(f"_seg-{PARCELS}_volumes.tsv"):
        return set(names) >= set(cortical_regions())
    if path.name.endswith("_lesions.tsv"):
        mask_mm3 = mask_volume(path.with_name(path.name.replace("_lesions.tsv", "_volumes.tsv")))
        return adds_up([row["volume_mm3"] for row in rows], mask_mm3)
    return "_seg-" in path.name or INTRACRANIAL in names


def mask_volume(volumes: Path) -> float | None:
    """The lesion mask's volume according to a scan's `volumes.tsv`, unless that table is itself damaged."""
    try:
        rows = {row["name"]: row for row in text_rows(volumes)}
        return number(rows[label_table()[LESION].name]["label_volume_mm3"]) if INTRACRANIAL in rows else None
    except (InputError, KeyError, ValueError):
        return None


def adds_up(volumes: Sequence[str], total_mm3: float | None, step_mm3: float = 0.001) -> bool:
    """Each volume was rounded to `step_mm3`, the total to 0.001 mm3, and the size of a voxel to float32."""
    rounding = (step_mm3 / 2 + 0.001) * (len(volumes) + 1)
    return total_mm3 is None or abs(sum(map(number, volumes)) - total_mm3) <= rounding + 1e-6 * total_mm3
