"""`corrections/decisions.tsv`: reading it, adding a row, and which of a scan's rows stand."""

import math
import re
import threading
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any

from bids_msseg.dataset.entities import LABEL
from bids_msseg.dataset.tables import Row, find_table, loose_label, read_columns, read_rows
from bids_msseg.derivatives.saved import SavedScan
from bids_msseg.derivatives.staging import exclusive
from bids_msseg.derivatives.writing import table_text, write_json
from bids_msseg.errors import InputError
from bids_msseg.files import atomic_write, file_digest
from bids_msseg.lesions.matching import REACH_MM

FOLDER = "corrections"
ON_LESIONS = ("reject", "accept", "add")
ON_CHANGES = ("reject-change", "accept-change")
ON_ENHANCEMENT = ("reject-enhancement", "accept-enhancement")
ON_SCANS = ("exclude", "approve")
UNDO = "undo"
ACTIONS = {
    "reject": "The lesion or possible lesion at that position is none.",
    "accept": "The lesion or possible lesion at that position is one.",
    "add": "There is a lesion at that position. Its outline is grown from the images.",
    "reject-change": "The change since the session before, at that position, is none.",
    "accept-change": "The change or possible change at that position is one.",
    "reject-enhancement": "The lesion at that position does not enhance.",
    "accept-enhancement": "The lesion at that position enhances.",
    "exclude": "The scan is left out of the group level.",
    "approve": "The scan has been reviewed.",
    UNDO: "The latest decision at that position is taken back. Without a position, an approval or exclusion is.",
}
AXES = ("x_mm", "y_mm", "z_mm")
COLUMNS: dict[str, dict[str, Any]] = {
    "participant_id": {"Description": "The participant."},
    "session_id": {"Description": "The session, or n/a without sessions."},
    "action": {"Description": "What was decided. A later row overrides an earlier one.", "Levels": ACTIONS},
    **{axis: {"Description": "The position, as in the scan's table of lesions.", "Units": "mm"} for axis in AXES},
    "reviewer": {"Description": "Who decided."},
    "date": {"Description": "When."},
    "reason": {"Description": "Why."},
}
# No scanner's coordinates reach this far.
FURTHEST_MM = 1e5


@dataclass(frozen=True)
class Decision:
    """One row. Labels are without `sub-` and `ses-`, and `place` names its file and line."""

    participant: str
    session: str | None
    action: str
    position: tuple[float, ...] | None = None
    reviewer: str | None = None
    date: str | None = None
    reason: str | None = None
    place: str = field(default="", compare=False)

    def row(self) -> dict[str, Any]:
        return {
            "participant_id": f"sub-{self.participant}",
            "session_id": self.session and f"ses-{self.session}",
            "action": self.action,
            **dict(zip(AXES, self.position or [None] * 3, strict=True)),
            **{name: getattr(self, name) for name in ("reviewer", "date", "reason")},
        }

    def is_within(self, mm: float, other: "Decision") -> bool:
        return (
            self.position is not None and other.position is not None and math.dist(self.position, other.position) <= mm
        )

    @property
    def identity(self) -> str:
        """It stays the same when a spreadsheet saves the table again, or someone rewords a reason."""
        return " ".join([self.action, *(f"{mm:.2f}" for mm in self.position or ())])


def undone(decisions: Sequence[Decision]) -> dict[int, int]:
    """For each of a scan's decisions that was taken back, by its index: that of the row which did so."""
    taken_back: dict[int, int] = {}
    for index, undo in enumerate(decisions):
        if undo.action == UNDO:
            standing = [n for n in range(index) if decisions[n].action != UNDO and n not in taken_back]
            there = [n for n in standing if decisions[n].position == undo.position]
            there = there or [n for n in standing if decisions[n].is_within(REACH_MM, undo)]
            if candidates := [n for n in there if decisions[n].reviewer == undo.reviewer] or there:
                taken_back[candidates[-1]] = index
    return taken_back


