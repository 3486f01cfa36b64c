"""Who changed what, when and why: for a participant's page, the group page and the methods paragraphs."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from bids_msseg.corrections.approved import CHANGED
from bids_msseg.derivatives.applied import Applied
from bids_msseg.words import capitalised, counted, joined

Row = Mapping[str, Any]

# For each action that changes a result: what was done to one thing, and to several.
_DONE = {
    "reject": ("lesion was rejected", "lesions were rejected"),
    "accept": ("possible lesion was accepted", "possible lesions were accepted"),
    "add": ("missed lesion was added", "missed lesions were added"),
    "reject-change": ("change was rejected", "changes were rejected"),
    "accept-change": ("possible change was accepted", "possible changes were accepted"),
    "reject-enhancement": ("lesion was judged not to enhance", "lesions were judged not to enhance"),
    "accept-enhancement": ("lesion was judged to enhance", "lesions were judged to enhance"),
    "mask": ("mask was edited or replaced", "masks were edited or replaced"),
}
_STANDING = ("applied", "confirmed")
_DAY = re.compile(r"\d{4}-\d\d-\d\d")
# A sentence names this many reviewers or reasons. The tables have them all.
MOST_NAMED = 5


def verdict_row(applied: Applied | None) -> Row | None:
    """The approval or exclusion that stands."""
    rows = applied.rows if applied else ()
    verdicts = ("exclude",) if applied and CHANGED in applied.problems else ("approve", "exclude")
    return next((row for row in rows if row["action"] in verdicts and row["outcome"] == "applied"), None)


def review_sentences(applied: Applied | None, session: str | None) -> Iterator[str]:
    """For the top of a participant's page. `session` is to be named."""
    scan = session or "the scan"
    if applied and (done := _done(applied.rows)):
        yield f"The numbers{f' of {session}' * bool(session)} include corrections: {done}."
    if verdict := verdict_row(applied):
        who, why = verdict["reviewer"] or "A reviewer", f" ({verdict['reason']})" if verdict["reason"] else ""
        yield f"{who} {'approved' if verdict['action'] == 'approve' else 'excluded'} {scan}{why}."
    if applied and applied.problems:
        yield f"The review of {scan} has {counted(len(applied.problems), 'warning')}, given below."


def review_methods(scans: Sequence[Applied | None]) -> str:
    """Sentences on the review of one or many scans. An exclusion is not theirs to tell."""
    standing = [[row for row in own.rows if _is_review(row)] for own in scans if own]
    if not (rows := [row for own in standing for row in own]):
        return ""
    looked = sum(map(bool, standing))
    approved = sum(row["action"] == "approve" for row in filter(None, map(verdict_row, scans)))
    share = f"all {looked}" if looked == len(scans) else f"{looked} of the {len(scans)}"
    which = "The lesions" + f" of {share} scans" * (len(scans) > 1)
    verdict = f"{counted(approved, 'scan was', 'scans were')} approved" if len(scans) > 1 else "the scan was approved"
    sentences = [f"{which} were reviewed{_by(rows)}{_when(rows)}{f', and {verdict}' * bool(approved)}."]
    sentences.append(f"In that review, {_done(rows) or 'nothing was changed'}{_why(rows)}.")
    if any(row["action"] == "add" and row["outcome"] == "applied" for row in rows):
        sentences.append("An added lesion was outlined by region growing from the reviewer's point.")
    return " ".join(map(capitalised, sentences))


def _is_review(row: Row) -> bool:
    return row["outcome"] in _STANDING and row["action"] != "exclude"


def _done(rows: Sequence[Row]) -> str:
    counts = Counter(row["action"] for row in rows if row["outcome"] == "applied")
    return joined([counted(counts[action], *words) for action, words in _DONE.items() if counts[action]])


def _by(rows: Sequence[Row]) -> str:
    names = [name for name, _ in Counter(row["reviewer"] for row in rows if row["reviewer"]).most_common()]
    others = [counted(len(names) - MOST_NAMED, "other")] * (len(names) > MOST_NAMED)
    return f" by {joined([*names[:MOST_NAMED], *others])}" * bool(names)


def _when(rows: Sequence[Row]) -> str:
    """A date in another form than ISO's could be read either way round, and is left to the tables."""
    days = sorted({found[0] for row in rows if (found := _DAY.match(row["date"] or ""))})
    return "" if not days else f" on {days[0]}" if len(days) == 1 else f" from {days[0]} to {days[-1]}"


def _why(rows: Sequence[Row]) -> str:
    changes = (row for row in rows if row["outcome"] == "applied" and row["action"] in _DONE)
    reasons = Counter(row["reason"] for row in changes if row["reason"])
    named = [f"{reason}: {count}" for reason, count in reasons.most_common(MOST_NAMED)]
    rest = sum(count for _, count in reasons.most_common()[MOST_NAMED:])
    return f" (reasons given: {'; '.join([*named, *[f'others: {rest}'] * bool(rest)])})" * bool(reasons)
