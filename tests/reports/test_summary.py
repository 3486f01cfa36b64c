import re
import tarfile
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

from bids_msseg.derivatives.saved import SavedScan
from bids_msseg.reports.changes import Tally
from bids_msseg.reports.participant import write_participant_report
from tests.reports.studies import write_failure, write_person, write_phantom, write_rows


def summary(root, participant="01"):
    page = write_participant_report(root, participant).read_text(encoding="utf-8")
    text = re.search('<div id="summary">(.*?)</div>', page, re.DOTALL)[1]
    return re.findall("<p>(.*?)</p>", text.replace("&#39;", "'").replace("\u2212", "-"))


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({}, "The scan passed the automatic checks. No lesions were found."),
        ({"lesion_ml": 2}, "1 lesion was found, with a lesion load of 2.00 ml. It is periventricular."),
        ({"lesion_masks": True}, "The supplied mask has no lesions."),
        ({"status": "warn", "reasons": ["Look."]}, "The scan has 1 warning, so use its numbers with care. No lesions"),
    ],
)
def test_one_scan_is_summarised(tmp_path, options, said):
    write_person(SavedScan(tmp_path, "01", None), np.random.default_rng(0), **options)
    assert [said in paragraph for paragraph in summary(tmp_path)] == [True]


def test_a_failed_scan_gives_no_number(tmp_path):
    write_phantom(SavedScan(tmp_path, "01", None), status="fail", reasons=["The atlas fits badly."])
    assert summary(tmp_path) == ["The scan failed, so it has no numbers."]


def test_lesions_that_were_not_looked_for_are_not_called_absent(tmp_path):
    write_phantom(SavedScan(tmp_path, "01", None), lesions=False)
    assert re.search(r"checks\. The brain's volume is \d+ ml\. Lesions were not segmented\.$", summary(tmp_path)[0])


def test_regions_and_possible_lesions_are_given_for_a_usable_session(tmp_path):
    write_phantom(scan := SavedScan(tmp_path, "01", "1"))
    write_failure(SavedScan(tmp_path, "01", "2"), "The file is cut off.")
    row = scan.lesions()[0] | {"volume_mm3": 100}
    regions = ["infratentorial", "deep-white-matter", "deep-white-matter"]
    write_rows(scan.path("lesions.tsv"), [row | {"region": region} for region in regions])
    write_rows(scan.path("desc-possible_lesions.tsv"), [row])
    assert summary(tmp_path) == [
        "Of 2 sessions, ses-1 passed the automatic checks; ses-2 failed. In ses-1, 3 lesions were found, with a lesion "
        "load of 0.30 ml. Of these, 2 are deep and 1 infratentorial. That leaves out 1 possible lesion, listed below.",
        "There are not two usable sessions to compare.",
    ]


def test_sessions_that_were_not_compared_are_not_called_stable(tmp_path):
    for session in "12":
        write_phantom(SavedScan(tmp_path, "01", session))
    found, changed = summary(tmp_path)
    assert found.startswith("Both sessions passed the automatic checks. In ses-2, 2 lesions were found")
    assert changed.startswith("The sessions have not been compared.")


def test_of_several_steps_the_latest_in_time_comes_first(tmp_path, monkeypatch):
    for session in "abc":
        write_phantom(SavedScan(tmp_path, "01", session))
    brain = {"structure": "Whole-Brain", "from_session": "ses-c", "to_session": "ses-a", "change_percent": -0.3}
    brain |= {"standard_error_percent": 0.2, "change_percent_per_year": None, "from_volume_mm3": 1, "to_volume_mm3": 1}
    tallies = [Tally("ses-c", "ses-b", Counter(new=2), 0), Tally("ses-b", "ses-a", Counter(uncovered=1), 3)]
    changes = {"sessions": ["ses-c", "ses-b", "ses-a"], "tallies": tallies, "overall": [brain]}
    changes |= {name: [] for name in ("cautions", "charts", "surface", "steps")}
    monkeypatch.setattr("bids_msseg.reports.participant.describe_changes", lambda *_: changes)
    found, changed = summary(tmp_path)
    assert "In ses-a, " in found
    assert changed == (
        "From ses-b to ses-a, no new or enlarging lesion was found. That leaves out 3 possible changes. One of the two "
        "scans does not cover 1 lesion, which could not be compared. Before that, from ses-c to ses-b, there were 2 "
        "new lesions and no enlargements. From ses-c to ses-a, the brain's volume changed by -0.30% \u00b1 0.40% (two "
        "standard errors). A change of that size may be noise."
    )


@pytest.mark.parametrize(
    ("release", "said"),
    [
        ("0.1.0", "changed by -2.03%, or -2.04% a year. Its uncertainty was not measured."),
        ("0.2.0", "changed by -1.46% \u00b1 0.58% (two standard errors), or -1.46% a year."),
    ],
)
def test_the_results_of_earlier_releases_are_summarised(tmp_path, release, said):
    with tarfile.open(Path(__file__).parents[1] / "releases" / release / "stored.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    found, changed = summary(tmp_path / "output", "04")
    assert re.search(r"In ses-2, \d+ lesions were found", found)
    assert re.search(r"\d enlarging lesion", changed)
    assert said in changed
