"""What the manual shares with the code. `make docs` checks the links within the site."""

import re
import runpy
from pathlib import Path

import pytest
import yaml

from benchmarks import manual
from bids_msseg import __version__
from bids_msseg.cli import parser, tools

ROOT = Path(__file__).parents[2]
OUTSIDE_THE_SITE = [ROOT / name for name in ("README.md", "CONTRIBUTING.md", "atlas/README.md", "benchmarks/README.md")]


def text_of(page):
    return page.read_text(encoding="utf-8")


def test_the_generated_pages_are_up_to_date():
    for page, text in runpy.run_path(str(ROOT / "docs/reference.py"))["pages"]().items():
        assert text_of(page) == text, "Run python docs/reference.py"


@pytest.mark.parametrize("page", OUTSIDE_THE_SITE, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_outside_the_site_lead_somewhere(page):
    for file, _, anchor in (link.partition("#") for link in re.findall(r"\]\((?!http)(.+?)\)", text_of(page))):
        target = page.parent / (file or page.name)
        assert target.is_file(), file
        if anchor:
            headings = re.findall(r"^#+ (.+)", text_of(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_the_method_names_modules_that_exist():
    named = re.findall(r"`(\w+/(?:\w+\.py)?)`", text_of(ROOT / "docs/method.md"))
    assert len(named) > 10
    assert [name for name in named if not (ROOT / "bids_msseg" / name).exists()] == ["bids_msseg/"]


def test_every_command_in_the_manual_parses():
    parsers = {"bids-msseg": parser.build_parser(), "bids-msseg-tools": tools.build_parser()}
    text = "\n".join(map(text_of, manual.pages())).replace("\\\n", " ")
    commands = re.findall(
        r"^ *(bids-msseg(?:-tools)?) ((?:[a-z-]+ [A-Z]|demo|[A-Z/]|review)[^#{\n]*)(?:#.*)?$", text, re.MULTILINE
    )
    assert len(commands) > 12
    for name, words in commands:
        parsers[name].parse_args(words.split())


def test_every_picture_is_one_that_make_figures_draws():
    blocks = [mark[0] for page in manual.pages() for mark in manual.MARK.finditer(text_of(page))]
    drawn = {Path(name).name for block in blocks for name in re.findall(r"!\[.*?\]\((.+?)\)", block)}
    assert drawn == {path.name for path in (ROOT / "docs/images").iterdir()}


def test_the_citation_is_of_this_version():
    assert yaml.safe_load(text_of(ROOT / "CITATION.cff"))["version"] == __version__
