"""Writing measured tables into the manual.

A page marks the place of one with two comments, and whatever lies between them is replaced:

    <!-- figure GROUP/NAME -->
    <!-- end -->
"""

import re
from collections.abc import Mapping, Sequence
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


def pages(root: Path = ROOT) -> list[Path]:
    return [root / "README.md", *sorted(root.glob("docs/*.md"))]


def rewrite(figures: Mapping[str, Table | str], group: str, identity: str, root: Path = ROOT) -> list[Path]:
    """Put a group's figures in their places, and return the pages that changed. Text stands for itself."""

    def replacement(found: re.Match) -> str:
        if found[1] != group:
            return found[0]
        figure = figures[found[2]]
        text = figure if isinstance(figure, str) else figure.text(group)
        return f"<!-- figure {group}/{found[2]}, from code, weights and scans {identity} -->\n{text}\n<!-- end -->"

    texts = {page: page.read_text(encoding="utf-8") for page in pages(root)}
    placed = {found[2] for text in texts.values() for found in MARK.finditer(text) if found[1] == group}
    if placed != set(figures):
        raise SystemExit(
            f"The manual and the group {group} disagree about: {', '.join(sorted(placed ^ set(figures)))}."
        )
    changed = {page: new for page, text in texts.items() if (new := MARK.sub(replacement, text)) != text}
    for page, text in changed.items():
        atomic_write(page, text)
    return list(changed)
