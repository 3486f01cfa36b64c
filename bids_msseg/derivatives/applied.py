"""The record of the corrections that a scan's files reflect: `<scan>_corrections.tsv` and its sidecar."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from bids_msseg.dataset.sidecars import read_json_object
from bids_msseg.derivatives.saved import SavedScan
from bids_msseg.derivatives.writing import table_text, write_json
from bids_msseg.errors import InputError
from bids_msseg.files import atomic_write

TABLE, SIDECAR = "corrections.tsv", "corrections.json"
OUTCOMES = {
    "applied": "It changed the result.",
    "confirmed": "The result agreed with it already.",
    "overridden": "A later decision, or a later edit of the mask, took its place.",
    "undone": "It was taken back.",
    "unmatched": "Nothing at its position matches it, so it has no effect.",
}
COLUMNS: dict[str, dict[str, Any]] = {
    "participant_id": {"Description": "The participant."},
    "session_id": {"Description": "The session."},
    "action": {"Description": "As in corrections/decisions.tsv, or mask for a whole edited mask."},
    **{f"{axis}_mm": {"Description": "The position that was given.", "Units": "mm"} for axis in "xyz"},
    "reviewer": {"Description": "Who decided. For a mask without a sidecar, the owner of its file."},
    "date": {"Description": "When."},
    "reason": {"Description": "Why."},
    "outcome": {"Description": "What came of it.", "Levels": OUTCOMES},
    "lesion": {"Description": "The number of the lesion or possible lesion that it concerns."},
    "load_change_mm3": {"Description": "What it adds to the lesion load.", "Units": "mm^3"},
}


class Applied(NamedTuple):
    """digest: of the corrections. in_mask: the identities of the decisions that shaped the mask.

    corrected: whether the mask or the changes differ from the automatic ones. problems: what a user must look into.
    """

    digest: str
    rows: list[dict[str, Any]]
    in_mask: list[str]
    corrected: bool
    automatic_mm3: float | None
    problems: list[str]


_KEYS = ("Digest", "Rows", "InMask", "Corrected", "AutomaticLesionVolume", "Problems")


def read_applied(scan: SavedScan) -> Applied | None:
    """A record that cannot be read is as good as none: the corrections are then applied again."""
    try:
        sidecar = read_json_object(scan.path(SIDECAR)) if scan.has(SIDECAR) else {}
        return Applied._make(sidecar[key] for key in _KEYS)
    except (InputError, KeyError):
        return None


def has_table(scan: SavedScan, applied: Applied) -> bool:
    return scan.has(TABLE) and scan.path(TABLE).read_bytes() == _text(applied.rows).encode()


def write_applied(table: Path, applied: Applied) -> None:
    atomic_write(table, _text(applied.rows))
    write_json(table.with_suffix(".json"), COLUMNS | dict(zip(_KEYS, applied, strict=True)))


def _text(rows: Sequence[Mapping[str, Any]]) -> str:
    return table_text(rows, list(COLUMNS))
