"""Filling the templates. Whatever is not `Markup` is escaped."""

import math
from functools import cache
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from bids_msseg import __version__
from bids_msseg.derivatives.measures import unreliable_structures
from bids_msseg.derivatives.region_tables import NOT_THICKNESS

_PLAIN_NAMES = {
    "Accumbens-area": "Accumbens",
    "Brain-Stem": "Brainstem",
    "CSF": "CSF",
    "Inf-Lat-Vent": "Inferior lateral ventricle",
    "VentralDC": "Ventral diencephalon",
}


def render(template: str, **values: Any) -> str:
    return _environment().get_template(template).render(version=__version__, **values)


def plain_name(name: str) -> str:
    """A structure, region or measure as it is written in a sentence's first place."""
    return _PLAIN_NAMES.get(name) or name.removeprefix("ctx-").replace("-", " ").replace("_", " ").capitalize()


def number(value: float | None, digits: int = 1, sign: str = "") -> str:
    if value is None or not math.isfinite(value):
        return "n/a"
    return f"{value:{sign}z,.{digits}f}".replace("-", "\u2212")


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
    environment.globals |= {"unreliable": unreliable_structures(), "not_thickness": NOT_THICKNESS}
    environment.filters |= {"number": number, "p_value": p_value, "plain": plain_name}
    return environment