def standing(decisions: Sequence[Decision]) -> dict[int, Decision]:
    taken_back = undone(decisions)
    return {index: each for index, each in enumerate(decisions) if each.action != UNDO and index not in taken_back}


def verdict_of(decisions: Sequence[Decision]) -> Decision | None:
    """The latest approval or exclusion of a scan."""
    return next((each for each in reversed(standing(decisions).values()) if each.action in ON_SCANS), None)


def approval_of(decisions: Sequence[Decision]) -> Decision | None:
    """The latest approval, unless an exclusion came after it."""
    verdict = verdict_of(decisions)
    return verdict if verdict and verdict.action == "approve" else None


def has_lapsed(decisions: Sequence[Decision]) -> bool:
    """Whether the scan is approved, but other decisions on its lesions stand now than did then."""
    if (approval := approval_of(decisions)) is None:
        return False
    then, now = (
        [index for index, each in standing(own).items() if each.action not in ON_SCANS]
        for own in (before(approval, decisions), decisions)
    )
    return then != now


def before(decision: Decision, decisions: Sequence[Decision]) -> Sequence[Decision]:
    return decisions[: next(index for index, each in enumerate(decisions) if each is decision)]


class DecisionTable:
    """The table of one output folder. It is read again whenever the file has changed."""

    def __init__(self, output_dir: Path) -> None:
        self.output_dir, self._lock = output_dir, threading.RLock()
        self._stamp: tuple | None = None
        self._rows: list[Decision] = []
        self._by_participant: dict[str, list[Decision]] = {}

    @property
    def path(self) -> Path:
        found, notes = find_table(usual := self.output_dir / FOLDER / "decisions.tsv")
        if notes and not found:
            raise InputError(notes[0])
        return found or usual

    def all(self) -> list[Decision]:
        with self._lock:
            if (stamp := _stamp(path := self.path)) != self._stamp:
                self._keep(_read(path) if stamp else [], stamp)
            return self._rows

    def of(self, scan: SavedScan) -> list[Decision]:
        with self._lock:
            self.all()
            return [each for each in self._by_participant.get(loose_label(scan.participant), ()) if _names(each, scan)]

    def append(self, decision: Decision) -> None:
        """The file is replaced whole, so a kill leaves it with the new row or without, and never with half of it."""
        with self._lock, exclusive(self.output_dir, FOLDER):
            rows, path = self.all(), self.path
            text, columns = _appendable(path)
            header, line = table_text([decision.row()], columns).splitlines(keepends=True)
            # A row that could not be read again would block every run.
            try:
                (added,) = _read(path, (header + line).encode(errors="backslashreplace"))
            except (InputError, ValueError) as error:
                raise InputError("This cannot be saved in a table. Shorten or reword the name and reason.") from error
            if not (sidecar := path.with_suffix(".json")).exists():
                write_json(sidecar, COLUMNS)
            atomic_write(path, text + line)
            place = f"{path} line {text.count(chr(10)) + 1}"
            self._keep([*rows, replace(added, place=place)], _stamp(path))

    def _keep(self, rows: list[Decision], stamp: tuple | None) -> None:
        self._rows, self._stamp, self._by_participant = rows, stamp, defaultdict(list)
        for each in rows:
            self._by_participant[loose_label(each.participant)].append(each)


@cache
def decision_table(output_dir: Path) -> DecisionTable:
    return DecisionTable(output_dir)


def _stamp(path: Path) -> tuple | None:
    if not path.exists() and not path.is_symlink():
        return None
    status = path.stat() if path.exists() else path.lstat()
    return path, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _names(decision: Decision, scan: SavedScan) -> bool:
    """A label that a spreadsheet has changed counts unless it is another's. An exclusion may be of all sessions."""

    def means(typed: str, label: str, prefix: Path) -> bool:
        return typed == label or (loose_label(typed) == loose_label(label) and not Path(f"{prefix}-{typed}").is_dir())

    if not means(decision.participant, scan.participant, scan.root / "sub"):
        return False
    if decision.session is None or scan.session is None:
        return decision.session is None and (scan.session is None or decision.action == "exclude")
    return means(decision.session, scan.session, scan.root / f"sub-{scan.participant}" / "ses")


