"""From the sessions that were fitted together to the comparison of atrophy rates."""

from collections import Counter, defaultdict

import pandas as pd

from bids_msseg.dataset.times import SHORTEST_DAYS, allows_rate
from bids_msseg.derivatives.change_files import REMEASURE, ChangeFiles
from bids_msseg.derivatives.saved import read_change_table, saved_sessions
from bids_msseg.statistics.design import Sample
from bids_msseg.statistics.rates import Slopes, personal_slopes
from bids_msseg.words import counted
from bids_msseg.workflow.group.cohort import unreliable_volumes
from bids_msseg.workflow.group.participants_table import ParticipantsTable

# What to say of those whose changes have this column true.
_FLAGS = {
    "protocol_changed": "The scanner or protocol changed between sessions for {}. That can bias rates.",
    "images_differ": "The sessions' images differ much in sharpness, noise or contrast for {}. That can bias rates.",
    "implausible": "Some changes in volume are implausible for {}. Their reports name the structures.",
}


def follow_up(study: ParticipantsTable, scans: pd.DataFrame, sample: Sample) -> tuple[Slopes | None, list[str]]:
    """The rates of those who have any, and cautions. `scans` has a row for each of the study's."""
    saved = study.scans
    files = {person: ChangeFiles(saved[person].root, saved[person].participant) for person in sample.volumes.index}
    damage = {person: " ".join(found) for person, own in files.items() if (found := own.damage())}
    cautions = [f"A participant's rates are left out: {found} {REMEASURE}" for found in damage.values()]
    records = {person: record for person, own in files.items() if person not in damage and (record := own.record())}
    if not records:
        return None, cautions
    row_of = {
        scan: row for row, scan in enumerate(saved) if scans.at[row, "usable"] and pd.isna(scans.at[row, "exclusion"])
    }
    sessions, columns = [], {}
    for person, record in records.items():
        times, timeline = (
            saved_sessions(files[person], record),
            study.timelines.get(saved[person].participant),
        )
        columns[person] = record["TimeFrom"]
        # The study's tables may have been corrected since the changes were saved.
        if timeline and (timeline.column or timeline.notes):
            times, columns[person] = {scan: timeline.years.get(scan.session or "") for scan in times}, timeline.column
        timed = {row_of[scan]: years for scan, years in times.items() if scan in row_of and years is not None}
        if timed and allows_rate(max(timed.values()) - min(timed.values())):
            sizes = _volumes_by_session(files[person])
            sessions += [
                {"person": person, "row": row, "years": years} | sizes[f"ses-{saved[row].session}"]
                for row, years in timed.items()
            ]
    visits = pd.DataFrame(sessions, columns=["person", "row", "years", *sample.volumes]).set_index("person")
    followed = sample.among(visits.index.unique())
    if visits.empty:
        return None, [
            *cautions,
            f"There are no atrophy rates: they need two timed sessions at least {SHORTEST_DAYS} days apart.",
        ]
    if left_out := len(sample.volumes) - len(followed.volumes) - len(damage):
        cautions.append(
            f"Atrophy rates leave out {left_out} of the participants, for lack of two timed sessions that were "
            f"fitted together and are at least {SHORTEST_DAYS} days apart."
        )
    flagged = Counter(column for person in followed.volumes.index for column in _flags(files[person]))
    cautions += [
        _FLAGS[column].format(f"{flagged[column]} of the participants") for column in _FLAGS if flagged[column]
    ]
    if by_age := sum(columns[person] == "age" for person in followed.volumes.index):
        cautions.append(
            f"The intervals of {counted(by_age, 'participant')} come from ages, and are only as exact as those."
        )
    volumes = visits[sample.volumes.columns].astype(float).dropna(axis=1)
    unreliable = unreliable_volumes(scans.loc[visits["row"]])[volumes.columns].to_numpy()
    return personal_slopes(volumes.mask(unreliable), visits["years"]), cautions


def _volumes_by_session(files: ChangeFiles) -> dict[str, dict[str, float]]:
    volumes: dict[str, dict[str, float]] = defaultdict(dict)
    for row in read_change_table(files.volumes):
        for end in ("from", "to"):
            volumes[row[f"{end}_session"]][row["structure"]] = row[f"{end}_volume_mm3"]
    return volumes


def _flags(files: ChangeFiles) -> set[str]:
    return {column for row in read_change_table(files.volumes) for column in _FLAGS if row.get(column) == "true"}
