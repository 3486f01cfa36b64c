"""Decisions on one scan's lesions, from the typed row to the group's tables."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from bids_msseg.cli.tools import main
from bids_msseg.cli.train_lesions import training_scans
from bids_msseg.corrections.approved import approved_masks
from tests.corrections.spots import BALL_MM3, EMPTY, FALSE, MISSED, POSSIBLE, TRUE, Spot

MASKS = {"label-L_mask.nii.gz": 1, "space-FLAIR_label-L_mask.nii.gz": 1, "dseg.nii.gz": 99}


def review(study):
    return study.decide("reject", FALSE, reason="a vessel").decide("accept", POSSIBLE).decide("add", MISSED)


def outcomes(study):
    return study.table("corrections.tsv")["outcome"].tolist()


def test_every_file_follows_the_decisions_without_a_new_fit(single):
    automatic, volumes = single.files(), single.table("volumes.tsv").set_index("name")["volume_mm3"]
    assert single.found() == {TRUE, FALSE}
    assert (review(single).run(), len(single.calls)) == (0, 1)

    for ending, label in MASKS.items():
        assert single.found(ending=ending, label=label) == {TRUE, POSSIBLE, MISSED}, ending
    assert single.path("desc-automatic_mask.nii.gz").read_bytes() == automatic["sub-01_label-L_mask.nii.gz"]
    lesions = single.table("lesions.tsv")
    assert lesions["volume_mm3"].tolist() == pytest.approx([BALL_MM3] * 3, rel=0.35)
    assert single.table("desc-possible_lesions.tsv").empty
    assert single.table("volumes.tsv")["volume_mm3"].sum() == pytest.approx(volumes.sum(), abs=0.1)
    filled, raw = single.voxels("desc-filled_T1w"), nib.load(single.dataset / "sub-01/anat/sub-01_T1w.nii.gz")
    assert np.array_equal(filled[FALSE.ball], raw.get_fdata(dtype="f4")[FALSE.ball])
    assert np.median(filled[POSSIBLE.ball]) > 450 and np.median(filled[MISSED.ball]) > 450

    (row,) = single.group().to_dict("records")
    assert (row["corrected"], row["reviewed"], row["lesion_count"]) == (True, False, 3)
    assert (row["lesion_volume_mm3"], row["automatic_lesion_volume_mm3"]) == (lesions["volume_mm3"].sum(), 2 * BALL_MM3)
    trail = single.group("corrections")
    assert trail["load_change_mm3"].sum() == row["lesion_volume_mm3"] - row["automatic_lesion_volume_mm3"]
    assert trail.loc[0, ["action", "reviewer", "date", "reason"]].tolist() == ["reject", "AB", "2031-02-03", "a vessel"]


def test_lesions_keep_their_numbers(single):
    def numbers(*endings):
        rows = [row for ending in endings for row in single.table(ending).itertuples()]
        return {(round(row.x_mm), round(row.y_mm)): row.lesion for row in rows}

    before = numbers("lesions.tsv", "desc-possible_lesions.tsv")
    review(single).run()
    after = numbers("lesions.tsv")
    assert after.pop(MISSED.mm[:2]) not in before.values()
    assert after.items() < before.items()


def test_the_group_level_applies_what_is_due(single):
    assert single.decide("reject", FALSE).group()["lesion_count"].item() == 1
    assert single.found() == {TRUE}


@pytest.mark.parametrize("how", ["undo", "delete"])
def test_taking_everything_back_gives_the_automatic_bytes(single, how):
    automatic = single.files()
    review(single).run()
    if how == "delete":
        single.decisions.unlink()
    else:
        single.decide("undo", FALSE).decide("undo", MISSED).decide("undo", POSSIBLE)
    assert single.run() == 0
    assert {name: own for name, own in single.files().items() if "_corrections." not in name} == automatic
    assert how == "delete" or outcomes(single) == ["undone"] * 3


def test_a_later_row_overrides_an_earlier_one(single):
    single.decide("reject", TRUE).decide("accept", TRUE).decide("add", MISSED).decide("reject", MISSED).run()
    assert single.found() == {TRUE, FALSE}
    assert outcomes(single) == ["overridden", "confirmed", "overridden", "confirmed"]
    assert not single.group()["corrected"].item()


def test_the_order_of_runs_and_decisions_leaves_no_trace(single):
    for action, spot in (("add", MISSED), ("reject", FALSE), ("accept", POSSIBLE)):
        single.decide(action, spot).run()
    in_steps, typed = single.files("sub-01/anat/*.[nt]*"), single.decisions.read_bytes()
    assert (single.run("--overwrite"), len(single.calls)) == (0, 2)
    assert (single.files("sub-01/anat/*.[nt]*"), single.decisions.read_bytes()) == (in_steps, typed)


def test_a_second_run_rewrites_nothing(single):
    review(single).run()
    times = {path: path.stat().st_mtime_ns for path in single.anat.iterdir()}
    assert single.run() == 0
    assert {path: path.stat().st_mtime_ns for path in single.anat.iterdir()} == times


def test_decisions_outlast_another_threshold(single):
    assert review(single).run("--lesion-threshold", 0.25) == 0
    assert single.found() == {TRUE, POSSIBLE, MISSED}
    assert single.found(ending="desc-automatic_mask.nii.gz") == {TRUE, FALSE, POSSIBLE}
    assert outcomes(single) == ["applied", "confirmed", "applied"]


def test_decisions_may_come_before_the_first_run(study):
    assert study.add("sub-01").decide("reject", FALSE).run() == 0
    assert study.found() == {TRUE}


@pytest.mark.parametrize(
    ("action", "spot", "cause"),
    [
        ("reject", EMPTY, "no lesion or possible lesion lies there"),
        ("add", Spot((-27, 0, 0), 0, 0), "outside the brain"),
        ("add", Spot((900, 0, 0), 0, 0), "outside the brain"),
        ("accept-change", TRUE, "not compared"),
        ("undo", TRUE, "no earlier decision matches it"),
    ],
)
def test_a_decision_that_matches_nothing_is_reported_by_every_run(single, capsys, action, spot, cause):
    single.decide(action, spot)
    for level in ("participant", "participant", "group"):
        assert single.run(level=level) == 0
        assert cause in "".join(capsys.readouterr())
    assert (single.found(), outcomes(single)) == ({TRUE, FALSE}, ["unmatched"])
    assert cause in (single.output / "group/report.html").read_text()


def test_a_decision_on_a_scan_that_does_not_exist_is_reported(single):
    assert single.decide("reject", FALSE, scan="sub-10").run() == 0
    assert "line 2: not applied, as sub-10 has no result" in single.log()


def test_an_excluded_scan_leaves_the_statistics_until_it_is_approved(study):
    study.add("sub-01", "sub-02").run()
    volumes = study.decide("exclude", scan="sub-02", reason="motion").group()
    assert volumes["analysed"].tolist() == [True, False]
    assert "motion" in volumes["excluded_because"][1]
    volumes = study.decide("approve", scan="sub-02").group()
    assert (volumes["analysed"].tolist(), volumes["reviewed"].tolist()) == ([True, True], [False, True])
    assert "covers only 1 of the 2 analysed scans" in (study.output / "group/report.html").read_text()


def test_an_approval_is_of_the_mask_that_was_seen(single):
    single.decide("reject", FALSE).decide("approve").run()
    assert single.run("--lesion-threshold", 0.25) == 0
    assert single.found(ending="space-FLAIR_desc-approved_mask.nii.gz") == {TRUE}
    assert "changed since the scan was approved" in single.log()
    assert not single.group()["reviewed"].item()
    assert single.decide("approve").group()["reviewed"].item()
    assert single.found(ending="space-FLAIR_desc-approved_mask.nii.gz") == {TRUE, POSSIBLE}


@pytest.mark.parametrize("run_between", [True, False])
def test_a_later_decision_ends_an_approval_until_it_is_undone(single, run_between):
    single.decide("approve")
    if run_between:
        single.run()
    assert not single.decide("reject", FALSE).group()["reviewed"].item()
    assert "changed since the scan was approved" in single.log()
    assert not approved_masks(single.output)
    assert single.decide("undo", Spot((14.4, -13.7, 0), 0, 0)).group()["reviewed"].item()
    assert single.found(ending="space-FLAIR_desc-approved_mask.nii.gz") == {TRUE, FALSE}


def test_evaluate_scores_the_automatic_mask_against_the_approved_one(study):
    study.add("sub-01", "sub-02").run()
    study.decide("reject", FALSE).decide("approve").decide("reject", FALSE, scan="sub-02")
    assert main(["evaluate", str(study.output)]) == 0
    scores = pd.read_table(study.output / "group/evaluation.tsv")
    assert scores["participant_id"].tolist() == ["sub-01"]
    assert scores["dice"].item() == pytest.approx(2 / 3, abs=0.02)


def test_training_takes_the_approved_scans_alone(study):
    study.add("sub-01", "sub-02").run()
    study.decide("reject", FALSE).decide("approve").decide("reject", FALSE, scan="sub-02")
    (scan,) = training_scans("site", study.dataset, study.output)
    assert (scan.mask, set(scan.images)) == (study.path("space-FLAIR_desc-approved_mask.nii.gz"), {"T1w", "FLAIR"})
    assert study.found(ending="space-FLAIR_desc-approved_mask.nii.gz") == {TRUE}
