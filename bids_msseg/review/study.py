"""One output folder under review. Only `corrections/` is written to, and no table of participants is ever read."""

import hashlib
import re
import tempfile
import threading
import time
from collections import OrderedDict
from pathlib import Path
from typing import Any

import numpy as np
from werkzeug.exceptions import NotFound

from bids_msseg.corrections.decisions import ACTIONS, FOLDER, ON_SCANS, UNDO, Decision, decision_table
from bids_msseg.corrections.masks import given_mask, keep_edits, timestamp
from bids_msseg.corrections.pending import corrections_of
from bids_msseg.derivatives.folder import update_bidsignore
from bids_msseg.derivatives.saved import SavedScan, find_scans
from bids_msseg.derivatives.staging import WORK_FOLDER, exclusive
from bids_msseg.errors import InputError
from bids_msseg.review.listing import Listing, progress, stamp_of
from bids_msseg.review.state import describe_changes, describe_lesions, last_of, signed
from bids_msseg.review.view import ScanView

# Scans that stay in memory, so that a few reviewers can each work on one.
MOST_OPEN = 3
LONGEST_TEXT = 500


def open_study(output_dir: Path, *, hide_labels: bool = False) -> "ReviewedStudy":
    """Whatever would keep a decision from being saved is an error now, before anyone has made one."""
    if not any(scan.has("dseg.json") for scan in find_scans(output_dir)):
        raise InputError(f"{output_dir} has no results to review. Give the participant level's output folder.")
    try:
        for folder in (output_dir / FOLDER, output_dir / WORK_FOLDER):
            folder.mkdir(exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        update_bidsignore(output_dir)
    except OSError as error:
        raise InputError(
            f"{output_dir} cannot be written to ({error.strerror}), so no decision could be saved in {FOLDER}/. "
            "Ask for write permission, mount it without :ro, or review a copy."
        ) from error
    decision_table(output_dir).all()
    return ReviewedStudy(output_dir, hide_labels)


class ReviewedStudy:
    def __init__(self, root: Path, hide_labels: bool) -> None:
        self.root, self.decisions, self._hide_labels = root, decision_table(root), hide_labels
        self._listing, self._lock = Listing(), threading.Lock()
        self._scans: dict[str, SavedScan] = {}
        self._open: OrderedDict[SavedScan, ScanView] = OrderedDict()

    def blinded(self, text: str) -> str:
        def code(found: re.Match) -> str:
            return f"sub-{hashlib.sha256(found[0].encode()).hexdigest()[:8]}"

        return re.sub("sub-[A-Za-z0-9+]+", code, text) if self._hide_labels else text

    def _find(self) -> dict[str, SavedScan]:
        self._scans = {self.blinded(scan.name): scan for scan in find_scans(self.root) if scan.has("dseg.json")}
        return self._scans

    def scan(self, name: str) -> SavedScan:
        """A name from a request is only ever looked up, and never becomes part of a path."""
        if scan := self._scans.get(name) or self._find().get(name):
            return scan
        raise NotFound("This study has no result of that name.")

    def listing(self) -> list[dict[str, Any]]:
        """The most doubtful first. The order does not depend on the progress, so that no row moves during a review."""
        rows = []
        for name, scan in sorted(self._find().items()):
            summary, done = self._listing.summary(scan), progress(scan, self.decisions.of(scan))
            reasons = [self.blinded(reason) for reason in summary.reasons]
            rows.append((summary.doubt, summary._asdict() | done | {"name": name, "reasons": reasons}))
        return [row for _, row in sorted(rows, key=lambda entry: entry[0], reverse=True)]

    def view(self, name: str) -> ScanView:
        scan = self.scan(name)
        with self._lock:
            if scan not in self._open or self._open[scan].stamp != stamp_of(scan):
                self._open[scan] = ScanView(scan)
            self._open.move_to_end(scan)
            while len(self._open) > MOST_OPEN:
                self._open.popitem(last=False)
            return self._open[scan]

    def describe(self, name: str) -> dict[str, Any]:
        view = self.view(name)
        with view.lock:
            if view.is_edited():
                with exclusive(self.root, view.scan.name):
                    keep_edits(view.scan)
            described = view.describe() | describe_lesions(view, corrections_of(view.scan))
        texts = {key: [self.blinded(text) for text in described[key]] for key in ("reasons", "problems")}
        return described | texts | {"name": name, "changes": self._listing.summary(view.scan).changes}

    def describe_changes(self, name: str) -> dict[str, Any]:
        view = self.view(name)
        with view.lock:
            return describe_changes(view)

    def decide(self, name: str, asked: Any) -> dict[str, Any]:
        """Save one decision, and return it. For `undo`, the one that it takes back is returned."""
        scan = self.scan(name)
        if not isinstance(asked, dict) or (action := asked.get("action")) not in list(ACTIONS):
            raise InputError(f"A decision needs an action: one of {', '.join(ACTIONS)}.")
        if not (reviewer := _text(asked.get("reviewer"))):
            raise InputError("Type your name in the field Reviewer first.")
        target = last_of(corrections_of(scan), reviewer) if action == UNDO else None
        if action == UNDO and target is None:
            edited = " Those that are part of the edited mask are reversed by Accept or Reject."
            has_mask = given_mask(scan)[0] is not None
            raise InputError(f"{reviewer} has made no decision on this scan that could be undone.{edited * has_mask}")
        position = target.position if target else None if action in ON_SCANS else _position(asked.get("position"))
        if action == "add" and not self.view(name).is_in_brain(np.array(position)):
            raise InputError("That place is outside the brain, so no lesion was added.")
        signature = reviewer, timestamp(time.time()), _text(asked.get("reason"))
        self.decisions.append(decision := Decision(scan.participant, scan.session, action, position, *signature))
        return signed(target or decision) | {"position": position}


def _text(value: Any) -> str | None:
    text = " ".join("".join(char if char.isprintable() else " " for char in str(value or "")).split())
    if len(text) > LONGEST_TEXT:
        raise InputError(f"A name or a reason may have {LONGEST_TEXT} characters. Shorten it.")
    return text or None


def _position(value: Any) -> tuple[float, ...]:
    numbers = value if isinstance(value, list) else []
    if len(numbers) != 3 or not all(isinstance(mm, int | float) and abs(mm) < 1e4 for mm in numbers):
        raise InputError("This decision needs a position: three numbers, in mm.")
    return tuple(round(float(mm), 2) + 0.0 for mm in numbers)
