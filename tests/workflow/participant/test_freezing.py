import json
import shutil

import pandas as pd
import pytest

from bids_msseg.derivatives.change_files import ChangeFiles
from bids_msseg.workflow.participant.workers import WorkerDied
from tests.workflow.fakes import make_dataset, write_image

FREEZE = ("--longitudinal", "--freeze")


def add(study, *sessions):
    for session in sessions:
        write_image(make_dataset(study.dataset) / f"sub-01/ses-{session}/anat/sub-01_ses-{session}_T1w.nii.gz", session)
    return study


def grow(study, *sessions):
    assert [add(study, session).run(*FREEZE) for session in sessions] == [0] * len(sessions)


def stored(study):
    """Every file of the sessions, and the tables of changes."""
    folder = study.output / "sub-01"
    return {path: path.read_bytes() for path in (*folder.glob("ses-*/anat/*"), *folder.glob("*.tsv"))}


def assert_kept(earlier):
    for path, content in earlier.items():
        assert (path.read_bytes() if path.parent.name == "anat" else path.read_bytes()[: len(content)]) == content, path


def pairs(study):
    table = pd.read_table(study.output / "sub-01/sub-01_changes.tsv").query("structure == 'Whole-Brain'")
    return [f"{old[4:]}>{new[4:]}" for old, new in zip(table["from_session"], table["to_session"], strict=True)]


def test_five_visits_leave_every_earlier_byte_and_each_reads_two_at_most(study):
    grow(study, 1)
    for session in range(2, 6):
        earlier = stored(study)
        grow(study, session)
        assert_kept(earlier)
    assert [[name[-1] for name in call] for call in study.calls[1:]] == [
        list(own) for own in ("12", "123", "134", "145")
    ]
    assert pairs(study) == ["1>2", "2>3", "1>3", "3>4", "1>4", "4>5", "1>5"]
    earlier = stored(study)
    assert (study.run(*FREEZE), stored(study), len(study.calls)) == (0, earlier, 5)
    assert study.run(level="group") == 0


def test_new_sessions_follow_a_joint_fit_in_the_order_of_time_whichever_are_selected(study):
    add(study, 1, 2).run("--longitudinal")
    earlier = stored(study)
    (add(study, 3, 4).dataset / "sub-01/sub-01_sessions.tsv").write_text(
        "session_id\tage\n1\t40\n2\t41\n3\t43.5\n4\t42\n"
    )
    assert study.run(*FREEZE, "--session-label", 3, 4) == 0
    assert_kept(earlier)
    assert pairs(study) == ["1>2", "2>4", "1>4", "4>3", "1>3"]
    assert list(study.json("dseg.json", "sub-01_ses-3")["FittedAgainst"]) == ["ses-1", "ses-4"]


def test_other_images_settings_and_times_move_nothing_and_are_named(study, capsys):
    grow(study, 1, 2)
    earlier = stored(study)
    write_image(study.dataset / "sub-01/ses-1/anat/sub-01_ses-1_T1w.nii.gz", 9)
    (study.dataset / "sub-01/sub-01_sessions.tsv").write_text("session_id\tage\n1\t42\n2\t41\n3\t43\n")
    assert (study.run(*FREEZE, "--lesion-threshold", 0.6), stored(study)) == (0, earlier)
    assert "although the T1w image changed and --lesion-threshold changed" in capsys.readouterr().err

    assert add(study, 3).run(*FREEZE, "--lesion-threshold", 0.6) == 1
    assert "Give the options of that run" in study.json("qc.json", "sub-01_ses-3")["Reasons"][0]
    assert study.run(*FREEZE) == 0
    assert_kept(earlier)
    assert study.calls[-1]["sub-01_ses-1"].images["T1w"].name.endswith("desc-preproc_T1w.nii.gz")
    assert "keep the earlier order" in study.log()


def test_a_session_that_seems_to_come_late_fails_until_its_time_says_otherwise(study):
    grow(study, 1, 3)
    earlier = stored(study)
    assert add(study, 2).run(*FREEZE) == 1
    assert "By its label it comes before the frozen ses-3" in study.json("qc.json", "sub-01_ses-2")["Reasons"][0]
    (study.dataset / "sub-01/sub-01_sessions.tsv").write_text("session_id\tage\n1\t40\n2\t43\n3\t41\n")
    assert (study.run(*FREEZE), pairs(study)) == (0, ["1>3", "3>2", "1>2"])
    assert_kept(earlier)


