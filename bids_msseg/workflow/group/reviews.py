"""What reviewers have made of each scan of the study."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from bids_msseg.corrections.approved import still_approved
from bids_msseg.corrections.decisions import decision_table, verdict_of
from bids_msseg.corrections.pending import strays
from bids_msseg.derivatives.applied import read_applied
from bids_msseg.derivatives.saved import SavedScan

# The report shows this many cautions on corrections. The log of the participant level has them all.
MOST_CAUTIONS = 10


def with_reviews(saved: Sequence[SavedScan], scans: pd.DataFrame) -> pd.DataFrame:
    """`scans` has a row for each of `saved`. A reviewer's exclusion counts as one of --exclude does."""
    decisions = [decision_table(scan.root).of(scan) for scan in saved]
    verdicts = list(map(verdict_of, decisions))
    applied = [read_applied(scan) for scan in saved]
    reasons = [(own.reason or "no reason given") if own and own.action == "exclude" else None for own in verdicts]
    automatic = pd.Series([own and own.automatic_mm3 for own in applied], scans.index, float).where(scans["usable"])
    return scans.assign(
        exclusion=[
            theirs if pd.notna(theirs) else ours for theirs, ours in zip(scans["exclusion"], reasons, strict=True)
        ],
        corrected=[own is not None and own.corrected for own in applied],
        reviewed=list(map(still_approved, decisions, applied)),
        automatic_lesion_volume_mm3=automatic.fillna(scans["lesion_volume_mm3"].astype(float)),
    )


def audit_trail(saved: Sequence[SavedScan]) -> list[dict[str, Any]]:
    """The rows of all scans' tables of corrections. A scan without a result has no such table, but may be excluded."""
    rows = []
    for scan in saved:
        if applied := read_applied(scan):
            rows += applied.rows
        elif verdict := verdict_of(decision_table(scan.root).of(scan)):
            rows.append(
                replace(verdict, participant=scan.participant, session=scan.session).row() | {"outcome": "applied"}
            )
    return rows


def review_cautions(saved: Sequence[SavedScan], scans: pd.DataFrame) -> Iterator[str]:
    found = [f"{scan.name}: {problem}" for scan in saved if (own := read_applied(scan)) for problem in own.problems]
    found += strays(saved[0].root)
    yield from found[:MOST_CAUTIONS]
    if len(found) > MOST_CAUTIONS:
        yield f"Corrections have {len(found)} such notes in all. See corrections.tsv and the participants' pages."
    chosen = scans[scans["analysed"]]
    if 0 < (looked := (chosen["reviewed"] | chosen["corrected"]).sum()) < len(chosen):
        yield (
            f"The review covers only {looked} of the {len(chosen)} analysed scans. A review changes lesion "
            "loads and counts, so review all groups alike."
        )
