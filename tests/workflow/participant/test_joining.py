import re

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from bids_msseg.dataset.discovery import Query, find_scans
from bids_msseg.settings import Settings
from bids_msseg.workflow.participant.job import Job, TrainedParts
from bids_msseg.workflow.participant.workers import WorkerDied
from bids_msseg.workflow.slurm import unfinished_participants
from tests.workflow.fakes import AFFINE, NETWORKS, SHAPE, write_image

SESSIONS = ("sub-01_ses-1_T1w", "sub-01_ses-2_T1w")
FLAG = "--longitudinal"


def fitted_with(study, session):
    return list(study.json("dseg.json", f"sub-01_ses-{session}").get("FittedTogether", []))


def test_sessions_share_one_fit_and_a_rerun_or_another_threshold_needs_none(study):
    assert study.add(*SESSIONS, "sub-02_ses-1_T1w").run(FLAG) == 0
    assert [list(call) for call in study.calls] == [["sub-01_ses-1", "sub-01_ses-2"], ["T1w"]]
    assert fitted_with(study, 1) == fitted_with(study, 2) == ["ses-1", "ses-2"]
    assert (study.run(FLAG), study.run(FLAG, "--lesion-threshold", 0.6), len(study.calls)) == (0, 0, 2)
    assert study.json("dseg.json", "sub-01_ses-2")["Settings"]["lesion_threshold"] == 0.6


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (lambda study: study.add(*SESSIONS, "sub-01_ses-3_T1w"), "ses-3 was added"),
        (lambda study: write_image(study.dataset / "sub-01/ses-2/anat/sub-01_ses-2_T1w.nii.gz", 9), "ses-2 changed"),
    ],
)
def test_a_new_or_changed_session_refits_all_and_says_so(study, capsys, change, said):
    study.add(*SESSIONS).run(FLAG)
    change(study)
    assert (study.run(FLAG), len(study.calls)) == (0, 2)
    assert "sub-01_ses-1" in study.calls[1]
    assert re.search(f"Segmenting all sessions of sub-01 again because .*{said}", capsys.readouterr().err)


def test_an_unreadable_session_fails_alone_and_causes_no_refit(study):
    study.add(*SESSIONS, "sub-01_ses-3_T1w")
    (study.dataset / "sub-01/ses-2/anat/sub-01_ses-2_T1w.nii.gz").write_bytes(b"")
    assert (study.run(FLAG), study.run(FLAG)) == (1, 1)
    assert fitted_with(study, 1) == ["ses-1", "ses-3"]
    assert "sub-01_ses-2_T1w.nii.gz" in study.json("qc.json", "sub-01_ses-2")["Reasons"][0]
    assert sum("sub-01_ses-1" in call for call in study.calls) == 1


def test_a_crash_fails_every_session_of_the_fit(study, monkeypatch):
    def crash(*_, **__):
        raise WorkerDied("It was killed.")

    monkeypatch.setattr("bids_msseg.workflow.participant.level.process_together", crash)
    assert study.add(*SESSIONS).run(FLAG) == 1
    assert [study.json("qc.json", f"sub-01_ses-{n}")["Reasons"] for n in (1, 2)] == [["It was killed."]] * 2


def changes(study, name="changes"):
    return pd.read_csv(study.output / f"sub-01/sub-01_{name}.tsv", sep="\t")


def change_files(study):
    return sorted(path.name for path in study.output.rglob("sub-*change*"))


def test_changes_follow_the_times_and_the_threshold_without_a_new_fit(study):
    assert study.add(*SESSIONS, "sub-01_ses-10_T1w").run(FLAG) == 0
    load = changes(study).query("structure == 'Lesion-Load'")
    assert (load["from_session"] + load["to_session"]).tolist() == ["ses-1ses-2", "ses-2ses-10", "ses-1ses-10"]
    assert load["change_percent_per_year"].isna().all()
    assert changes(study, "desc-lesions_changes")["change"].tolist() == ["stable", "stable"]

    (study.dataset / "sub-01/sub-01_sessions.tsv").write_text("session_id\tage\nses-1\t40\nses-2\t42.5\nses-10\t41\n")
    assert study.run(FLAG) == 0
    assert changes(study).query("structure == 'Whole-Brain'")["interval_years"].tolist() == [1, 1.5, 2.5]

    assert study.run(FLAG, "--lesion-threshold", 0.6) == 0
    assert changes(study).query("structure == 'Lesion-Load'")["to_volume_mm3"].tolist() == [96] * 3
    written = (study.output / "sub-01/sub-01_changes.tsv").stat().st_mtime_ns
    assert (study.run(FLAG, "--lesion-threshold", 0.6), len(study.calls)) == (0, 1)
    assert (study.output / "sub-01/sub-01_changes.tsv").stat().st_mtime_ns == written


