"""What the tables share."""

import textwrap
from collections.abc import Iterable

import pandas as pd

from benchmarks.manual import Picture, Table

Figures = dict[str, Table | Picture | str]


def headline(text: str) -> str:
    return textwrap.fill(f"- {text}", 120, subsequent_indent="  ")


def paragraph(text: str) -> str:
    return textwrap.fill(text, 120)


def by_person(rows: pd.DataFrame) -> pd.DataFrame:
    """Several scans of one person count once."""
    return rows.groupby("person").mean(numeric_only=True)


def found_of(found: Iterable[int], drawn: Iterable[int]) -> list[str]:
    return [f"{hits} of {count}" for hits, count in zip(found, drawn, strict=True)]


def signed(value: float, digits: int = 1) -> str:
    return f"{value:+z.{digits}f}%"
