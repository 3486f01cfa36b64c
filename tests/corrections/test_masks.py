"""Whole masks: given in `corrections/`, or edited where they lie."""

import shutil

import nibabel as nib
import numpy as np
import pytest

from tests.corrections.spots import AFFINE, EMPTY, FALSE, FLAIR_AFFINE, MISSED, POSSIBLE, TRUE

MASK, FLAIR_MASK, LABELS = "label-L_mask.nii.gz", "space-FLAIR_label-L_mask.nii.gz", "dseg.nii.gz"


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
    assert single.group("corrections")["reason"].tolist() == ["edited in a viewer"]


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


def test_a_mask_that_was_only_saved_again_is_no_correction(single):
    edit(single, MASK)
    assert single.run() == 0
    assert not single.files("corrections/*")
