"""Which column names the groups, and which group is the reference."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import pandas as pd

from bids_msseg.dataset.tables import column_name
from bids_msseg.dataset.times import TIME_COLUMNS
from bids_msseg.dataset.variables import as_categories
from bids_msseg.errors import InputError
from bids_msseg.words import counted
from bids_msseg.workflow.group.participants_table import ParticipantsTable

# The surest names come first.
_CONTROLS = (
    r"(healthy_)?controls?|healthy|hcs?|hv|nc|ctrl|ctl",
    r"((healthy|normal|matched|age_matched)_)?(control[es]?|kontrollen?|ctrls?|volunteers?|t[e\u00e9]moins?)(_(group|subjects?))?"
    r"|healthy.*|hs|nv|cn|cu|td|con|cont|ctr|normals?|cognitively_normal|unaffected|gesund|no[nt]?_?ms",
    r"placebo|reference",
)
_MOST_GROUPS = 12
_NO_GROUPS = {"sex", "gender", "handedness", "hand", "session_id", *TIME_COLUMNS}


class Groups(NamedTuple):
    """Each scan's group and the reference group, or None twice where there is nothing to compare."""

    of_scan: pd.Series | None
    reference: str | None
    cautions: list[str]


def choose_groups(study: ParticipantsTable, column: str | None, reference: str | None) -> Groups:
    name = column_name(column or "group")
    if name == "none" and name not in study.columns:
        if reference:
            raise InputError("--reference-group would have no effect with --group-column none. Leave one of them out.")
        return Groups(None, None, [])
    unasked = column is None and reference is None
    if unasked and (name not in study.columns or len(_levels(study, name)) < 2):
        return Groups(None, None, list(_other_columns(study)))
    groups = pd.Series(
        study.variable(name) if name == "sex" else as_categories(study.cells(name)),
        dtype=object,
    )
    position = {label: index for index, label in enumerate(study.listed)}
    lines = pd.Series([position.get(scan.participant) for scan in study.scans], dtype=float)
    levels = list(groups[lines.sort_values(kind="stable").index].dropna().unique())
    if not 2 <= len(levels) <= _MOST_GROUPS:
        raise InputError(
            f"Column {name!r} of {study.source} has {counted(len(levels), 'value', 'different values')} among the "
            f"selected participants. Give --group-column a column that names 2 to {_MOST_GROUPS} groups, or `none`."
        )
    if reference:
        return Groups(groups.rename(name), named_group(reference, levels, "--reference-group", name), [])
    tiers = ([level for level in levels if re.fullmatch(names, column_name(level))] for names in _CONTROLS)
    possible = next(filter(None, tiers), levels)
    caution = (
        f"{possible[0]} is taken as the reference group only because it comes before {', '.join(possible[1:])} in "
        f"{study.source.name}. Every sign depends on that: choose it with --reference-group."
    )
    return Groups(groups.rename(name), possible[0], [caution] * (len(possible) > 1))


def choose_pairs(groups: pd.Series | None, typed: Sequence[str]) -> tuple[tuple[str, str], ...]:
    if typed and groups is None:
        raise InputError("--compare needs groups. Name their column with --group-column.")
    pairs, levels = [], [] if groups is None else list(groups.dropna().unique())
    for text in typed:
        # A group's own name may hold a colon.
        splits = [(text[:at], text[at + 1 :]) for at, letter in enumerate(text) if letter == ":"] or [("", "")]
        names = max(splits, key=lambda split: len({*map(column_name, split)} & {*map(column_name, levels)}))
        if not all(names) or column_name(names[0]) == column_name(names[1]):
            raise InputError(f"--compare has {text!r}. Write two different groups as A:B, out of: {', '.join(levels)}.")
        first, second = (named_group(name, levels, "--compare", str(getattr(groups, "name", ""))) for name in names)
        pairs.append((first, second))
    return tuple(pairs)


def named_group(typed: str, levels: list[str], option: str, column: str) -> str:
    matches = [typed] if typed in levels else [level for level in levels if column_name(level) == column_name(typed)]
    if not matches:
        raise InputError(f"{option} names {typed!r}, but column {column!r} has only: {', '.join(levels)}.")
    return matches[0]


def _levels(study: ParticipantsTable, column: str) -> list[str]:
    return list(dict.fromkeys(filter(None, as_categories(study.cells(column)))))


def _other_columns(study: ParticipantsTable) -> Iterator[str]:
    most = min(_MOST_GROUPS, max(len({scan.participant for scan in study.scans}) // 2, 2))
    levels = {name: _levels(study, name) for name in sorted(study.columns - _NO_GROUPS)}
    if possible := [f"{name} ({', '.join(own)})" for name, own in levels.items() if 2 <= len(own) <= most]:
        yield (
            f"No groups are compared, as {study.source.name} has no column `group` that names any. These could hold "
            f"groups: {'; '.join(possible)}. Choose one with --group-column, or give `--group-column none`."
        )
