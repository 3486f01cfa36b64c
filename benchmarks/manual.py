"""Writing measured tables and pictures into the manual.

A page marks the place of one with two comments, and whatever lies between them is replaced:

    <!-- figure GROUP/NAME -->
    <!-- end -->

The first comment then also gets the hash of the code, the weights and the scans that the figure came from.
"""

import os
import re
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

from bids_msseg.files import atomic_write

ROOT = Path(__file__).parents[1]
MARK = re.compile(r"<!-- figure (\w+)/([\w-]+)[^>]*-->\n.*?<!-- end -->", re.DOTALL)


class Table(NamedTuple):
    """`tuned_on` says which of its scans were trained or tuned on, and `tolerance` how far off a figure may be."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    tuned_on: str
    tolerance: str

    def text(self, group: str) -> str:
        lines = [self.header, ["---"] * len(self.header), *self.rows]
        table = "\n".join(f"| {' | '.join(cells)} |" for cells in lines)
        return (
            f"{table}\n\n- Trained or tuned on: {self.tuned_on}\n- Tolerance: {self.tolerance}\n"
            f"- Measured by: `make figures ONLY={group}`"
        )


class Picture(NamedTuple):
    """A file among a group's results, which is copied to `docs/images`. `caption` follows it on the page."""

    source: Path
    description: str
    caption: str = ""


def pages(root: Path = ROOT) -> list[Path]:
    return [root / "README.md", *sorted(root.glob("docs/*.md")), *root.glob("benchmarks/README.md")]


def rewrite(figures: Mapping[str, Table | Picture | str], group: str, identity: str, root: Path = ROOT) -> list[Path]:
    """Put a group's figures in their places, and return the pages that changed. Text stands for itself."""

    def replacement(page: Path, found: re.Match) -> str:
        if found[1] != group:
            return found[0]
        match figure := figures[found[2]]:
            case Table():
                text = figure.text(group)
            case Picture(source, description, caption):
                atomic_write(copy := root / f"docs/images/{group}-{found[2]}{source.suffix}", source.read_bytes())
                text = f"![{description}]({os.path.relpath(copy, page.parent)})\n\n{caption}".strip()
            case _:
                text = figure
        return f"<!-- figure {group}/{found[2]} {identity} -->\n\n{text}\n\n<!-- end -->"

    texts = {page: page.read_text(encoding="utf-8") for page in pages(root)}
    placed = {found[2] for text in texts.values() for found in MARK.finditer(text) if found[1] == group}
    if placed != set(figures):
        raise SystemExit(
            f"The manual and the group {group} disagree about: {', '.join(sorted(placed ^ set(figures)))}."
        )
    changed = {page: new for page, text in texts.items() if (new := MARK.sub(partial(replacement, page), text)) != text}
    for page, text in changed.items():
        atomic_write(page, text)
    return list(changed)
