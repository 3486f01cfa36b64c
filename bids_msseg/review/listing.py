"""What the list of scans says of each. It reads only small files, and each of them once."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from bids_msseg.corrections.approved import still_approved
from bids_msseg.corrections.decisions import ON_CHANGES, ON_SCANS, Decision, approval_of, standing, verdict_of
from bids_msseg.dataset.sidecars import read_json_object
from bids_msseg.derivatives.applied import read_applied
from bids_msseg.derivatives.automatic import AutomaticResult
from bids_msseg.derivatives.change_files import ChangeFiles
from bids_msseg.derivatives.integrity import DAMAGE, typed_rows
from bids_msseg.derivatives.saved import SavedScan
from bids_msseg.longitudinal.revised import COUNTED


class Summary(NamedTuple):
    """to_check: its lesions and `changes`, with possible ones. expected_errors: how many the model has wrong."""

    status: str
    reasons: list[str]
    to_check: int
    changes: int
    expected_errors: float

    @property
    def doubt(self) -> tuple:
        return self.status not in ("pass", "warn"), len(self.reasons), self.expected_errors


def probability_of(row: Mapping[str, Any]) -> float | None:
    """Of a lesion or a change. Without a calibrated one, that of its voxels stands in."""
    given = (row.get(name) for name in ("lesion_probability", "probability", "mean_probability"))
    return next((value for value in given if isinstance(value, float) and math.isfinite(value)), None)


def uncertainty(probability: float | None) -> float:
    """The chance that the model has it wrong. One that it has no opinion on is taken for a toss-up."""
    return 0.5 if probability is None else min(probability, 1 - probability)


def _time_of(path: Path) -> int | None:
    try:
        return path.stat().st_mtime_ns
    except OSError:
        return None


def stamp_of(scan: SavedScan) -> tuple:
    """It changes whenever a run writes the scan's files or the participant's changes."""
    paths = scan.path("dseg.json"), scan.path("qc.json"), ChangeFiles(scan.root, scan.participant).sidecar
    return tuple(map(_time_of, paths))


class Listing:
    def __init__(self) -> None:
        self._known: dict[SavedScan, tuple[tuple, Summary]] = {}

    def summary(self, scan: SavedScan) -> Summary:
        if (stamp := stamp_of(scan)) != self._known.get(scan, (None,))[0]:
            self._known[scan] = stamp, _summarise(scan)
        return self._known[scan][1]


def _summarise(scan: SavedScan) -> Summary:
    files = ChangeFiles(scan.root, scan.participant)
    try:
        quality, rows = read_json_object(scan.path("qc.json")), list(AutomaticResult(scan).rows)
        lesions = len(rows)
        for path in (path for path in (files.lesions, files.possible) if scan.session and path.exists()):
            changes = (row for row in typed_rows(path)[1] if row["to_session"] == f"ses-{scan.session}")
            rows += [row for row in changes if row["change"] in COUNTED]
        errors = sum(uncertainty(probability_of(row)) for row in rows)
        return Summary(quality["Status"], list(quality["Reasons"]), len(rows), len(rows) - lesions, round(errors, 1))
    except DAMAGE:
        return Summary("damaged", ["Some of its files are damaged. Run the participant level on it again."], 0, 0, 0)


def progress(scan: SavedScan, decisions: list[Decision]) -> dict[str, Any]:
    own = [each for each in standing(decisions).values() if each.action not in ON_SCANS]
    places = {(each.action in ON_CHANGES, each.position) for each in own}
    verdict = verdict_of(decisions)
    if approval_of(decisions) and not still_approved(decisions, read_applied(scan)):
        verdict = None
    return {"decided": len(places), "verdict": verdict and verdict.action, "by": verdict and verdict.reviewer}