@pytest.mark.parametrize("crash", [False, True])
def test_no_session_is_frozen_ahead_of_one_that_ended_in_an_error(study, monkeypatch, crash):
    def dies(scans, job):
        raise WorkerDied("It was killed.")

    grow(study, 1)
    add(study, 9, 10)
    with monkeypatch.context() as patch:
        if crash:
            patch.setattr("bids_msseg.workflow.participant.level.process_together", dies)
        else:
            (study.dataset / "sub-01/ses-9/anat/sub-01_ses-9_T1w.nii.gz").write_bytes(b"")
        assert study.run(*FREEZE) == 1
    assert "frozen ahead of sub-01_ses-9" in study.json("qc.json", "sub-01_ses-10")["Reasons"][0]
    assert (add(study, 9).run(*FREEZE), pairs(study)) == (0, ["1>9", "9>10", "1>10"])


@pytest.mark.parametrize("name", ["dseg.json", "qc.json"])
def test_a_session_that_lost_a_record_stays_frozen_and_the_dry_run_knows(study, capsys, name):
    grow(study, 1, 2)
    (study.output / f"sub-01/ses-2/anat/sub-01_ses-2_{name}").unlink()
    earlier = stored(study)
    assert (add(study, 3).run(*FREEZE, "--dry-run"), study.run(*FREEZE), len(study.calls)) == (1, 1, 2)
    assert name in capsys.readouterr().out
    assert_kept(earlier)


def test_sessions_that_were_segmented_apart_stay_so(study):
    add(study, 1, 2).run()
    earlier = stored(study)
    assert (study.run(*FREEZE), stored(study)) == (0, earlier)
    assert "were segmented apart" in study.log()
    grow(study, 3)
    assert_kept(earlier)
    assert pairs(study) == ["1>3"]
    assert "The changes leave out ses-2" in study.log()


@pytest.mark.parametrize(
    "name", ["ses-2/anat/sub-01_ses-2_volumes.tsv", "ses-1/anat/sub-01_ses-1_dseg.json", "sub-01_changes.tsv"]
)
def test_damage_is_named_and_never_mended_by_new_numbers(study, capsys, name):
    grow(study, 1, 2)
    whole = (path := study.output / "sub-01" / name).read_bytes()
    path.write_bytes(whole[:-20])
    earlier = stored(study)
    assert add(study, 3).run(*FREEZE) == 1
    assert_kept(earlier)
    assert f"{path.name} is damaged" in capsys.readouterr().err
    path.write_bytes(whole)
    assert (study.run(*FREEZE), pairs(study)) == (0, ["1>2", "2>3", "1>3"])


def test_the_changes_come_out_the_same_after_a_kill_or_from_scratch(study):
    grow(study, 1, 2)
    sidecar = ChangeFiles(study.output, "01").sidecar
    before = sidecar.read_bytes()
    grow(study, 3)
    whole = stored(study)
    for harm in (lambda: sidecar.write_bytes(before), sidecar.unlink):
        harm()
        assert (study.run(*FREEZE), stored(study), len(study.calls)) == (0, whole, 3)
        assert len(json.loads(sidecar.read_bytes())["Sessions"]) == 3


def test_only_the_latest_session_can_be_deleted_and_done_again(study, capsys):
    grow(study, 1, 2)
    earlier = stored(study)
    grow(study, 3)
    shutil.rmtree(study.output / "sub-01/ses-3")
    assert (study.run(*FREEZE), len(study.calls), pairs(study)) == (0, 4, ["1>2", "2>3", "1>3"])
    assert_kept(earlier)
    table = (study.output / "sub-01/sub-01_changes.tsv").read_bytes()
    shutil.rmtree(study.output / "sub-01/ses-2")
    assert (study.run(*FREEZE), (study.output / "sub-01/sub-01_changes.tsv").read_bytes()) == (1, table)
    assert "ses-2 is part of frozen changes, but its result is gone" in capsys.readouterr().err


def test_the_dry_run_says_what_would_be_redone(study, capsys):
    add(study, 1, 2).run("--longitudinal")
    earlier = stored(add(study, 3))
    capsys.readouterr()
    assert study.run("--longitudinal", "--dry-run") == 0
    assert capsys.readouterr().out.count("would be segmented again, replacing its result, because ses-3 was added") == 2
    assert study.run(*FREEZE, "--dry-run") == 0
    said = capsys.readouterr().out
    assert (said.count("is frozen"), said.count("would be segmented, against the frozen sessions")) == (2, 1)
    assert (study.run(*FREEZE, "--dry-run", "--no-lesions"), stored(study)) == (1, earlier)
    assert "would fail: It cannot be compared" in capsys.readouterr().out


def test_without_the_flag_all_sessions_are_fitted_again(study, capsys):
    grow(study, 1, 2)
    assert (study.run("--longitudinal"), list(study.calls[-1])) == (0, ["sub-01_ses-1", "sub-01_ses-2"])
    assert "--freeze was dropped" in capsys.readouterr().err


@pytest.mark.parametrize("options", [["--freeze"], [*FREEZE, "--overwrite"]])
def test_calls_that_could_not_freeze_are_refused(study, options):
    assert (add(study, 1).run(*options), study.calls) == (2, [])
