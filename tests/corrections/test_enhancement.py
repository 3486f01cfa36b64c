"""A post-contrast T1w, from the choice of images through the review to the group's table."""

import json
import shutil

import nibabel as nib
import numpy as np
import pytest

from tests.corrections.spots import BALL_MM3, EMPTY, FALSE, MISSED, POSSIBLE, TRUE, add_post_contrast

POST = "sub-01/anat/sub-01_ce-gad_T1w.nii.gz"


def enhancing(study, table="lesions.tsv"):
    rows = study.table(table)
    places = rows.loc[rows["enhancing"].eq(True), ["x_mm", "y_mm", "z_mm"]].to_numpy()
    return {spot for spot in (TRUE, FALSE, POSSIBLE, MISSED) for place in places if abs(place - spot.mm).max() < 2}


@pytest.fixture
def enhanced(single):
    add_post_contrast(single, TRUE, POSSIBLE, MISSED)
    assert single.run() == 0
    return single


def test_it_comes_and_goes_without_a_new_fit_and_changes_nothing_else(single):
    before = single.files()
    assert single.group().loc[0, ["enhancing_count", "black_hole_volume_mm3"]].fillna(-1).tolist() == [-1, 2 * BALL_MM3]
    add_post_contrast(single, TRUE, POSSIBLE)
    assert (single.run(), len(single.calls), single.json("qc.json")["Status"]) == (0, 1, "pass")
    assert (enhancing(single), enhancing(single, "desc-possible_lesions.tsv")) == ({TRUE}, {POSSIBLE})
    assert single.group().loc[0, ["enhancing_count", "black_hole_volume_mm3"]].tolist() == [1, BALL_MM3]
    changed = {name for name, content in before.items() if single.files()[name] != content}
    assert changed == {"sub-01_lesions.tsv", "sub-01_desc-possible_lesions.tsv", "sub-01_dseg.json"}
    assert "not validated against raters" in (single.output / "group/report.html").read_text()
    (single.dataset / POST).unlink()
    assert (single.run(), len(single.calls)) == (0, 1)
    assert single.json("dseg.json") == json.loads(before.pop("sub-01_dseg.json"))
    assert single.files().items() > before.items()


def test_accepted_and_added_lesions_are_measured_and_rejected_ones_leave_the_count(enhanced):
    enhanced.decide("reject", TRUE).decide("accept", POSSIBLE).decide("add", MISSED)
    assert enhanced.group().loc[0, "enhancing_count"] == 2
    assert enhancing(enhanced) == {POSSIBLE, MISSED}


def test_a_candidate_that_is_too_faint_to_be_listed_is_listed_if_it_enhances(single, monkeypatch):
    monkeypatch.setattr("bids_msseg.lesions.description.EXPECTED_FALSE", 0)
    for spots in ((TRUE,), (TRUE, POSSIBLE)):
        add_post_contrast(single, *spots)
        assert single.run() == 0
        assert len(single.table("desc-possible_lesions.tsv")) == len(spots) - 1
    assert single.decide("reject", POSSIBLE).group().loc[0, "enhancing_count"] == 1
    assert single.table("desc-possible_lesions.tsv").empty
    assert single.decide("accept", POSSIBLE).group().loc[0, "enhancing_count"] == 2


def test_a_reviewer_can_overrule_the_enhancement_and_leave_the_lesion(enhanced):
    before = enhanced.table("lesions.tsv")
    enhanced.decide("accept-enhancement", TRUE).decide("reject-enhancement", TRUE).decide("accept-enhancement", FALSE)
    row = enhanced.decide("accept-enhancement", EMPTY).group().iloc[0]
    assert (row["enhancing_count"], row["corrected"], row["lesion_count"]) == (1, True, 2)
    after = enhanced.table("lesions.tsv")
    assert enhancing(enhanced) == {FALSE}
    assert after["enhancement"].equals(before["enhancement"])
    assert after["black_hole"].equals(~after["enhancing"])
    assert enhanced.table("corrections.tsv")["outcome"].tolist() == ["overridden", "applied", "applied", "unmatched"]


@pytest.mark.parametrize("fault", ["cut short", "noise"])
def test_an_unusable_one_is_a_warning_and_measures_no_enhancement(enhanced, fault):
    path = enhanced.dataset / POST
    if fault == "noise":
        image = nib.load(path)
        nib.Nifti1Image(np.random.default_rng(0).uniform(1, 9, image.shape), image.affine).to_filename(path)
    else:
        path.write_bytes(path.read_bytes()[:5000])
    assert (enhanced.run(), enhanced.run(), len(enhanced.calls)) == (0, 0, 1)
    (reason,) = enhanced.json("qc.json")["Reasons"]
    assert reason.startswith("Enhancement is not measured. sub-01_ce-gad_T1w.nii.gz")
    assert np.isnan(enhanced.group().loc[0, "enhancing_count"])
    assert not enhanced.path("desc-enhancement_T1w.nii.gz").exists()


def test_a_copy_of_the_native_image_is_a_warning(enhanced):
    shutil.copy(enhanced.dataset / "sub-01/anat/sub-01_T1w.nii.gz", enhanced.dataset / POST)
    assert (enhanced.run(), enhanced.json("qc.json")["Status"]) == (0, "warn")


def test_a_t1w_that_is_itself_post_contrast_tells_no_kind(single):
    (single.dataset / "sub-01/anat/sub-01_T1w.json").write_text(json.dumps({"ContrastBolusIngredient": "GADOLINIUM"}))
    assert (single.run(), len(single.calls)) == (0, 1)
    assert single.table("lesions.tsv")[["t1_ratio", "black_hole", "enhancing"]].isna().all(axis=None)
    assert np.isnan(single.group().loc[0, "black_hole_volume_mm3"])
