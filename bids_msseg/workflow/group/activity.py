"""From the saved changes of lesions, and the scans' enhancing ones, to each participant's activity."""

from collections import Counter
from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import Any

import pandas as pd

from bids_msseg.statistics.activity import EITHER, ENHANCING, ENLARGING, NEW, Activity
from bids_msseg.words import counted
from bids_msseg.workflow.group.cohort import by_group
from bids_msseg.workflow.group.follow_up import Series

_COLUMNS = ["participant_id", "from_session", "to_session", "interval_years", NEW, ENLARGING, ENHANCING, "person"]


def lesion_intervals(series: Mapping[str, Series], scans: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """A row for each interval whose lesions were compared, and cautions. `person` is the analysed scan's row."""
    analysed = scans[scans["analysed"]]
    person = dict(zip(analysed["participant_id"], analysed.index, strict=True))
    lesions, enhancing = scans["lesion_count"].tolist(), scans["enhancing_count"].tolist()
    rows, lost = [], Counter[str]()
    if scans["lesion_count"].isna().all():
        series = {}
    for participant, own in series.items():
        for earlier, later in pairwise(own.sessions):
            changes = own.lesions.get(later.label)
            if earlier.row is None or later.row is None:
                lost["a scan is excluded, failed or not selected"] += 1
            elif pd.isna(lesions[later.row]):
                continue
            elif changes is None and lesions[later.row]:
                lost["the lesions were not compared, or the table of their changes is gone"] += 1
            else:
                years = None if earlier.years is None or later.years is None else round(later.years - earlier.years, 6)
                counts = [(changes or Counter())[kind] for kind in ("new", "enlarging")]
                ids = participant, earlier.label, later.label
                rows.append([*ids, years, *counts, enhancing[later.row], person.get(participant)])
    table = pd.DataFrame(rows, columns=_COLUMNS).astype({"interval_years": float})
    table["group"] = table["participant_id"].map(scans.groupby("participant_id")["group"].first())
    table.loc[table["person"].notna(), "group"] = table["participant_id"].map(
        analysed.set_index("participant_id")["group"]
    )
    table["analysed"] = table["person"].notna() & (table["interval_years"] > 0)
    if untimed := int((table["person"].notna() & ~table["analysed"]).sum()):
        lost["the time between its scans is unknown, or not positive"] = untimed
    return table, [f"Lesion activity leaves out {counted(count, 'interval')}, as {why}." for why, count in lost.items()]


def personal_activity(intervals: pd.DataFrame, scans: pd.DataFrame) -> Activity:
    """A baseline scan's enhancing lesions precede any treatment, so later scans count if each group has any."""
    sums = intervals[intervals["analysed"]].astype({"person": "Int64"}).groupby("person")
    followed = sums[["interval_years", NEW, ENLARGING]].sum().astype(float)
    counts: dict[str, Any] = {EITHER: followed[NEW] + followed[ENLARGING], **followed[[NEW, ENLARGING]]}
    exposure = dict.fromkeys(counts, followed["interval_years"])

    analysed = scans[scans["analysed"]]
    person = scans["participant_id"].map(pd.Series(analysed.index, analysed["participant_id"]))
    measured = scans["enhancing_count"].notna() & scans["exclusion"].isna() & person.notna()
    later = measured & scans["participant_id"].duplicated()
    first, groups = measured & scans["analysed"], scans["group"].fillna("")
    after_baseline = bool(later.any()) and set(groups[later]) >= set(groups[first])
    chosen = later if after_baseline else first
    by_person = scans.loc[chosen, "enhancing_count"].astype(float).groupby(person[chosen].astype(int))
    counts[ENHANCING], exposure[ENHANCING] = by_person.sum(), by_person.count()
    tables = (pd.DataFrame(each).reindex(analysed.index).dropna(axis=1, how="all") for each in (counts, exposure))
    return Activity(next(tables), next(tables), after_baseline)


def activity_cautions(activity: Activity, scans: pd.DataFrame) -> Iterator[str]:
    enhancing = "post-contrast scan" + " after their first visit" * activity.after_baseline
    for measure, what, needed in ((EITHER, "new and enlarging", "timed interval"), (ENHANCING, "enhancing", enhancing)):
        if measure in activity.counts and (lacking := activity.counts[measure].isna()).any():
            yield (
                f"The counts of {what} lesions leave out {lacking.sum()} of the {len(lacking)} analysed participants"
                f"{by_group(scans.loc[lacking.index[lacking]])}, who have no usable {needed}."
            )
