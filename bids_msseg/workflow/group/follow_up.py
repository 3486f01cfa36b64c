"""The sessions that were fitted together: their times, their changes, and each participant's rates of atrophy."""

from collections import Counter, defaultdict
from functools import cache
from typing import NamedTuple

import pandas as pd

from bids_msseg.atlas.labels import GRAY_TOTALS, WHOLE_BRAIN
from bids_msseg.atlas.parcels import cortical_structures
from bids_msseg.dataset.times import SHORTEST_DAYS, allows_rate
from bids_msseg.derivatives.change_files import REMEASURE, ChangeFiles
from bids_msseg.derivatives.integrity import number, text_columns
from bids_msseg.derivatives.measures import STRUCTURES, label_names
from bids_msseg.derivatives.saved import reading, saved_sessions
from bids_msseg.statistics.design import Sample
from bids_msseg.statistics.rates import Slopes, personal_slopes
from bids_msseg.words import counted
from bids_msseg.workflow.group.cohort import named, unreliable_volumes
from bids_msseg.workflow.group.participants_table import ParticipantsTable

# What to say of those whose changes have this column true.
_FLAGS = {
    "protocol_changed": "The scanner or protocol changed between sessions for {}. That can bias rates.",
    "images_differ": "The sessions' images differ much in sharpness, noise or contrast for {}. That can bias rates.",
    "implausible": "Some changes in volume are implausible for {}. Their reports name the structures.",
}


class Session(NamedTuple):
    """`row` is its place among the study's scans, or None if it is not to be used."""

    label: str
    row: int | None
    years: float | None


class Series(NamedTuple):
    """One participant's saved changes. `time_from` is the column that gave the times.

    volumes: by session and structure. flags: those of `_FLAGS` that are true for any pair.
    lesions: how many there are of each kind of change, by the later session.
    """

    sessions: list[Session]
    time_from: str | None
    volumes: dict[str, dict[str, float]]
    flags: set[str]
    lesions: dict[str, Counter[str]]


def read_series(study: ParticipantsTable, scans: pd.DataFrame) -> tuple[dict[str, Series], list[str]]:
    """By participant_id, for those who have changes, and cautions. `scans` has a row for each of the study's."""
    usable = (scans["usable"] & scans["exclusion"].isna()).tolist()
    row_of = {scan: row for row, scan in enumerate(study.scans) if usable[row]}
    series, cautions = {}, []
    for files in dict.fromkeys(ChangeFiles(scan.root, scan.participant) for scan in row_of):
        if damage := files.damage():
            cautions.append(f"A participant's rates are left out: {' '.join(damage)} {REMEASURE}")
        elif record := files.record():
            times, column = saved_sessions(files, record), record["TimeFrom"]
            # The study's tables may have been corrected since the changes were saved.
            if (timeline := study.timelines.get(files.participant)) and (timeline.column or timeline.notes):
                times, column = {scan: timeline.years.get(scan.session or "") for scan in times}, timeline.column
            sessions = [Session(f"ses-{scan.session}", row_of.get(scan), years) for scan, years in times.items()]
            series[f"sub-{files.participant}"] = Series(
                sessions, column, *_volume_changes(files), _lesion_changes(files)
            )
    return series, cautions


@cache
def _analysed() -> set[str]:
    parts = (name for total in GRAY_TOTALS for name in label_names(total))
    return {WHOLE_BRAIN, *STRUCTURES, *cortical_structures(), *parts}


def _volume_changes(files: ChangeFiles) -> tuple[dict[str, dict[str, float]], set[str]]:
    volumes: dict[str, dict[str, float]] = defaultdict(dict)
    with reading(files.volumes) as path:
        table = text_columns(path)
        # Most rows are of one side, which no rate needs.
        rows = [row for row, name in enumerate(table["structure"]) if name in _analysed()]
        for sessions, mm3 in ((table[f"{end}_session"], table[f"{end}_volume_mm3"]) for end in ("from", "to")):
            for row in rows:
                volumes[sessions[row]][table["structure"][row]] = number(mm3[row])
    for own in volumes.values():
        own |= {total: sum(own.get(name, float("nan")) for name in label_names(total)) for total in GRAY_TOTALS}
    return volumes, {flag for flag in _FLAGS if "true" in map(str.lower, set(table.get(flag, ())))}


def _lesion_changes(files: ChangeFiles) -> dict[str, Counter[str]]:
    if not files.lesions.exists():
        return {}
    changes: dict[str, Counter[str]] = defaultdict(Counter)
    with reading(files.lesions) as path:
        table = text_columns(path)
        for session, change in zip(table["to_session"], table["change"], strict=True):
            changes[session][change] += 1
    return dict(changes)


def atrophy_rates(series: dict[str, Series], scans: pd.DataFrame, sample: Sample) -> tuple[Slopes | None, list[str]]:
    """The rates of those who have any, and cautions."""
    people = scans.loc[sample.volumes.index, "participant_id"]
    if not (compared := {person: series[name] for person, name in people.items() if name in series}):
        return None, []
    sessions = []
    for person, own in compared.items():
        timed = {each: each.years for each in own.sessions if each.row is not None and each.years is not None}
        if timed and allows_rate(max(timed.values()) - min(timed.values())):
            sessions += [{"person": person, **each._asdict(), **own.volumes[each.label]} for each in timed]
    visits = pd.DataFrame(sessions, columns=["person", "row", "years", *sample.volumes]).set_index("person")
    if visits.empty:
        return None, [f"There are no atrophy rates: they need two timed sessions at least {SHORTEST_DAYS} days apart."]
    followed, cautions = [compared[person] for person in visits.index.unique()], []
    if left_out := len(sample.volumes) - len(followed):
        cautions.append(
            f"Atrophy rates leave out {left_out} of the participants, for lack of two timed sessions that were "
            f"fitted together and are at least {SHORTEST_DAYS} days apart."
        )
    for flag, text in _FLAGS.items():
        if flagged := [person for person in visits.index.unique() if flag in compared[person].flags]:
            cautions.append(text.format(f"{len(flagged)} of the participants ({named(scans.loc[flagged])})"))
    if by_age := sum(own.time_from == "age" for own in followed):
        cautions.append(
            f"The intervals of {counted(by_age, 'participant')} come from ages, and are only as exact as those."
        )
    volumes = visits[sample.volumes.columns].astype(float).dropna(axis=1)
    unreliable = unreliable_volumes(scans.loc[visits["row"]])[volumes.columns].to_numpy()
    return personal_slopes(volumes.mask(unreliable), visits["years"]), cautions
