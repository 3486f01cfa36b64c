"""Writing JSON files and tables."""

import csv
import io
import json
import math
from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from pathlib import Path
from typing import Any

from bids_msseg.errors import InputError
from bids_msseg.files import atomic_write

FORMAT_VERSION = 1
MISSING = "n/a"
_FORMULA_STARTS = ("=", "+", "-", "@")


def check_format_version(version: int, source: Path) -> None:
    """Refuse derivatives that a later release wrote in a format unknown to this one."""
    if version > FORMAT_VERSION:
        raise InputError(
            f"{source} has format version {version}, and this bids-msseg reads up to {FORMAT_VERSION}. "
            "Upgrade bids-msseg, or choose another output folder."
        )


def write_json(path: Path, obj: Any) -> None:
    """Write strict JSON. NumPy values and paths are converted; NaN and infinity become null."""
    atomic_write(path, json.dumps(_plain(obj), indent=2, ensure_ascii=False, allow_nan=False) + "\n")


def write_table(path: Path, rows: Sequence[Mapping[str, Any]], columns: Mapping[str, Mapping[str, Any]]) -> None:
    """Write the `columns` of `rows` as a TSV file, and their descriptions as its JSON sidecar."""
    write_json(path.with_suffix(".json"), {_cell(name): description for name, description in columns.items()})
    atomic_write(path, table_text(rows, list(columns)))


def table_text(rows: Sequence[Mapping[str, Any]], columns: Sequence[str]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    writer.writerow(_cell(name) for name in columns)
    writer.writerows([_cell(row.get(name)) for name in columns] for row in rows)
    return text.getvalue()


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value


def _cell(value: Any) -> str:
    if type(value) is float:
        return f"{value:.10g}" if math.isfinite(value) else MISSING
    value = _plain(value)
    if value is None:
        return MISSING
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, Integral):
        return str(value)
    if isinstance(value, Real):
        return f"{float(value):.10g}"
    text = " ".join(str(value).split())
    # A spreadsheet would run such text as a formula.
    return f"'{text}" if text.startswith(_FORMULA_STARTS) else text or MISSING
