"""The sentences that open a participant's page: what was found, and what changed."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from bids_msseg.atlas.labels import WHOLE_BRAIN
from bids_msseg.reports.changes import Tally
from bids_msseg.reports.corrections import review_sentences
from bids_msseg.reports.page import number
from bids_msseg.words import capitalised, counted, joined

# A scan or the changes, as `participant.py` and `changes.py` describe them for the page.
Described = Mapping[str, Any]

# What is said of one scan with this status, and of several.
_VERDICTS = {
    "pass": ("passed the automatic checks", "passed the automatic checks"),
    "warn": ("has a warning", "have warnings"),
    "fail": ("failed", "failed"),
    "missing": ("is not finished", "are not finished"),
    "damaged": ("has damaged files", "have damaged files"),
}
_PLACES = {"deep-white-matter": "deep"}


def summarise(scans: Sequence[Described], changes: Described | None, damaged: bool) -> list[str]:
    """A paragraph each on what was found, what changed and any review. `damaged` is whether any saved file is."""
    usable = {f"ses-{each['scan'].session}": each for each in scans if each["numbers"]}
    # Only compared sessions are known to be in the order of time.
    in_order = [name for name in (changes["sessions"] if changes else ()) if name in usable] or list(usable)
    found = [_verdict(scans[0]) if len(scans) == 1 else _verdicts(scans)]
    if usable:
        found += _findings(usable[in_order[-1]], f"in {in_order[-1]}, " * (len(scans) > 1))
    reviewed = [sentence for each in scans for sentence in _review(each, named=len(scans) > 1)]
    if changes and usable.keys() >= set(changes["sessions"]):
        changed = [*_lesion_changes(changes["tallies"], usable[in_order[-1]]), *_brain_change(changes)]
        if left_out := [name for name in usable if name not in changes["sessions"]]:
            changed.append(f"The comparison leaves out {joined(left_out)}.")
    elif len(usable) < 2:
        changed = ["There are not two usable sessions to compare."] * (len(scans) > 1)
    elif damaged:
        changed = ["No changes are given, because saved files are damaged."]
    else:
        changed = ["The sessions have not been compared. Run with --longitudinal to measure what changed."]
    return [" ".join(sentences) for sentences in (found, changed, reviewed) if sentences]


def _review(scan: Described, *, named: bool) -> Iterator[str]:
    session = scan["scan"].session
    return review_sentences(scan["applied"], f"ses-{session}" if named and session else None)


def _verdict(scan: Described) -> str:
    status = scan["quality"]["Status"]
    if status == "warn":
        return f"The scan has {counted(len(scan['quality']['Reasons']) or 1, 'warning')}, so use its numbers with care."
    return f"The scan {_VERDICTS[status][0]}{', so it has no numbers' * (status != 'pass')}."


def _verdicts(scans: Sequence[Described]) -> str:
    clauses = []
    for status, (of_one, of_several) in _VERDICTS.items():
        own = [each["scan"] for each in scans if each["quality"]["Status"] == status]
        if len(own) == len(scans):
            return f"{'Both' if len(own) == 2 else f'All {len(own)}'} sessions {of_several}."
        if own:
            names = [f"ses-{scan.session}" if scan.session else scan.name for scan in own]
            clauses.append(f"{joined(names)} {of_one if len(own) == 1 else of_several}")
    return f"Of {len(scans)} sessions, {'; '.join(clauses)}."


def _findings(scan: Described, where: str) -> Iterator[str]:
    numbers = scan["numbers"]
    measures, regions = numbers["measures"], numbers["regions"]
    if regions is None:
        doubt = ", which is unreliable in this scan" * (WHOLE_BRAIN in scan["damaged"])
        yield capitalised(f"{where}the brain's volume is {number(measures['brain_mm3'] / 1000, 0)} ml{doubt}.")
        yield "Lesions were not segmented."
        return
    count, ml = measures["lesion_count"], measures["lesion_volume_mm3"] / 1000
    if scan["provenance"]["Settings"].get("lesion_masks"):
        lesions = f"the supplied mask has {_some(count, 'lesion')}"
    else:
        lesions = f"{_some(count, 'lesion was', 'lesions were')} found"
    load = f", with a lesion load of {number(ml, 2) if ml >= 0.005 else 'under 0.01'} ml" * bool(count)
    yield capitalised(f"{where}{lesions}{load}.")
    places = {_PLACES.get(name, name): region["count"] for name, region in regions.items() if region["count"]}
    if len(places) == 1:
        yield f"{'It is' if count == 1 else 'They are all'} {next(iter(places))}."
    elif places:
        (commonest, most), *others = sorted(places.items(), key=lambda place: -place[1])
        shares = [f"{counted(most, 'is', 'are')} {commonest}", *(f"{own} {place}" for place, own in others)]
        yield f"Of these, {joined(shares)}."
    if possible := len(numbers["possible"]):
        yield f"That leaves out {counted(possible, 'possible lesion')}, listed below."
    doubtful = sum(bool(lesion["enhancing"]) for lesion in numbers["possible"])
    if "enhancing_count" in measures:
        some = (
            counted(found, "lesion seems", "lesions seem")
            if (found := measures["enhancing_count"])
            else "no lesion seems"
        )
        yield f"After contrast, {some} to enhance."
    if doubtful:
        yield f"Of the possible lesions, {counted(doubtful, 'seems', 'seem')} to enhance."


def _lesion_changes(tallies: Sequence[Tally], last: Described) -> Iterator[str]:
    if not tallies:
        if last["numbers"]["regions"] is not None:
            yield "The sessions' lesions were not compared."
        return
    *before, latest = tallies
    new, enlarging = latest.counts["new"], latest.counts["enlarging"]
    nothing = "no new or enlarging lesion was found"
    found = f"{_some(new, 'new lesion')} and {_some(enlarging, 'enlarging lesion')} were found"
    yield f"From {latest.earlier} to {latest.later}, {found if new or enlarging else nothing}."
    if latest.possible:
        yield f"That leaves out {counted(latest.possible, 'possible change')}."
    if uncovered := latest.counts["uncovered"]:
        yield f"One of the two scans does not cover {counted(uncovered, 'lesion')}, which could not be compared."
    if before:
        new, enlarging = (sum(tally.counts[kind] for tally in before) for kind in ("new", "enlarging"))
        yield (
            f"Before that, from {before[0].earlier} to {before[-1].later}, there were {_some(new, 'new lesion')} and "
            f"{_some(enlarging, 'enlargement')}."
        )


def _brain_change(changes: Described) -> Iterator[str]:
    row = next((row for row in changes["overall"] if row["structure"] == WHOLE_BRAIN), None)
    if row and (change := row["change_percent"]) is not None:
        error, yearly = row.get("standard_error_percent"), row["change_percent_per_year"]
        margin = "" if error is None else f" \u00b1 {number(2 * error, 2)}% (two standard errors)"
        rate = "" if yearly is None else f", or {number(yearly, 2, '+')}% a year"
        yield (
            f"From {row['from_session']} to {row['to_session']}, the brain's volume changed by "
            f"{number(change, 2, '+')}%{margin}{rate}."
        )
        if row.get("reliable") == "false":
            yield "That is unreliable, because part of the brain is cut off or abnormal."
        elif error is None:
            yield "Its uncertainty was not measured."
        elif abs(change) <= 2 * error:
            yield "A change of that size may be noise."
    if changes["cautions"]:
        yield f"Read the {'caution' if len(changes['cautions']) == 1 else 'cautions'} below before you use the changes."


def _some(count: int, noun: str, plural: str | None = None) -> str:
    return counted(count, noun, plural) if count else f"no {plural or noun + 's'}"
