"""Filling the templates. Whatever is not `Markup` is escaped."""

import math
import re
from datetime import UTC, datetime
from functools import cache
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from bids_msseg import __version__, words
from bids_msseg.derivatives.measures import unreliable_structures
from bids_msseg.derivatives.region_tables import NOT_THICKNESS
from bids_msseg.lesions.kinds import NOT_VALIDATED

# The keys that earlier releases named in the reasons and cautions that they saved.
_SAVED_MEASURE = re.compile(r"(\(|(?<=\d and ))((?:[A-Z][a-z]+)+(?:T1w|T2w|PDw|FLAIR|UNIT1)*)(?= is (?:[-\d]|nan|inf))")
_SAVED_ACQUISITION = re.compile(rf"(?<='s )({'|'.join(words.ACQUISITION)})(?= changed)")


def load(*templates: str) -> None:
    for template in templates:
        _environment().get_template(template)


def render(template: str, drawn: datetime, **values: Any) -> str:
    """`drawn` is from before the results were read, so that any that were saved meanwhile count as later."""
    return _environment().get_template(template).render(version=__version__, drawn=drawn, **values)


def now() -> datetime:
    return datetime.now(UTC)


def plain_name(name: str) -> str:
    """A structure, region or measure as it is written in a sentence's first place."""
    return words.capitalised(words.plain_name(name))


def reworded(message: str) -> str:
    """A saved reason or caution in plain words, whichever release wrote it."""

    def measure(found: re.Match[str]) -> str:
        name = words.measure_name(found[2])
        return f"({words.capitalised(name)}" if found[1] else name

    return _SAVED_ACQUISITION.sub(lambda key: words.acquisition_name(key[0]), _SAVED_MEASURE.sub(measure, message))


def number(value: float | None, digits: int = 1, sign: str = "") -> str:
    if value is None or not math.isfinite(value):
        return "n/a"
    return f"{value:{sign}z,.{digits}f}".replace("-", "\u2212")


def interval(low: float | None, high: float | None, digits: int = 1) -> str:
    ends = number(low, digits), number(high, digits)
    return "n/a" if "n/a" in ends else " to ".join(ends)


def moment(date: str) -> str:
    """A time as the review page saves it, to the minute. One that a person typed stays as it is."""
    return re.sub(r"^(\d{4}-\d\d-\d\d)T(\d\d:\d\d):\d\dZ$", r"\1 \2 UTC", date)


def p_value(value: float) -> str:
    return "<0.001" if value < 0.001 else number(value, 3)


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("bids_msseg.reports"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals |= {"unreliable": unreliable_structures(), "not_thickness": NOT_THICKNESS, "interval": interval}
    environment.globals["not_validated"] = NOT_VALIDATED
    environment.filters |= {
        "number": number,
        "moment": moment,
        "p_value": p_value,
        "plain": plain_name,
        "reworded": reworded,
        "in_sentence": words.plain_name,
        "capitalised": words.capitalised,
        "joined": words.joined,
        "counted": words.counted,
        "measure_name": words.measure_name,
        "acquisition_name": words.acquisition_name,
        "acquisition_value": words.acquisition_value,
    }
    return environment
