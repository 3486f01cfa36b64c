"""Corrections of a participant with several sessions."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy import ndimage

from tests.corrections.spots import BALL_MM3, FAINT, FALSE, MISSED, NEW, TRUE, Spot

FIRST, SECOND, THIRD = (f"sub-01_ses-{number}" for number in (1, 2, 3))
FREEZE = ("--longitudinal", "--freeze")


def new_ones(study, kind="lesions"):
    rows = study.changes(kind).query("change == 'new'")
    return {
        spot
        for spot in (NEW, FAINT, MISSED, FALSE)
        for at in rows[["x_mm", "y_mm", "z_mm"]].to_numpy()
        if abs(at - spot.mm).max() < 2
    }


def volume_changes(study):
    return pd.read_table(study.output / "sub-01/sub-01_changes.tsv").set_index("structure")


def test_a_possible_change_counts_once_it_is_accepted(followed):
    assert (new_ones(followed), new_ones(followed, "possible")) == ({NEW}, {FAINT})
    before, earlier = volume_changes(followed), followed.files("sub-01/ses-1/anat/*")
    assert (followed.decide("accept-change", FAINT, SECOND).run("--longitudinal"), len(followed.calls)) == (0, 1)
    assert (new_ones(followed), new_ones(followed, "possible")) == ({NEW, FAINT}, set())
    assert FAINT in followed.found(SECOND)
    after = volume_changes(followed)
    assert after.loc["Lesion-Load", "to_volume_mm3"] - before.loc["Lesion-Load", "to_volume_mm3"] == BALL_MM3
    pd.testing.assert_frame_equal(after.drop("Lesion-Load"), before.drop("Lesion-Load"))
    assert followed.files("sub-01/ses-1/anat/*") == earlier
    assert followed.group()["corrected"].tolist() == [False, True]


@pytest.mark.parametrize(("action", "stays"), [("reject-change", True), ("reject", False)])
def test_a_rejected_change_is_not_counted_and_only_a_rejected_lesion_leaves_the_mask(followed, action, stays):
    followed.decide(action, NEW, SECOND).run("--longitudinal")
    assert (new_ones(followed), NEW in followed.found(SECOND)) == (set(), stays)


def test_a_lesion_that_is_added_in_one_session_is_only_possibly_new(followed):
    followed.decide("add", MISSED, SECOND).run("--longitudinal")
    assert (new_ones(followed), new_ones(followed, "possible")) == ({NEW}, {FAINT, MISSED})
    followed.decide("accept-change", MISSED, SECOND).run("--longitudinal")
    assert new_ones(followed) == {NEW, MISSED}


def test_a_lesion_that_is_added_in_both_sessions_is_one_stable_lesion(followed):
    followed.decide("add", MISSED, SECOND).decide("add", MISSED, FIRST).run("--longitudinal")
    assert (new_ones(followed), new_ones(followed, "possible")) == ({NEW}, {FAINT})
    numbers = [followed.table("corrections.tsv", scan)["lesion"].item() for scan in (FIRST, SECOND)]
    assert numbers[0] == numbers[1]


def test_a_lesion_that_is_enlarged_by_hand_is_a_possible_change(followed):
    mask = nib.load(followed.path("label-L_mask.nii.gz", SECOND))
    larger = np.uint8(np.asarray(mask.dataobj) | ndimage.binary_dilation(TRUE.ball, iterations=3))
    nib.Nifti1Image(larger, mask.affine).to_filename(mask.get_filename())
    followed.run("--longitudinal")
    assert "enlarging" not in set(followed.changes()["change"])
    (row,) = followed.changes("possible").query("change == 'enlarging'").itertuples()
    followed.decide("accept-change", Spot((row.x_mm, row.y_mm, row.z_mm), 0, 0), SECOND).run("--longitudinal")
    assert followed.changes().query("change == 'enlarging'")["gained_mm3"].item() == row.gained_mm3 > BALL_MM3


def test_a_row_without_its_session_is_told_the_sessions(followed):
    followed.decide("reject", FALSE).run("--longitudinal")
    assert "Name one of the sessions ses-1, ses-2" in followed.log()


def test_a_new_lesion_is_none_if_the_earlier_session_had_it(followed):
    followed.decide("add", NEW, FIRST).run("--longitudinal")
    assert new_ones(followed) == set()


def test_a_lesion_that_is_rejected_in_the_earlier_session_alone_is_not_counted_as_new(followed):
    followed.decide("reject", FALSE, FIRST).run("--longitudinal")
    assert new_ones(followed) == {NEW}


def test_without_its_decisions_the_tables_of_changes_are_the_automatic_ones(followed):
    automatic = followed.files("sub-01/**/*.[nt][is]*")
    followed.decide("accept-change", FAINT, SECOND).decide("reject", TRUE, FIRST).run("--longitudinal")
    assert followed.files("sub-01/**/*.[nt][is]*") != automatic
    followed.decisions.unlink()
    assert (followed.run("--longitudinal"), followed.files("sub-01/**/*.[nt][is]*")) == (0, automatic)


def test_decisions_on_changes_outlast_a_new_joint_fit(followed):
    followed.decide("accept-change", FAINT, SECOND).decide("reject-change", NEW, SECOND).run("--longitudinal")
    assert (followed.add(THIRD).run("--longitudinal"), len(followed.calls)) == (0, 2)
    assert followed.changes().query("to_session == 'ses-2' and change == 'new'")["y_mm"].tolist() == [FAINT.mm[1]]


def test_a_correction_of_a_frozen_session_moves_only_what_it_touches(followed):
    followed.add(THIRD).run(*FREEZE)
    others, before = followed.files("sub-01/ses-[23]/anat/*"), followed.changes()
    assert (followed.decide("reject", FALSE, FIRST).run(*FREEZE), len(followed.calls)) == (0, 2)
    assert followed.found(FIRST) == {TRUE}
    assert followed.files("sub-01/ses-[23]/anat/*") == others
    moved = before.merge(followed.changes(), how="left", indicator=True).query("_merge == 'left_only'")
    assert moved[["to_session", "x_mm", "y_mm"]].to_numpy().tolist() == [["ses-2", *FALSE.mm[:2]]]


def test_a_visit_is_compared_with_the_corrected_one_before_it(followed):
    followed.decide("accept-change", FAINT, SECOND).run(*FREEZE)
    frozen = followed.files("sub-01/ses-*/anat/*")
    assert followed.add(THIRD).run(*FREEZE) == 0
    assert followed.files("sub-01/ses-[12]/anat/*") == frozen
    changes = followed.changes()
    earlier, later = (changes[changes["to_session"] == session] for session in ("ses-2", "ses-3"))
    assert later["from_volume_mm3"].sum() == earlier["to_volume_mm3"].sum() == 4 * BALL_MM3
    assert set(later["change"]) == {"stable"}
