"""Whole masks: given in `corrections/`, or edited where they lie."""

import shutil

import nibabel as nib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from bids_msseg.derivatives.manual import has_grid
from bids_msseg.images.grid import Grid
from tests.corrections.spots import AFFINE, EMPTY, FALSE, FLAIR_AFFINE, MISSED, POSSIBLE, TRUE

MASK, FLAIR_MASK, LABELS = "label-L_mask.nii.gz", "space-FLAIR_label-L_mask.nii.gz", "dseg.nii.gz"


def problems(study):
    return study.json("corrections.json")["Problems"]


def give(study, image, name=f"sub-01_{MASK}"):
    (study.output / "corrections").mkdir(exist_ok=True)
    image.to_filename(study.output / "corrections" / name)


def edit(study, ending, erase=None, draw=None):
    """Save it again as a viewer does: with another type of voxel."""
    image = nib.load(study.path(ending))
    voxels, (nothing, lesion) = image.get_fdata(dtype="f4"), (2, 99) if ending == LABELS else (0, 1)
    for spot, value in ((erase, nothing), (draw, lesion)):
        if spot:
            voxels[spot.ball[..., :: 1 + (ending == FLAIR_MASK)]] = value
    nib.Nifti1Image(voxels, image.affine).to_filename(study.path(ending))


@pytest.mark.parametrize("grid", ["reference", "flipped", "FLAIR"])
def test_a_mask_on_any_of_the_scans_grids_replaces_the_lesions(single, grid):
    drawn = np.uint8(TRUE.ball | EMPTY.ball)
    image = nib.Nifti1Image(drawn[..., ::2], FLAIR_AFFINE) if grid == "FLAIR" else nib.Nifti1Image(drawn, AFFINE)
    give(single, image.as_reoriented([[1, -1], [0, 1], [2, -1]]) if grid == "flipped" else image)
    assert (single.run(), len(single.calls)) == (0, 1)
    assert single.found() == single.found(ending=FLAIR_MASK) == {TRUE, EMPTY}
    # What was not touched is not interpolated.
    assert np.array_equal(single.voxels("label-L_mask")[:22] > 0, TRUE.ball[:22])
    assert single.table("corrections.tsv")[["action", "outcome"]].to_numpy().tolist() == [["mask", "applied"]]


def test_decisions_apply_on_top_of_a_mask(single):
    give(single, nib.Nifti1Image(np.uint8(TRUE.ball | EMPTY.ball), AFFINE))
    single.decide("reject", EMPTY).decide("accept", POSSIBLE).run()
    assert single.found() == {TRUE, POSSIBLE}


def test_a_mask_on_a_foreign_grid_is_refused_and_nothing_moves(single):
    before = single.files()
    give(single, nib.Nifti1Image(np.ones((9, 9, 9), np.uint8), np.eye(4)))
    assert single.run() == 1
    assert f"sub-01_{MASK} is on the grid of none of this scan's images" in single.log()
    assert single.files() == before


def test_a_misnamed_mask_is_reported(single):
    give(single, nib.Nifti1Image(np.uint8(TRUE.ball), AFFINE), "sub-01_lesions.nii.gz")
    single.run()
    assert "sub-01_lesions.nii.gz is not applied. Name it" in single.log()


@pytest.mark.parametrize("ending", [MASK, FLAIR_MASK, LABELS])
@pytest.mark.parametrize("options", [(), ("--overwrite",)])
def test_an_edit_in_place_is_kept_as_a_correction(single, ending, options):
    edit(single, ending, erase=FALSE, draw=MISSED)
    assert single.run(*options) == 0
    assert single.found() == single.found(ending=FLAIR_MASK) == single.found(ending=LABELS, label=99) == {TRUE, MISSED}
    assert single.found(ending="desc-automatic_mask.nii.gz") == {TRUE, FALSE}
    assert (single.output / f"corrections/sub-01_{MASK}").exists()
    assert single.group("corrections")["action"].tolist() == ["mask"]


def test_a_second_edit_leaves_the_first_correction_as_it_is(single):
    edit(single, MASK, erase=FALSE)
    single.run()
    first = single.files("corrections/*")
    edit(single, MASK, draw=EMPTY)
    assert single.run() == 0
    assert single.found() == {TRUE, EMPTY}
    assert single.files("corrections/*").items() > first.items()
    shutil.rmtree(single.output / "corrections")
    assert (single.run(), single.found()) == (0, {TRUE, FALSE})


def test_an_edit_overrides_the_decisions_that_came_before_it(single):
    single.decide("accept", POSSIBLE).decide("reject", FALSE).run()
    edit(single, MASK, erase=POSSIBLE)
    assert (single.run(), single.found()) == (0, {TRUE})
    assert single.table("corrections.tsv")["outcome"].tolist() == ["applied", "overridden", "applied"]


def test_a_viewer_that_saves_an_outdated_mask_reverses_no_decision_in_silence(single):
    single.decide("reject", FALSE).decide("add", MISSED).run()
    edit(single, MASK, erase=MISSED, draw=FALSE)
    single.run()
    assert [problem[:22] for problem in problems(single)] == ["The decision to reject", "The decision to add at"]
    single.decide("reject", FALSE).run()
    assert (single.found(), len(problems(single))) == ({TRUE}, 1)
    single.decide("approve").run()
    assert not problems(single)


def test_undoing_what_is_part_of_an_edited_mask_is_reported(single):
    single.decide("reject", FALSE).run()
    edit(single, MASK, draw=EMPTY)
    single.run()
    assert not problems(single)
    single.decide("undo", FALSE).run()
    assert "was undone, but is part of the edited mask" in problems(single)[0]
    single.decide("accept", FALSE).run()
    assert (single.found(), problems(single)) == ({TRUE, FALSE, EMPTY}, [])


def test_an_edit_ends_an_earlier_approval_although_no_run_came_between(single):
    single.decide("approve")
    single.decisions.write_text(single.decisions.read_text().replace("2031-02-03", "2001-02-03T04:05:06Z"))
    edit(single, MASK, erase=FALSE)
    assert not single.group()["reviewed"].item()


@pytest.mark.parametrize("seed", range(5))
def test_an_oblique_grid_is_recognised_from_its_rounded_record_in_any_axis_order(seed):
    turned = Rotation.random(rng=seed).as_matrix() @ np.diag([0.7187, 0.7187, 3.0001])
    image = nib.Nifti1Image(np.zeros((640, 512, 5), np.uint8), nib.affines.from_matvec(turned, [99.1, -77.7, 3]))
    record = {"Shape": list(image.shape), "Affine": image.affine.round(4).tolist()}
    for own in (image, image.as_reoriented([[2, -1], [0, -1], [1, 1]])):
        assert has_grid(record, Grid(own.shape, own.affine))
        assert not has_grid(record, Grid(own.shape, own.affine).moved(nib.affines.from_matvec(np.eye(3), [0.1, 0, 0])))


def test_a_mask_that_was_only_saved_again_is_no_correction(single):
    edit(single, MASK)
    assert single.run() == 0
    assert not single.files("corrections/*")
