"""A column of a table as numbers or as categories."""

import re
from collections import Counter
from collections.abc import Sequence

from bids_msseg.dataset.tables import Cell
from bids_msseg.errors import InputError

_SEXES = {"m": "M", "male": "M", "man": "M", "f": "F", "female": "F", "woman": "F", "o": "O", "other": "O"}
# Numbers in these columns are codes, not amounts.
_CODED = {"sex", "gender", "site", "site_id", "centre", "center", "scanner", "scanner_id", "batch", "cohort"}
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d{1,2})?", re.IGNORECASE)
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_OLDEST_YEARS = 120
# For privacy, BIDS has every greater age written as this one.
AGE_CAP = 89
_AMOUNT = r"(\d+(?:[.,]\d+)?)"
_AGE_RANGE = re.compile(rf"[\[(]?{_AMOUNT} ?(?:-|\u2013|to) ?{_AMOUNT}[\])]? ?(?:y|yrs?|years?)?", re.IGNORECASE)
_CAPPED = re.compile(r"(?:>=?|\u2265) ?(\d+)|(\d+) ?\+")
# As people write it, or as DICOM does: 034Y.
_AGE_WITH_UNIT = re.compile(
    rf"{_AMOUNT} ?(?:(y)(?:rs?|ears?|o)?|(m)(?:onths?)?|(w)(?:eeks?)?|(d)(?:ays?)?)", re.IGNORECASE
)
_PER_YEAR = {"y": 1.0, "m": 12.0, "w": 365.25 / 7, "d": 365.25}


def as_categories(cells: Sequence[Cell | None]) -> list[str | None]:
    """Text values. Those that differ only in letter case take their most common spelling."""
    spelling: dict[str, str] = {}
    for text, _ in Counter(cell.text for cell in cells if cell).most_common():
        spelling.setdefault(_same(text), text)
    return [spelling[_same(cell.text)] if cell else None for cell in cells]


def _same(text: str) -> str:
    return re.sub(r"^(\d+)[.,]0$", r"\1", text.casefold())


def refuse_codes(name: str, cells: Sequence[Cell | None]) -> None:
    """For columns in which these numbers can only stand for a missing value."""
    for cell in filter(None, cells):
        if re.fullmatch(r"-(99|999|9999)|9999", _same(cell.text)):
            raise InputError(f"{cell.place}: {name} is {cell.text!r}, which looks like a code for no value. Write n/a.")


def as_variable(
    name: str, cells: Sequence[Cell | None], *, coded: bool = False
) -> list[float | None] | list[str | None]:
    """A column as numbers, or as categories where it holds words or is `coded`. A mix of the two is an error."""
    if name in ("sex", "gender"):
        return _as_sex(cells)
    filled = [cell for cell in cells if cell]
    numeric_start = sum(bool(re.match(r"[<>+\u2212-]?[.,]?\d", cell.text)) for cell in filled)
    has_numbers = any(_NUMBER.fullmatch(cell.text) for cell in filled) or 2 * numeric_start > len(filled)
    if name != "age" and (coded or name in _CODED or not has_numbers):
        return as_categories(cells)
    decimal_commas = any("," in cell.text and not _MAYBE_THOUSANDS.fullmatch(cell.text) for cell in filled)
    return [_as_number(name, cell, decimal_commas) if cell else None for cell in cells]


def is_age_range(cell: Cell) -> bool:
    return bool(_AGE_RANGE.fullmatch(cell.text))


def is_capped_age(cell: Cell) -> bool:
    return bool(
        _CAPPED.fullmatch(cell.text) or re.fullmatch(rf"{AGE_CAP}(\.0*)?", _plain_age(cell.text).replace(",", "."))
    )


def is_exact_age(cell: Cell) -> bool:
    return not is_age_range(cell) and not is_capped_age(cell)


def _plain_age(text: str) -> str:
    """A range gives its midpoint, and an age that was capped for privacy, as in 89+, its cap."""
    dotted = text.replace(",", ".")
    if found := _AGE_RANGE.fullmatch(dotted):
        return str((float(found[1]) + float(found[2])) / 2)
    if found := _AGE_WITH_UNIT.fullmatch(dotted):
        return str(float(found[1]) / _PER_YEAR[found[found.lastindex or 0].lower()])
    return found[1] or found[2] if (found := _CAPPED.fullmatch(text)) else text


def _as_number(name: str, cell: Cell, decimal_commas: bool) -> float:
    text = cell.text.replace("\u2212", "-")
    if name == "age":
        text = _plain_age(text)
    if not _NUMBER.fullmatch(text):
        raise InputError(
            f"{cell.place}: {name} is {cell.text!r}, which is not a number. Give a number without a unit, or n/a."
            + ("" if name == "age" else f" If {name} holds categories, list its Levels in the table's JSON sidecar.")
        )
    if name != "age" and not decimal_commas and _MAYBE_THOUSANDS.fullmatch(text):
        raise InputError(
            f"{cell.place}: the comma in {name} {cell.text!r} could mark decimals or thousands. "
            "Write numbers with a decimal point and no thousands separator."
        )
    number = float(text.replace(",", "."))
    if name == "age" and not 0 <= number <= _OLDEST_YEARS:
        raise InputError(f"{cell.place}: age is {cell.text!r}. Give the age in years, or n/a.")
    return number


def _as_sex(cells: Sequence[Cell | None]) -> list[str | None]:
    sexes = [_SEXES.get(text.casefold(), text) if text else None for text in as_categories(cells)]
    counts = Counter(sex for sex in sexes if sex)
    unfamiliar = set(counts) - set(_SEXES.values())
    # Any two codes, such as 1 and 2, are a usable coding; with more, one may be a slip.
    if unfamiliar and len(counts) > 2:
        odd = cells[sexes.index(min(sorted(unfamiliar), key=counts.__getitem__))]
        assert odd is not None
        raise InputError(f"{odd.place}: sex is {odd.text!r}, one of {len(counts)} codes. Use M, F, O or n/a.")
    return sexes