def test_changes_do_not_outlive_their_results(study, capsys):
    study.add(*SESSIONS, "sub-01_ses-3_T1w").run(FLAG)
    assert "sub-01_ses-3_desc-change_dseg.nii.gz" in change_files(study)
    assert study.run(FLAG, "--session-label", 1, 2) == 0
    assert set(changes(study)["to_session"]) == {"ses-2"}
    assert not any("ses-3" in name for name in change_files(study))
    assert study.run("--session-label", 1) == 0
    assert (change_files(study), fitted_with(study, 1)) == ([], [])
    assert "is no longer fitted together" in capsys.readouterr().err


def test_a_bad_time_loses_no_fit_and_leaves_work_for_slurm(study, capsys):
    def unfinished():
        job = Job(
            bids_dir=study.dataset,
            output_dir=study.output,
            settings=Settings(),
            trained=TrainedParts("None", NETWORKS),
            overwrite=False,
            longitudinal=True,
        )
        return unfinished_participants(find_scans(study.dataset, Query()), job)

    table = study.add(*SESSIONS).dataset / "sub-01/sub-01_sessions.tsv"
    table.write_text("session_id\tacq_time\nses-1\t2020-01-01\nses-2\t03/04/21\n")
    assert (study.run(FLAG), change_files(study), len(unfinished())) == (1, [], 1)
    assert "sub-01_sessions.tsv line 3" in capsys.readouterr().err
    table.unlink()
    assert (study.run(FLAG), len(study.calls), unfinished()) == (0, 1, [])


def test_sessions_without_a_common_contrast_get_volumes_and_cautions(study):
    assert study.add("sub-01_ses-1_T1w", "sub-01_ses-2_FLAIR").run(FLAG) == 0
    assert changes(study)["protocol_changed"].all()
    assert changes(study, "desc-lesions_changes").empty
    assert "are not compared" in study.log()


def test_sessions_under_a_month_apart_have_no_yearly_rate(study):
    (study.add(*SESSIONS).dataset / "sub-01/sub-01_sessions.tsv").write_text(
        "session_id\tdays_from_baseline\n1\t0\n2\t29"
    )
    assert study.run(FLAG) == 0
    assert changes(study)["change_percent_per_year"].isna().all()
    assert "under 30 days apart" in study.log()


def test_distortion_correction_at_one_visit_only_is_another_protocol(study):
    study.add(*SESSIONS)
    for name, corrected in zip(SESSIONS, ("true", "false"), strict=True):
        (study.dataset / f"sub-01/{name[7:12]}/anat/{name}.json").write_text(
            f'{{"NonlinearGradientCorrection": {corrected}}}'
        )
    assert study.run(FLAG) == 0
    assert changes(study)["protocol_changed"].all()
    assert "distortion correction changed from on to off" in study.log()


@pytest.mark.parametrize("options", [[], ["--freeze"]])
def test_given_masks_decide_the_changes_and_a_lesion_has_one_number_in_every_table(study, tmp_path, options):
    small, large, later = np.s_[2:4, 2:4, 2:4], np.s_[7:10, 8:11, 2:5], np.s_[6:10, 1:5, 6:10]
    for session, lesions in enumerate([(small, large), (small, later), (small, large), (small, large, later)], start=1):
        mask = np.zeros(SHAPE, "u1")
        for lesion in lesions:
            mask[lesion] = 1
        (anat := tmp_path / f"masks/sub-01/ses-{session}/anat").mkdir(parents=True)
        nib.save(nib.Nifti1Image(mask, AFFINE), anat / f"sub-01_ses-{session}_label-L_mask.nii.gz")
        assert (
            study.add(*(f"sub-01_ses-{n + 1}_T1w" for n in range(session))).run(
                FLAG, "--lesion-masks", tmp_path / "masks", *options
            )
            == 0
        )
    rows = changes(study, "desc-lesions_changes")
    assert list(zip(rows["lesion_id"], rows["change"], strict=True)) == [
        *[(3, "new"), (1, "gone"), (2, "stable")],
        *[(3, "gone"), (1, "new"), (2, "stable")],
        *[(3, "new"), (1, "stable"), (2, "stable")],
    ]
    tables = [pd.read_table(study.output / f"sub-01/ses-{n}/anat/sub-01_ses-{n}_lesions.tsv") for n in (1, 2, 3, 4)]
    assert [table["lesion"].tolist() for table in tables] == [[1, 2], [3, 2], [1, 2], [3, 1, 2]]
    calls = len(study.calls)
    assert (study.run(FLAG, "--lesion-masks", tmp_path / "masks", *options), len(study.calls)) == (0, calls)
