import html
import re

from bids_msseg.derivatives.applied import Applied
from bids_msseg.reports.corrections import review_methods
from bids_msseg.reports.participant import write_participant_report
from tests.corrections.spots import EMPTY, FALSE, MISSED, POSSIBLE, SpottedStudy


def text_of(path):
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", path.read_text(encoding="utf-8"))).split())


def applied(*rows):
    names = ("action", "outcome", "reviewer", "date", "reason")
    return Applied("", [dict(zip(names, row, strict=True)) for row in rows], [], True, None, [])


def test_both_pages_say_who_changed_what_when_and_why(tmp_path, monkeypatch):
    study = SpottedStudy(tmp_path, monkeypatch).add("sub-01", "sub-02")
    study.decide("reject", FALSE, reason="a <vessel>").decide("accept", POSSIBLE, reviewer="CD")
    study.decide("add", MISSED).decide("undo", MISSED).decide("reject", EMPTY).decide("approve").run()
    assert study.run(level="group") == 0
    page = text_of(write_participant_report(study.output, "01"))
    assert "corrections: 1 lesion was rejected and 1 possible lesion was accepted. AB approved the scan." in page
    assert "No lesion 2 14, \u221214, 0 \u221281 applied AB 2031-02-03 a <vessel>" in page
    assert "no lesion or possible lesion lies there" in page
    done = "In that review, 1 lesion was rejected and 1 possible lesion was accepted (reasons given: a <vessel>: 1)."
    assert f"The lesions were reviewed by AB and CD on 2031-02-03, and the scan was approved. {done}" in page
    group = text_of(study.output / "group/report.html")
    assert f"of 1 of the 2 scans were reviewed by AB and CD on 2031-02-03, and 1 scan was approved. {done}" in group
    assert "Corrected, from 0.16 ml. Approved." in group
    assert "reviewed" not in text_of(write_participant_report(study.output, "02"))


def test_the_methods_claim_only_what_stands():
    assert not review_methods(
        [None, applied(("exclude", "applied", "A", None, None), ("add", "undone", "A", None, None))]
    )
    rows = [("accept", "confirmed", None, date, "fine") for date in ("2031-05-06T07:08:09Z", "1/2/31", "2031-01-02")]
    assert review_methods([applied(*rows)]) == (
        "The lesions were reviewed from 2031-01-02 to 2031-05-06. In that review, nothing was changed."
    )
