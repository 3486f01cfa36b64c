"""The tutorial's commands, as they stand on its page. For speed, the study has fewer people and coarser voxels."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from bids_msseg.cli import app, tools
from bids_msseg.simulation.cohort import PEOPLE
from bids_msseg.workflow.demo import HELD_BACK, SHOWN, Demo, findings
from tests.workflow.fakes import contents

TUTORIAL = (Path(__file__).parents[2] / "docs/tutorial.md").read_text(encoding="utf-8")
TOOLS = (sys.executable, "-c", "import sys; from bids_msseg.cli.tools import main; sys.exit(main())")


def commands():
    blocks = re.findall(r"```sh\n(.*?)```", TUTORIAL, re.DOTALL)
    return [shlex.split(line) for block in blocks for line in block.replace("\\\n", " ").splitlines()]


def review(browser, arguments):
    """Reject the largest lesion of a scan, and approve the scan."""
    with subprocess.Popen([*TOOLS, *arguments], stdout=subprocess.PIPE, text=True) as server:
        try:
            (page := browser.new_page()).goto(next(line.strip() for line in server.stdout if "http://" in line))
            page.get_by_role("link", name=f"sub-{SHOWN}").click()
            page.wait_for_selector("#panes[data-ready=true]")
            # A row is the name, followed at once by the probability.
            page.locator("#items li", has_text=re.compile(r"^Lesion 1[01]\.")).click()
            for act in (lambda: page.keyboard.press("r"), page.get_by_role("button", name="Approve scan").click):
                with page.expect_response(lambda response: response.request.method == "POST"):
                    act()
            page.close()
        finally:
            server.kill()


@pytest.mark.slow
def test_the_tutorial_leads_from_a_dataset_to_a_paper(browser, rough, figure_files, tmp_path, monkeypatch):
    # The visit that the tutorial adds is the only second one, since comparing visits is what takes longest.
    people = [
        person if person.label == HELD_BACK else person._replace(new_lesions=())
        for person in PEOPLE
        if person.label in ("sim01", SHOWN, HELD_BACK)
    ]
    # A score needs three values.
    people[0] = people[0]._replace(edss=0.0)
    monkeypatch.setattr("bids_msseg.workflow.demo.PEOPLE", people)
    monkeypatch.setattr("bids_msseg.simulation.visits.VOXEL_MM", 2.0)
    # One scan at a time, since they share this process.
    monkeypatch.setattr("bids_msseg.workflow.resources.usable_cores", lambda _: 1)
    monkeypatch.chdir(tmp_path)
    demo, frozen = Demo(Path("demo")), None
    first_visit = demo.output / f"sub-{HELD_BACK}/ses-1/anat"

    for name, *arguments in commands():
        if name == "cp":
            frozen = contents(first_visit)
            subprocess.run([name, *arguments], check=True)
        elif arguments[0] == "review":
            review(browser, arguments)
        else:
            assert {"bids-msseg": app, "bids-msseg-tools": tools}[name].main(arguments) == 0, arguments

    named = re.findall(r"`(demo/[\w./-]+)`", TUTORIAL)
    in_group = re.findall(r"`(\w+\.tsv|report\.html|figures/)`", TUTORIAL.partition("## 7.")[2])
    assert [
        path for path in (*map(Path, named), *map((demo.output / "group").joinpath, in_group)) if not path.exists()
    ] == []
    assert contents(first_visit) == frozen
    scan = pd.read_table(demo.output / "group/volumes.tsv", index_col="participant_id").loc[f"sub-{SHOWN}"]
    assert scan["reviewed"] and 0 < scan["lesion_volume_mm3"] < scan["automatic_lesion_volume_mm3"]
    new = findings(demo)[-1]
    assert new.planted == new.found == "2"
    report = (demo.output / "group/report.html").read_text(encoding="utf-8")
    assert "There is no rate ratio of patient over control" in report
    assert "Rate ratios were estimated" not in report
    assert "In 1 of the 4 scans, changes in lesions were detected" in report
    assert "so nothing was tested" in report and "Each volume was fitted" not in report
