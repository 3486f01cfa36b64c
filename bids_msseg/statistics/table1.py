"""A paper's first table: the analysed participants, by group.

It has no p values. In a trial, a difference at baseline is chance by design, and elsewhere the cautions name it.
"""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bids_msseg.statistics.design import Sample

MEAN, MEDIAN, SHARE = "mean (SD)", "median (Q1 to Q3)", "n (%)"
EVERYONE = "All"


class Variable(NamedTuple):
    """`statistics` are `MEAN` and `MEDIAN` for numbers, or `SHARE` for categories."""

    title: str
    values: pd.Series
    statistics: tuple[str, ...]
    digits: int = 1


def table1(sample: Sample, variables: Sequence[Variable]) -> pd.DataFrame:
    """A column for each group and one for all. A cell that lacks some of its participants says how many it has."""
    everyone = np.ones(len(sample.volumes), bool)
    members = [*map(sample.members, sample.levels), *[everyone] * (sample.groups is not None)]
    rows: list[list[str | None]] = [["Participants", "n", *(str(own.sum()) for own in members)]]
    for variable in variables:
        if (values := variable.values[sample.volumes.index]).notna().any():
            rows += _rows(variable, [values[own] for own in members])
    columns = ["variable", "statistic"]
    for name in [*sample.levels, EVERYONE][: len(members)]:
        # A group may be called like another column.
        columns.append(name + "_" * columns.count(name))
    return pd.DataFrame(rows, columns=columns)


def _rows(variable: Variable, parts: Sequence[pd.Series]) -> Iterator[list[str | None]]:
    def cell(part: pd.Series, statistic: str, level: str | None) -> str | None:
        if (known := part.dropna()).empty:
            return None
        text = _share(known, level) if level is not None else _summary(known.astype(float), statistic, variable.digits)
        return text + f", n = {len(known)}" * (len(known) < len(part))

    for statistic in variable.statistics:
        levels = sorted(set(pd.concat(parts).dropna()), key=_numbers_by_size) if statistic == SHARE else []
        for level in levels or [None]:
            title = variable.title if level is None else f"{variable.title}: {level}"
            yield [title, statistic, *(cell(part, statistic, level) for part in parts)]


def _numbers_by_size(level: str) -> str:
    return re.sub(r"\d+", lambda number: number[0].zfill(20), level)


def _share(values: pd.Series, level: str) -> str:
    return f"{(values == level).sum()} ({(values == level).mean():.0%})"


def _summary(values: pd.Series, statistic: str, digits: int) -> str:
    def written(value: float) -> str:
        return f"{value:z.{digits}f}".replace("-", "\u2212")

    if len(values) == 1:
        return written(values.iloc[0])
    if statistic == MEAN:
        return f"{written(values.mean())} ({written(values.std())})"
    low, median, high = map(written, values.quantile([0.25, 0.5, 0.75]))
    return f"{median} ({low} to {high})"
