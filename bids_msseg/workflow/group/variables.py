"""The study's scores, sites and exclusions, for each scan of the study."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from bids_msseg.dataset.sidecars import read_json_object
from bids_msseg.dataset.tables import column_name, read_table
from bids_msseg.dataset.variables import as_categories, as_variable, refuse_codes
from bids_msseg.errors import InputError
from bids_msseg.words import counted
from bids_msseg.workflow.group.participants_table import ParticipantsTable

SITE_COLUMNS = ("site", "site_id", "centre", "center", "hospital", "scanner", "scanner_id")
UNRECORDED = "not recorded"
FEWEST_SCORES = 3


class Exclusions(NamedTuple):
    """`reasons` has an entry for each selected scan. `rows` are those of the whole table, with ids in full."""

    reasons: pd.Series
    rows: list[tuple[str, str, str]]
    notes: tuple[str, ...]


def dataset_name(bids_dir: Path) -> str:
    try:
        return str(read_json_object(bids_dir / "dataset_description.json").get("Name", ""))
    except InputError:
        return ""


def read_scores(study: ParticipantsTable, asked: Sequence[str]) -> pd.DataFrame:
    scores = pd.DataFrame(index=range(len(study.scans)))
    for name in dict.fromkeys(map(column_name, asked)):
        cells = study.cells(name)
        # A scale such as the EDSS is a number even where participants.json describes its levels.
        values = as_variable(name, cells)
        refuse_codes(name, cells)
        if word := next((cell for cell, value in zip(cells, values, strict=True) if isinstance(value, str)), None):
            raise InputError(
                f"{word.place}: {name} is {word.text!r}, so it is not a score. Give --predictors columns of numbers, "
                "and compare categories with --group-column."
            )
        scores[name] = pd.Series(values, dtype=float)
    check_scores(study, scores, "")
    return scores


def check_scores(study: ParticipantsTable, scores: pd.DataFrame, who: str) -> None:
    for name, values in scores.items():
        if values.nunique() < 2 or values.count() < FEWEST_SCORES:
            fault = (
                f"is {values.dropna().iloc[0]:g} for everyone"
                if values.count() >= FEWEST_SCORES
                else f"has {counted(values.count(), 'value')}"
            )
            raise InputError(
                f"Column {name!r} of {study.file_of(str(name))} {fault}{who}. "
                "Fill it in, or leave it out of --predictors."
            )


def read_sites(study: ParticipantsTable, scans: pd.DataFrame) -> pd.DataFrame:
    """The columns that name sites, and else the scanners of the sidecars, where the analysed scans have several."""
    sites = {name: as_categories(study.cells(name)) for name in SITE_COLUMNS if name in study.columns}
    table = pd.DataFrame({"scanner": scans["scanner"]} | sites, scans.index).astype(object)
    known = table[scans["analysed"]].replace(UNRECORDED, None)
    return table.loc[:, known.nunique() > 1].fillna(UNRECORDED)


def read_exclusions(study: ParticipantsTable, path: Path | None) -> Exclusions:
    """The scans that the user leaves out, and why. A row with no session stands for all."""
    if path is None:
        return Exclusions(pd.Series(None, range(len(study.scans)), object), [], ())
    table = read_table(path, "sub", study.everyone)
    given: dict[tuple[str, str | None], str] = {}
    for participant, rows in table.sessions.items():
        sessions = study.everyone.get(participant)
        matched = {session: table.session_row(participant, session) for session in sorted(filter(None, sessions or ()))}
        for session, row in rows.items():
            if sessions is None or (session and not any(row is other for other in matched.values())):
                name = f"sub-{participant}" + f"_ses-{session}" * bool(session)
                raise InputError(
                    f"{next(iter(row.values())).place}: the study has no {name}. Correct or remove the row."
                )
        for label in (None, *matched):
            if row := matched.get(label or "") or rows.get("", {}):
                given[participant, label] = row["reason"].text if "reason" in row else "no reason given"
    reasons = [given.get((scan.participant, scan.session), given.get((scan.participant, None))) for scan in study.scans]
    listed = [(f"sub-{who}", f"ses-{when}" if when else "n/a", why) for (who, when), why in given.items()]
    return Exclusions(pd.Series(reasons, dtype=object), listed, table.notes)
