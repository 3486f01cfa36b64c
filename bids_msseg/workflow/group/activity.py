"""From the saved changes of lesions, and the scans' enhancing ones, to each participant's activity."""

from collections import Counter
from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import Any

import pandas as pd

from bids_msseg.statistics.activity import EITHER, ENHANCING, ENLARGING, NEW, Activity
from bids_msseg.words import counted
from bids_msseg.workflow.group.follow_up import Series

_COLUMNS = ["participant_id", "from_session", "to_session", "interval_years", NEW, ENLARGING, ENHANCING, "person"]


def lesion_intervals(series: Mapping[str, Series], scans: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """A row for each interval whose lesions were compared, and cautions. `person` is the analysed scan's row."""
    analysed = scans[scans["analysed"]]
    person = dict(zip(analysed["participant_id"], analysed.index, strict=True))
    lesions, enhancing = scans["lesion_count"].tolist(), scans["enhancing_count"].tolist()
    rows, lost = [], Counter[str]()
    for participant, own in series.items():
        for earlier, later in pairwise(own.sessions) if own.lesions is not None else ():
            changes = (own.lesions or {}).get(later.label)
            if earlier.row is None or later.row is None:
                lost["a scan is excluded, failed or not selected"] += 1
            elif changes is None and lesions[later.row]:
                lost["the lesions could not be compared"] += 1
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
    """A baseline scan's enhancing lesions precede any treatment, so they count only in a study with no later ones."""
    sums = intervals[intervals["analysed"]].astype({"person": "Int64"}).groupby("person")
    followed = sums[["interval_years", NEW, ENLARGING]].sum().astype(float)
    counts: dict[str, Any] = {EITHER: followed[NEW] + followed[ENLARGING], **followed[[NEW, ENLARGING]]}
    exposure = dict.fromkeys(counts, followed["interval_years"])

    analysed = scans[scans["analysed"]]
    person = scans["participant_id"].map(pd.Series(analysed.index, analysed["participant_id"]))
    measured = scans["enhancing_count"].notna() & scans["exclusion"].isna() & person.notna()
    later = measured & scans["participant_id"].duplicated()
    chosen = later if later.any() else measured & scans["analysed"]
    by_person = scans.loc[chosen, "enhancing_count"].astype(float).groupby(person[chosen].astype(int))
    counts[ENHANCING], exposure[ENHANCING] = by_person.sum(), by_person.count()
    tables = (pd.DataFrame(each).reindex(analysed.index).dropna(axis=1, how="all") for each in (counts, exposure))
    return Activity(next(tables), next(tables), after_baseline=bool(later.any()))


def activity_cautions(activity: Activity) -> Iterator[str]:
    for measure, what in ((EITHER, "new and enlarging lesions"), (ENHANCING, "enhancing lesions")):
        if measure in activity.counts and (lacking := int(activity.counts[measure].isna().sum())):
            yield f"The counts of {what} lack {lacking} of the {len(activity.counts)} analysed participants."