def _is_blank(path: Path) -> bool:
    return path.is_file() and path.stat().st_size < 8 and not path.read_bytes().strip(b"\xef\xbb\xbf \r\n")


def _read(path: Path, content: bytes | None = None) -> list[Decision]:
    if content is None and _is_blank(path):
        return []
    columns = read_columns(path, "participant_id", content=content)
    missing, unknown = [name for name in COLUMNS if name not in columns], set(filter(None, columns)) - set(COLUMNS)
    # An unknown column may be the user's own, or the missing one under another name.
    if "action" in missing or (missing and unknown):
        raise InputError(f"{path} lacks {', '.join(missing)}. Name its columns {', '.join(COLUMNS)}.")
    return [_decision(row) for row in read_rows(path, "participant_id", content=content) if row]


def _decision(row: Row) -> Decision:
    place, cells = next(iter(row.values())).place, {name: cell.text for name, cell in row.items()}
    participant, session = (
        re.sub(f"^{entity}[-_]", "", cells.get(column, ""), flags=re.IGNORECASE)
        for entity, column in (("sub", "participant_id"), ("ses", "session_id"))
    )
    if not LABEL.fullmatch(participant) or (session and not LABEL.fullmatch(session)):
        raise InputError(f"{place} names no scan. Write participant_id as sub-X, and session_id as ses-Y or n/a.")
    if (action := re.sub("[ _]", "-", cells.get("action", "").casefold())) not in ACTIONS:
        raise InputError(f"{place}: the action is {cells.get('action', '')!r}. Write one of {', '.join(ACTIONS)}.")
    placed = action not in ON_SCANS and (action != UNDO or any(axis in cells for axis in AXES))
    if not placed and (axis := next((axis for axis in AXES if re.search(r"[^\W\d]", cells.get(axis, ""))), None)):
        raise InputError(f"{place}: {axis} is {cells[axis]!r}. For {action}, write n/a in x_mm, y_mm and z_mm.")
    position = tuple(_coordinate(cells.get(axis, ""), axis, action, place) for axis in AXES) if placed else None
    # The apostrophe only keeps a spreadsheet from running the text as a formula.
    texts = (re.sub("^'(?=[=+@-])", "", cells.get(name, "")) or None for name in ("reviewer", "date", "reason"))
    reviewer, date, reason = texts
    return Decision(participant, session or None, action, position, reviewer, date, reason, place)


def _coordinate(text: str, axis: str, action: str, place: str) -> float:
    try:
        mm = float(text.removeprefix("'").replace(",", ".").replace("\u2212", "-").replace("_", "?"))
    except ValueError:
        mm = math.nan
    if not abs(mm) < FURTHEST_MM:
        raise InputError(
            f"{place}: {axis} is {repr(text) if text else 'empty'}, but {action} needs a position. "
            "Give x_mm, y_mm and z_mm as in the scan's table of lesions."
        )
    return mm


def _appendable(path: Path) -> tuple[str, list[str]]:
    """The table as tab-separated UTF-8 with all our columns. If it was saved otherwise, a copy of that is kept."""
    if not path.exists() or _is_blank(path):
        return table_text([], list(COLUMNS)), list(COLUMNS)
    content = path.read_bytes()
    columns = content.split(b"\n", 1)[0].decode("utf-8-sig", "replace").strip().split("\t")
    if set(COLUMNS) <= set(columns) and (text := content.decode(errors="ignore")).encode() == content:
        return text + "\n" * (not text.endswith("\n")), columns
    atomic_write(path.with_name(f"{path.name}.{str(file_digest(path))[:8]}.bak"), content)
    columns = list(dict.fromkeys([*COLUMNS, *filter(None, read_columns(path, "participant_id"))]))
    filled = filter(None, read_rows(path, "participant_id"))
    rows = [{name: cell.text for name, cell in row.items()} | _decision(row).row() for row in filled]
    return table_text(rows, columns), columns
