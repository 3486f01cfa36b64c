"""Following a participant's volumes through the saved sessions, as the rows of their table of changes."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Any

from bids_msseg.dataset.times import allows_rate
from bids_msseg.derivatives.measures import damaged_structures, is_reliable
from bids_msseg.derivatives.sessions import SavedSession
from bids_msseg.longitudinal.volumetry import Volumetry, follow_volumes
from bids_msseg.saved_fit import Tracking
from bids_msseg.workflow.participant.change_cautions import image_differences, is_implausible, protocol_changes
from bids_msseg.workflow.participant.provenance import AGAINST

Row = dict[str, Any]
Years = Mapping[str, float | None]


def volume_rows(sessions: Sequence[SavedSession], years: Years, kept: int, given: Sequence[Row]) -> list[Row]:
    """The rows of the first `kept` sessions are given."""
    rows, first = list(given), sessions[0]
    together = [session for session in sessions if AGAINST not in session.record]
    if len(together) > max(kept, 1):
        volumetry = _volumetry({each: each.fit.tracking if each.scan.has("fit.npz") else None for each in together})
        # Each session against the first as well, so that a chart can give every point its error.
        for earlier, later in dict.fromkeys([*pairwise(together), *((first, each) for each in together[1:])]):
            rows += _rows(earlier, later, years, volumetry) if later not in sessions[:kept] else ()
    for previous, later in pairwise(sessions[max(len(together), kept) - 1 :]):
        frozen = {each.scan.name: each for each in (previous, first)}
        trackings = {frozen[each.session]: each.tracking for each in later.fit.references}
        reported = {each.label: _reported(each, rows) for each in frozen.values()}
        volumetry = _volumetry(trackings | {later: later.fit.tracking}).held_to(reported, later.label)
        rows += [row for earlier in frozen.values() for row in _rows(earlier, later, years, volumetry)]
    return rows


def _volumetry(trackings: Mapping[SavedSession, Tracking | None]) -> Volumetry:
    return follow_volumes(
        {session.label: session.labelled_volumes for session in trackings},
        {session.label: session.registered(tracking) for session, tracking in trackings.items() if tracking},
    )


def _reported(session: SavedSession, rows: Sequence[Row]) -> dict[str, float]:
    """To the digits that the table has, so that it does not matter whether the rows were read from it."""
    ends = [(row, end) for row in rows for end in ("from", "to") if row[f"{end}_session"] == session.label]
    volumes = {row["structure"]: float(f"{row[f'{end}_volume_mm3']:.10g}") for row, end in ends}
    return session.labelled_volumes | volumes


def _rows(earlier: SavedSession, later: SavedSession, years: Years, volumetry: Volumetry) -> Iterator[Row]:
    start, end = years[earlier.label], years[later.label]
    interval = None if start is None or end is None else round(end - start, 6)
    damaged = {name for each in (earlier, later) for name in damaged_structures(each.scan, each.scan.quality())}
    shared = {
        "from_session": earlier.label,
        "to_session": later.label,
        "interval_years": interval,
        "protocol_changed": bool(protocol_changes(earlier, later)),
        "images_differ": bool(image_differences(earlier, later)),
    }
    for name, change in volumetry.changes(earlier.label, later.label).items():
        yearly = round(change.percent / interval, 4) if interval and allows_rate(interval) else None
        yield shared | {
            "structure": name,
            "reliable": is_reliable(name, damaged),
            "from_volume_mm3": change.from_mm3,
            "to_volume_mm3": change.to_mm3,
            "change_percent": round(change.percent, 4),
            "standard_error_percent": round(change.standard_error_percent, 4),
            "change_percent_per_year": yearly,
            "implausible": bool(is_implausible(name, change.percent, change.standard_error_percent, interval)),
        }
