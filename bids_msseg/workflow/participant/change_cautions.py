"""What a reader must know before trusting the changes between two sessions."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np

from bids_msseg.atlas.labels import MAIN_STRUCTURES, WHOLE_BRAIN, label_table
from bids_msseg.dataset.times import ADD_TIMES, SHORTEST_DAYS, allows_rate
from bids_msseg.derivatives.sessions import SavedSession
from bids_msseg.words import acquisition_name, acquisition_value, plain_name
from bids_msseg.workflow.participant.provenance import Record, trained_parts

# Scanners report slightly different times and sizes for one protocol.
_SAME_WITHIN = 0.02
# Images differ much if their noise or contrast does by this factor, or their sharpness by a blur this many voxels wide.
MUCH = 1.5
# In percent. Tissue does not grow by more than this, and does not lose more than this and the yearly rate together.
MOST_SWING, MOST_YEARLY_LOSS = 3.0, 2.0


def time_cautions(years: Mapping[str, float | None], column: str | None) -> Iterator[str]:
    order = f"The order is assumed to be {', '.join(years)}."
    if unknown := [session for session, time in years.items() if time is None]:
        yield f"There is no time for {', '.join(unknown)}, and so no rate per year. {order} {ADD_TIMES}"
    for (earlier, start), (later, end) in pairwise(years.items()):
        if start is not None and end is not None and not allows_rate(abs(end - start)):
            yield (
                f"{earlier} and {later} are under {SHORTEST_DAYS} days apart, so their change has no rate per year."
                + f" {order}" * (start == end)
            )
        elif start is not None and end is not None and end < start:
            yield f"By the tables, {later} now comes before {earlier}. Their frozen changes keep the earlier order."
    if column == "age" and all(time == round(time) for time in years.values() if time is not None):
        yield "Ages are in whole years, so each interval may be wrong by up to a year, and its rate with it."


def pair_cautions(earlier: SavedSession, later: SavedSession) -> Iterator[str]:
    pair = f"From {earlier.label} to {later.label}"
    if found := protocol_changes(earlier, later):
        yield f"{pair}, {'; '.join(found)}. That can mimic real change."
    if found := image_differences(earlier, later):
        yield f"{pair}, the images differ: {'; '.join(found)}. That was allowed for, but look at each change."
    old, new = trained_parts(earlier.record), trained_parts(later.record)
    if found := [name for name in old if name in new and old[name] != new[name]]:
        yield f"{pair}, {' and '.join(found)} changed. That can shift the lesion load and the sessions' own volumes."


def protocol_changes(earlier: SavedSession, later: SavedSession) -> list[str]:
    old, new = earlier.record["Inputs"], later.record["Inputs"]
    found = [] if set(old) == set(new) else [f"the contrasts changed from {'+'.join(old)} to {'+'.join(new)}"]
    for contrast in (name for name in old if name in new):
        before, after = _protocol(old[contrast]), _protocol(new[contrast])
        found += [
            f"the {contrast}'s {acquisition_name(key)} changed from {acquisition_value(key, value)} "
            f"to {acquisition_value(key, after[key])}"
            for key, value in before.items()
            if key in after and _differs(value, after[key])
        ]
    return found


def _protocol(image: Record) -> Record:
    return image["Scanner"] | {"VoxelSize": sorted(round(size, 2) for size in image["VoxelSize"])}


def _differs(old: Any, new: Any) -> bool:
    try:
        return not np.allclose(old, new, rtol=_SAME_WITHIN)
    except (TypeError, ValueError):
        return str(old).casefold() != str(new).casefold()


def image_differences(earlier: SavedSession, later: SavedSession) -> list[str]:
    found = []
    measured = later.fit.differences if later.scan.has("fit.npz") else None
    for session, contrast, mm, voxels, *ratios in zip(*measured, strict=True) if measured else ():
        if session == earlier.scan.name:
            if abs(voxels) > MUCH:
                found.append(
                    f"the later {contrast} is {'sharper' if mm > 0 else 'blurrier'}, by {abs(mm):.1f} mm of blur"
                )
            found += [
                f"the later {contrast} has {ratio:.2g} times the {name}"
                for name, ratio in zip(("noise", "contrast of grey to white matter"), ratios, strict=True)
                if not 1 / MUCH <= ratio <= MUCH
            ]
    return found


def is_implausible(structure: str, percent: float, error: float, years: float | None) -> bool:
    """Whether tissue changed by more than it can, and by more than its noise. An unknown interval counts as a year."""
    most_loss = MOST_SWING + MOST_YEARLY_LOSS * (1 if years is None else abs(years))
    return structure in _tissues() and abs(percent) > 2 * error and not -most_loss <= percent <= MOST_SWING


@cache
def _tissues() -> set[str]:
    solid = [label for label in label_table().values() if label.structure in MAIN_STRUCTURES and label.parenchyma]
    return {WHOLE_BRAIN, *(name for label in solid for name in (label.name, label.structure))}


def implausible_caution(earlier: SavedSession, later: SavedSession, rows: Sequence[Mapping[str, Any]]) -> Iterator[str]:
    own = [row for row in rows if (row["from_session"], row["to_session"]) == (earlier.label, later.label)]
    found = {row["structure"]: row["change_percent"] for row in own if row.get("implausible") is True}
    # The mean of both sides goes without saying where a side is named.
    if named := [name for name in found if not {f"Left-{name}", f"Right-{name}"} & set(found)]:
        changes = ", ".join(f"{plain_name(name)} {found[name]:+.1f}%" for name in named)
        yield (
            f"From {earlier.label} to {later.label}, some changes are implausible for brain tissue: {changes}. "
            "Look for motion, an artefact, swelling or another protocol."
        )
