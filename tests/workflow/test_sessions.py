import pytest

from bids_msseg.workflow.workers import WorkerDied
from tests.workflow.fakes import write_image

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
    assert f"redoing all sessions, as {said}" in capsys.readouterr().err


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

    monkeypatch.setattr("bids_msseg.workflow.participant.process_together", crash)
    assert study.add(*SESSIONS).run(FLAG) == 1
    assert [study.json("qc.json", f"sub-01_ses-{n}")["Reasons"] for n in (1, 2)] == [["It was killed."]] * 2
