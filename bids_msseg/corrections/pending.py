"""A scan's corrections as they stand in `corrections/`, and whether its files reflect them."""

import hashlib
from collections import Counter
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from bids_msseg.corrections.decisions import FOLDER, ON_CHANGES, ON_SCANS, UNDO, Decision, decision_table, standing
from bids_msseg.corrections.masks import MASK_NAME, GivenMask, edited_in_place, given_mask
from bids_msseg.derivatives.applied import SIDECAR, TABLE, has_table, read_applied
from bids_msseg.derivatives.automatic import is_corrected
from bids_msseg.derivatives.change_files import CORRECTIONS, ChangeFiles
from bids_msseg.derivatives.saved import SavedScan, find_scans
from bids_msseg.errors import InputError


class Corrections(NamedTuple):
    """`orphans` are edited masks that do not count."""

    decisions: list[Decision]
    mask: GivenMask | None
    orphans: list[Path]

    def __bool__(self) -> bool:
        return bool(self.decisions or self.mask or self.orphans)

    def on_result(self) -> dict[int, Decision]:
        """The standing decisions on lesions and changes, by their index."""
        return {index: each for index, each in standing(self.decisions).items() if each.action not in ON_SCANS}

    def in_mask(self) -> set[int]:
        """The indices of those that had shaped the mask before it was edited."""
        included, found = Counter(self.mask.includes if self.mask else ()), set()
        for index, decision in self.on_result().items():
            if included[decision.identity] > 0:
                included[decision.identity] -= 1
                found.add(index)
        return found

    def effect(self) -> list:
        """All that can change a result. It is empty if nothing can."""
        mask = [(self.mask.digest, self.mask.about.get("Space"), self.mask.includes)] if self.mask else []
        return [*mask, *((each.action, each.position) for each in self.on_result().values())]


def corrections_of(scan: SavedScan) -> Corrections:
    return Corrections(decision_table(scan.root).of(scan), *given_mask(scan))


def series_of(root: Path, participant: str) -> list[SavedScan]:
    """The sessions that have changes between them, in order."""
    return [SavedScan(root, participant, label) for label in ChangeFiles(root, participant).reported_sessions()]


def session_before(scan: SavedScan) -> SavedScan | None:
    series = series_of(scan.root, scan.participant)
    return series[series.index(scan) - 1] if scan in series[1:] else None


def _digest(parts: object) -> str:
    return hashlib.sha256(repr(parts).encode(errors="backslashreplace")).hexdigest()[:16]


def pair_digest(earlier: SavedScan, later: SavedScan) -> str | None:
    """Of what the changes between two sessions depend on, if that is anything."""
    effects = [corrections_of(scan).effect() for scan in (earlier, later)]
    return _digest(effects) if any(effects) else None


def scan_digest(scan: SavedScan) -> str | None:
    if not (own := corrections_of(scan)):
        return None
    parts = [own.effect(), [each.row() for each in own.decisions], [path.name for path in own.orphans]]
    # What comes of a decision on a change depends on the session before as well.
    if any(each.action in ON_CHANGES for each in own.decisions) and (earlier := session_before(scan)):
        parts.append([earlier.session, corrections_of(earlier).effect()])
    return _digest([*parts, own.mask and own.mask.about])


def has_result(scan: SavedScan) -> bool:
    return scan.has("dseg.json") and scan.quality()["Status"] not in ("missing", "damaged")


def is_behind(scan: SavedScan) -> bool:
    """Whether the scan's files reflect other corrections than it has."""
    digest, applied = scan_digest(scan), read_applied(scan)
    if digest is None:
        behind = is_corrected(scan) or scan.has(SIDECAR) or scan.has(TABLE)
    else:
        behind = applied is None or applied.digest != digest or not has_table(scan, applied)
    return (behind or bool(edited_in_place(scan))) and has_result(scan)


def pairs_behind(root: Path, participant: str) -> dict[tuple[SavedScan, SavedScan], str | None]:
    """The consecutive sessions whose changes reflect other corrections than they have, with the digest of those."""
    files = ChangeFiles(root, participant)
    applied = (files.record() or {}).get(CORRECTIONS, {})
    digests = {pair: pair_digest(*pair) for pair in pairwise(series_of(root, participant))}
    behind = {pair: own for pair, own in digests.items() if own != applied.get(f"ses-{pair[1].session}")}
    if not behind or files.damage():
        return {}
    return {pair: own for pair, own in behind.items() if all(map(has_result, pair))}


def corrections_are_due(root: Path, participant: str) -> bool:
    try:
        scans = find_scans(root, participant) if root.is_dir() else []
        return any(map(is_behind, scans)) or bool(pairs_behind(root, participant))
    except InputError:
        return True


def strays(root: Path) -> Iterator[str]:
    """A sentence on each correction that belongs to no scan with a result."""
    table, folder = decision_table(root), root / FOLDER
    if not folder.is_dir():
        return
    scans, rows = find_scans(root), table.all()
    results = [scan for scan in scans if scan.has("dseg.json")]
    owned = {each.place for scan in results for each in table.of(scan)}
    owned |= {each.place for scan in set(scans) - set(results) for each in table.of(scan) if each.action == "exclude"}
    lost: dict[tuple, list[Decision]] = {}
    for each in (each for each in rows if each.place not in owned and each.action != UNDO):
        lost.setdefault((each.participant, each.session), []).append(each)
    for first, *more in lost.values():
        name, others = SavedScan(root, first.participant, first.session).name, f", and {len(more)} more" * bool(more)
        sessions = [f"ses-{scan.session}" for scan in results if scan.participant == first.participant and scan.session]
        remedy = f"Name one of the sessions {', '.join(sessions)}" if sessions else "Segment it, or correct the ids"
        yield f"{first.place}{others}: not applied, as {name} has no result. {remedy}."
    names = {scan.name for scan in results}
    for name in sorted(path.name for path in folder.iterdir() if path.name.endswith((".nii", ".nii.gz"))):
        if not (match := MASK_NAME.fullmatch(name)) or match["scan"] not in names:
            yield f"{folder / name} is not applied. Name it <scan>_label-L_mask.nii.gz, after a scan that has a result."
