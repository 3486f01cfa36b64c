"""A column of dates, as people and spreadsheets write them."""

import contextlib
import re
from collections import Counter
from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from functools import cache
from itertools import compress

from bids_msseg.dataset.tables import Cell
from bids_msseg.errors import InputError

_PLAIN = ("%Y %m %d", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y", "%d%b%Y")
# Each is one way to read a whole column.
_ORDERS = (("%d %m %Y", "%d %m %y"), ("%m %d %Y", "%m %d %y"), ("%y %m %d",))
_TIMES = ("", " %H:%M", " %H:%M:%S", " %H:%M:%S %f", " %I:%M %p", " %I:%M:%S %p")
_ISO = "Write it as 2020-06-15 or 2020-06-15T13:45:30, or n/a."
# No scan was taken outside these years, so such a date was shifted or replaced.
_REAL_YEARS = range(1971, 2100)
# A first of January that is this far from all of a person's other dates is not theirs.
_LONGEST_GAP_DAYS = 10 * 366


def as_dates(name: str, cells: Sequence[Cell], study: Callable[[], Sequence[bool]]) -> list[datetime]:
    """A column is read only if all ways that can read it agree. `study` gives the `ways_to_read` all its dates."""
    readings = [[_parse(cell.text, order) for cell in cells] for order in _ORDERS]
    for cell, *found in zip(cells, *readings, strict=True):
        if not any(found):
            raise InputError(f"{cell.place}: {name} is {cell.text!r}. {_ISO}")
    whole = [list(filter(None, reading)) for reading in readings if all(reading)]
    if len({tuple(reading) for reading in whole}) > 1:
        possible = [way and all(reading) for way, reading in zip(study(), readings, strict=True)]
        whole = [list(filter(None, reading)) for reading in compress(readings, possible)] or whole
    for cell, *found in zip(cells, *(whole or readings), strict=True):
        if len(set(found)) > 1:
            raise InputError(
                f"{cell.place}: {name} {cell.text!r} is ambiguous: the column does not tell day, month and year. {_ISO}"
            )
    return whole[0]


def ways_to_read(cells: Sequence[Cell]) -> list[bool]:
    """Whether each order of day, month and year can read all of those cells that are dates."""
    dates = [parsed for cell in cells if any(parsed := [_parse(cell.text, order) for order in _ORDERS])]
    return [all(parsed[way] for parsed in dates) for way in range(len(_ORDERS))]


def are_placeholders(dates: Sequence[datetime]) -> list[bool]:
    """Which of one person's dates stand in for the true one. Dates that were all shifted alike keep their intervals."""
    days, any_real = Counter(date.date() for date in dates), any(date.year in _REAL_YEARS for date in dates)
    return [
        (any_real and date.year not in _REAL_YEARS)
        or ((date.month, date.day) == (1, 1) and _is_isolated(date, dates))
        or (days[date.date()] > 1 and (date.year not in _REAL_YEARS or (date.month, date.day) == (1, 1)))
        for date in dates
    ]


def _is_isolated(date: datetime, dates: Sequence[datetime]) -> bool:
    return min((abs(date - other).days for other in dates if other is not date), default=0) > _LONGEST_GAP_DAYS


@cache
def _parse(text: str, order: tuple[str, ...]) -> datetime | None:
    with contextlib.suppress(ValueError):
        moment = datetime.fromisoformat(text)
        return moment.replace(tzinfo=moment.tzinfo or UTC)
    words = re.sub(r"[-./, ]+|(?<=\d)T(?=\d)", " ", text).strip()
    for form in (date + time for time in _TIMES for date in (*_PLAIN, *order)):
        with contextlib.suppress(ValueError):
            return datetime.strptime(words, form).replace(tzinfo=UTC)
    return None
