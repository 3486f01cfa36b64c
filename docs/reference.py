"""Write the manual's pages of options and of columns from the parsers and the sidecars: python docs/reference.py"""

import argparse
import textwrap
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from bids_msseg.atlas.labels import label_table
from bids_msseg.atlas.parcels import cortical_regions
from bids_msseg.cli import parser, tools
from bids_msseg.derivatives import change_tables, group_tables, region_tables, scan_tables
from bids_msseg.lesions.description import LESION_COLUMNS
from bids_msseg.words import capitalised

DOCS = Path(__file__).parent
MARK = "<!-- Written by docs/reference.py -->"

Columns = Mapping[str, Mapping[str, Any]]


def _item(names: list[str], text: str) -> str:
    return textwrap.fill(
        f"- {', '.join(f'`{name}`' for name in names)}: {text}", 120, subsequent_indent="  ", break_on_hyphens=False
    )


def _option(action: argparse.Action) -> str:
    value = action.metavar or ("|".join(action.choices) if action.choices else action.dest.upper())
    names = list(action.option_strings) or [value + " ..." * (action.nargs == "+")]
    if action.option_strings and action.nargs != 0:
        names[0] += f" [{value}]" if action.nargs == "?" else f" {value}" + " ..." * (action.nargs == "+")
    return _item(names, f"{capitalised(action.help % vars(action))}.")


def _shown(actions: list[argparse.Action]) -> list[argparse.Action]:
    return [action for action in actions if action.help != argparse.SUPPRESS and action.dest not in ("help", "version")]


def options() -> Iterator[str]:
    """An option that a tool shares with an earlier command is only named there."""
    app, described = parser.build_parser(), set()
    yield from ("# Options", MARK, "## bids-msseg", f"    {app.usage % {'prog': app.prog}}")
    for group in app._action_groups:
        if items := [_option(action) for action in _shown(group._group_actions) if action.option_strings]:
            yield from (f"### {capitalised(group.title)}", "\n".join(items))
            described.update(items)
    (commands,) = (action for action in tools.build_parser()._actions if isinstance(action.choices, dict))
    yield "## bids-msseg-tools"
    for name, tool in commands.choices.items():
        items = {_option(action): action for action in _shown(tool._actions)}
        arguments = [
            f"[{own.metavar}]" if own.nargs == "?" else own.metavar for own in items.values() if not own.option_strings
        ]
        yield from (
            f"### {name}",
            f"`{' '.join([name, *arguments])}`: {capitalised(tool.description)}. {tool.epilog or ''}".strip(),
        )
        if own := [item for item in items if item not in described]:
            yield "\n".join(own)
        if shared := [
            f"`{action.option_strings[0]}`"
            for item, action in items.items()
            if item in described and action.option_strings
        ]:
            yield textwrap.fill(f"Also, as above: {' '.join(shared)}", 120, break_on_hyphens=False)
        described.update(items)


def _tables() -> dict[str, Columns]:
    structures = {*(label.name for label in label_table().values()), *cortical_regions()}
    return {
        "<scan>_volumes.tsv": scan_tables.VOLUME_COLUMNS,
        "<scan>_lesions.tsv": LESION_COLUMNS,
        "<scan>_seg-NAME_volumes.tsv": region_tables.REGION_COLUMNS,
        "sub-X_changes.tsv": change_tables.VOLUME_CHANGE_COLUMNS,
        "sub-X_desc-lesions_changes.tsv": change_tables.LESION_CHANGE_COLUMNS,
        "group/volumes.tsv": {
            name: column for name, column in group_tables.volume_columns().items() if name not in structures
        },
        **{
            f"group/{name}.tsv": group_tables.COLUMNS[name]
            for name in (
                "atrophy",
                "lesion_comparisons",
                "associations",
                "atrophy_rates",
                "lesion_activity",
                "activity_comparisons",
            )
        },
    }


def columns() -> Iterator[str]:
    """A column that means the same in a later table is left out there."""
    yield from ("# Columns", MARK)
    yield (
        "These are the main tables. A column that several of them share is described under the first. The JSON\n"
        "sidecar beside each table describes all of its columns."
    )
    described = set()
    for table, own in _tables().items():
        names: dict[str, list[str]] = {}
        for name, column in own.items():
            levels = " ".join(f"`{level}`: {meaning}" for level, meaning in column.get("Levels", {}).items())
            text = f"{column['Description'].rstrip('.')}. {levels}".strip()
            if (name, text) not in described and name not in ("participant_id", "session_id"):
                names.setdefault(text, []).append(name)
                described.add((name, text))
        yield from (f"## `{table}`", "\n".join(_item(same, text) for text, same in names.items()))


def pages() -> dict[Path, str]:
    return {DOCS / f"{page.__name__}.md": "\n\n".join(page()) + "\n" for page in (options, columns)}


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, encoding="utf-8")
