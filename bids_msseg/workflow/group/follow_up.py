"""From the sessions that were fitted together to the comparison of atrophy rates."""

from dataclasses import replace

import pandas as pd

from bids_msseg.dataset.times import SHORTEST_DAYS, allows_rate
from bids_msseg.derivatives.change_files import ChangeFiles
from bids_msseg.derivatives.saved import read_change_table, saved_sessions
from bids_msseg.statistics.design import Sample
from bids_msseg.statistics.rates import compare_rates, personal_slopes
from bids_msseg.workflow.group.cohort import structure_volumes
from bids_msseg.workflow.group.roster import Roster


def analyse_rates(roster: Roster, scans: pd.DataFrame, sample: Sample) -> tuple[pd.DataFrame, list[str]]:
    """The rates, empty if there is nothing to compare, and cautions. `scans` has a row for each of the roster's."""
    saved = roster.scans
    files = {person: ChangeFiles(saved[person].root, saved[person].participant) for person in sample.volumes.index}
    records = {person: record for person, own in files.items() if (record := own.record())}
    if not records or not sample.compared:
        return pd.DataFrame(), []
    row_of = {scan: row for row, scan in enumerate(saved) if scans.at[row, "usable"]}
    sessions, columns = [], {}
    for person, record in records.items():
        times, timeline = saved_sessions(files[person], record), roster.timelines.get(saved[person].participant)
        columns[person] = record["TimeFrom"]
        # The study's tables may have been corrected since the changes were saved.
        if timeline and (timeline.column or timeline.notes):
            times, columns[person] = {scan: timeline.years.get(scan.session or "") for scan in times}, timeline.column
        timed = {row_of[scan]: years for scan, years in times.items() if scan in row_of and years is not None}
        if timed and allows_rate(max(timed.values()) - min(timed.values())):
            sessions += [(person, row, years - min(timed.values())) for row, years in timed.items()]
    visits = pd.DataFrame(sessions, columns=["person", "row", "years"]).set_index("person")
    followed = _subset(sample, visits.index.unique())
    if not followed.compared or not followed.members(sample.reference).any():
        return pd.DataFrame(), [
            "Atrophy rates are not compared: that needs two timed sessions of people in two groups."
        ]
    cautions = []
    if left_out := len(sample.volumes) - len(followed.volumes):
        cautions.append(
            f"Atrophy rates leave out {left_out} of the participants, for lack of two timed sessions that were "
            f"fitted together and are at least {SHORTEST_DAYS} days apart."
        )
    if changed := sum(_protocol_changed(files[person]) for person in followed.volumes.index):
        cautions.append(
            f"The scanner or protocol changed between sessions for {changed} of the participants. That can bias rates."
        )
    if by_age := sum(columns[person] == "age" for person in followed.volumes.index):
        cautions.append(f"The intervals of {by_age} participants come from their ages, and are only as exact as those.")
    volumes = structure_volumes(scans.loc[visits["row"]]).set_axis(visits.index)
    return compare_rates(followed, personal_slopes(volumes, visits["years"])), cautions


def _subset(sample: Sample, people: pd.Index) -> Sample:
    parts = ("volumes", "covariates", "lesion_ml", "age", "groups")
    return replace(sample, **{name: getattr(sample, name).loc[people] for name in parts})


def _protocol_changed(files: ChangeFiles) -> bool:
    return any(row["protocol_changed"] == "true" for row in read_change_table(files.volumes))
