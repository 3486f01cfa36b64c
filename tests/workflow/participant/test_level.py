import errno
import json
import os
import shutil
import sys

import nibabel as nib
import numpy as np
import pytest

from bids_msseg.cli import tools
from tests.workflow.fakes import NETWORKS, contents, write_image


def test_sessions_are_never_merged(study):
    assert study.add("sub-01_ses-1_T1w", "sub-01_ses-2_FLAIR").run() == 0
    assert [list(images) for images in study.calls] == [["T1w"], ["FLAIR"]]
    assert study.json("dseg.json", "sub-01_ses-2")["Reference"] == "FLAIR"


def test_failures_leave_records_and_stop_no_other_scan(study, capsys):
    study.add("sub-bug_T1w", "sub-cut_T1w", "sub-none_dwi", "sub-poor_T1w", "sub-well_T1w")
    (study.dataset / "sub-cut/anat/sub-cut_T1w.nii.gz").write_bytes(b"")
    assert study.run() == 1
    causes = {"bug": "ZeroDivisionError", "cut": "sub-cut_T1w.nii.gz", "none": "has no T1w", "poor": "fits badly"}
    for label, cause in causes.items():
        quality = study.json("qc.json", f"sub-{label}")
        assert quality["Status"] == "fail"
        assert cause in quality["Reasons"][0]
        assert (study.output / f"sub-{label}.html").exists()
    assert list(contents(study.output / "sub-bug/anat")) == ["sub-bug_qc.json"]
    assert (study.output / "sub-poor/anat/sub-poor_dseg.nii.gz").exists()
    assert study.json("qc.json", "sub-well")["Status"] == "pass"
    assert "Failed: sub-bug, sub-cut, sub-none, sub-poor" in capsys.readouterr().err


@pytest.mark.parametrize("verbose", [False, True])
def test_a_traceback_is_logged_and_shown_only_with_v(study, capsys, verbose):
    study.add("sub-bug_T1w").run(*["-v"] * verbose)
    assert "Traceback" in study.log()
    assert ("Traceback" in capsys.readouterr().err) == verbose


def test_a_dangling_link_fails_its_scan_rather_than_dropping_a_contrast(study):
    study.add("sub-01_T1w")
    (study.dataset / "sub-01/anat/sub-01_FLAIR.nii.gz").symlink_to("../../.git/annex/objects/absent")
    assert study.run() == 1
    assert "datalad get" in study.json("qc.json")["Reasons"][0]


def test_a_rerun_skips_finished_scans_even_of_a_moved_dataset(study, capsys):
    study.add("sub-01_T1w").run()
    before = contents(study.anat)
    study.dataset = shutil.copytree(study.dataset, study.dataset.with_name("moved"), copy_function=shutil.copyfile)
    assert study.run("--device", "cpu") == 0
    assert (len(study.calls), contents(study.anat)) == (1, before)
    assert "skipping" in capsys.readouterr().err


def test_a_skipped_scan_of_failed_quality_still_counts_as_failed(study):
    study.add("sub-poor_T1w")
    assert (study.run(), study.run(), len(study.calls)) == (1, 1, 1)


@pytest.mark.parametrize(
    ("change", "options", "said"),
    [
        (lambda study: write_image(study.dataset / "sub-01/anat/sub-01_T1w.nii.gz", seed=9), (), "T1w image changed"),
        (lambda study: study.add("sub-01_T1w", "sub-01_FLAIR"), (), "again because the FLAIR image was added."),
        (lambda study: (study.anat / "sub-01_volumes.tsv").unlink(), (), "sub-01_volumes.tsv is missing"),
        (id, ("--covariance", "full", "--lesion-threshold", 0.6), "covariance changed from diagonal to full"),
        (id, ("--atlas-dir", "another"), "the atlas changed"),
        (id, ("--save-probabilities",), "--save-probabilities was added"),
        (id, ("--no-lesions",), "Segmenting sub-01 again because --no-lesions was added.\n"),
        (id, ("--overwrite",), "--overwrite"),
    ],
)
def test_a_rerun_redoes_what_changed_and_says_why(study, capsys, change, options, said):
    study.add("sub-01_T1w").run()
    change(study)
    assert study.run(*options) == 0
    assert len(study.calls) == 2
    assert said in capsys.readouterr().err


@pytest.mark.parametrize(
    ("network", "options", "fits"),
    [
        ("lesion_network", (), 4),
        ("lesion_network", ("--lesion-model", "paper"), 2),
        ("change_network", (), 2),
        ("change_network", ("--longitudinal",), 2),
    ],
)
def test_new_weights_redo_the_scans_that_used_the_old(study, capsys, monkeypatch, network, options, fits):
    study.add("sub-01_ses-1_T1w", "sub-01_ses-2_T1w").run(*options)
    used = network in study.json("dseg.json", "sub-01_ses-1")["Networks"]
    monkeypatch.setitem(NETWORKS, network, "c" * 64)
    assert (study.run(*options), len(study.calls)) == (0, fits)
    assert (f"the weights of the {network.replace('_', ' ')} changed" in capsys.readouterr().err) == used


def test_a_rerun_removes_stale_outputs_but_not_the_users_files(study):
    study.add("sub-01_T1w", "sub-01_FLAIR").run("--save-probabilities")
    (study.anat / "sub-01_desc-edited_mask.nii.gz").write_text("hours of work")
    study.run("--no-lesions", "--contrasts", "FLAIR")
    expected = {*study.json("dseg.json")["Outputs"], "sub-01_dseg.json", "sub-01_desc-edited_mask.nii.gz"}
    assert set(contents(study.anat)) == expected
    assert not any("label-L" in name or "lesions" in name for name in expected)


def test_a_failed_rerun_keeps_the_earlier_result(study):
    study.add("sub-01_T1w").run()
    before = contents(study.anat)
    (study.dataset / "sub-01/anat/sub-01_T1w.nii.gz").write_bytes(b"damaged")
    assert study.run() == 1
    assert contents(study.anat, but="failure.json") == before
    assert study.json("failure.json")["Status"] == "fail"
    assert study.add("sub-01_T1w").run() == 0
    assert contents(study.anat) == before


@pytest.mark.parametrize("rerun", [False, True])
def test_a_full_disk_leaves_no_part_of_a_result(study, monkeypatch, capsys, rerun):
    study.add("sub-01_T1w")
    if rerun:
        study.run()
    before = contents(study.anat) if rerun else {}
    room = iter(range(10))

    def fsync(_):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fsync)
    assert study.run("--random-seed", 1) == 1
    assert contents(study.anat) == before
    assert "No space left on device" in capsys.readouterr().err
    assert not list(study.output.glob(".work/*/"))


def test_a_failed_report_loses_no_result_and_is_drawn_later(study, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sys.modules["bids_msseg.reports.participant"], "write_participant_report", None)
        assert study.add("sub-01_T1w").run() == 1
    assert study.json("qc.json")["Status"] == "pass"
    assert (study.run(), len(study.calls)) == (0, 1)
    assert (study.output / "sub-01.html").exists()


def test_reports_only_needs_no_dataset(study):
    study.add("sub-01_T1w", "sub-02_T1w").run()
    shutil.rmtree(study.dataset)
    for report in study.output.glob("*.html"):
        report.unlink()
    assert study.run("--reports-only", "--participant-label", "02") == 0
    assert [path.name for path in study.output.glob("*.html")] == ["sub-02.html"]
    assert study.run("--reports-only", "--participant-label", "03") == 2


def test_derivatives_of_a_newer_format_are_not_touched(study, capsys):
    study.add("sub-01_T1w").run()
    path = study.output / "dataset_description.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"FormatVersion": 2}))
    assert (study.run("--overwrite"), len(study.calls)) == (2, 1)
    assert "format version 2" in capsys.readouterr().err


def test_awkward_paths_and_an_output_under_derivatives(study, tmp_path):
    study.dataset = tmp_path / "sub-9 étude [α]_ses-3_run-4" / "anat" / "données"  # noqa: RUF001
    study.output = study.dataset / "derivatives" / "bids-msseg"
    study.add("sub-01_T1w")
    assert (study.run(), study.run(), len(study.calls)) == (0, 0, 1)


def test_a_read_only_dataset_is_left_as_it_is(study):
    paths = [study.add("sub-01_T1w").dataset, *study.dataset.rglob("*")]
    for path in paths:
        path.chmod(0o555)
    before = [path.stat().st_ctime_ns for path in paths]
    assert study.run() == 0
    assert [path.stat().st_ctime_ns for path in paths] == before


@pytest.mark.parametrize("place", ["bids", "link", "bids/sub-01", "other", "other/dataset_description.json"])
def test_an_output_folder_that_belongs_to_another_dataset_is_refused(study, tmp_path, place):
    shutil.copytree(study.add("sub-01_T1w").dataset, tmp_path / "other")
    (tmp_path / "link").symlink_to(study.dataset)
    before = sorted(tmp_path.rglob("*"))
    study.output = tmp_path / place
    assert study.run() == 2
    assert sorted(tmp_path.rglob("*")) == before


def test_dry_run_prints_the_choices_and_writes_nothing(study, capsys):
    assert study.add("sub-01_T1w", "sub-01_ce-gad_T1w").run("--dry-run") == 0
    row = "sub-01 T1w sub-01_T1w.nii.gz no contrast agent; not sub-01_ce-gad_T1w.nii.gz"
    assert capsys.readouterr().out.splitlines()[1].split() == row.split()
    assert not study.output.exists()


def test_the_dry_run_refuses_what_the_run_refuses(study, capsys):
    path = study.add("sub-01_T1w").dataset / "sub-01/anat/sub-01_T1w.nii.gz"
    nib.Nifti1Image(np.ones((8, 8, 8, 2), "f4"), np.eye(4)).to_filename(path)
    assert study.run("--dry-run") == 1
    assert "this is a 4D series" in capsys.readouterr().out
    assert study.run() == 1


def test_a_skipped_run_is_named_and_the_other_is_segmented(study, tmp_path, capsys):
    assert study.add("sub-01_run-1_T1w", "sub-01_run-2_T1w").run() == 0
    (listing := tmp_path / "skip.txt").write_text("sub-01_run-1_T1w.nii.gz\n")
    assert study.run("--skip-images", listing, "--dry-run") == 0
    assert "ruled out by --skip-images" in capsys.readouterr().out
    assert study.run("--skip-images", listing) == 0
    record = study.json("dseg.json")
    assert record["Inputs"]["T1w"]["Path"] == "sub-01/anat/sub-01_run-2_T1w.nii.gz"
    assert record["Skipped"] == {"sub-01/anat/sub-01_run-1_T1w.nii.gz": "--skip-images"}


def test_validation_can_be_skipped(study):
    (study.add("sub-01_T1w").dataset / "dataset_description.json").unlink()
    assert study.run() == 2
    assert not study.output.exists()
    assert study.run("--skip-bids-validation") == 0


def test_warnings_about_the_dataset_reach_the_log_file(study):
    study.add("sub-01_ce-gad_T1w").run()
    assert "after a contrast agent" in study.log()


@pytest.mark.parametrize(
    ("given", "passed"), [((), None), (("--covariates", "none"), ()), (("--covariates", "a"), ["a"])]
)
def test_the_group_level_gets_its_options(study, monkeypatch, given, passed):
    seen = {}
    monkeypatch.setattr("bids_msseg.workflow.group.level.run_group", lambda *_, **options: seen.update(options))
    assert study.add("sub-01_T1w").run(level="group") == 2
    study.run()
    assert study.run("--group-column", "arm", "--participant-label", "sub-01", *given, level="group") == 0
    assert (seen["group_column"], seen["participants"], seen["covariates"]) == ("arm", ["01"], passed)


def test_loose_files_are_segmented_and_do_not_replace_another_person(study, tmp_path):
    def segment(*options):
        return tools.main(["segment", str(study.output), *map(str, options)])

    first, second = write_image(tmp_path / "a.nii"), write_image(tmp_path / "b.nii", seed=1)
    assert segment("--flair", first) == 0
    assert study.json("dseg.json")["Sources"] == [first.as_uri()]
    assert (segment("--flair", second), segment(), segment("--t1w", tmp_path / "absent.nii")) == (2, 2, 2)
    assert segment("--flair", second, "--participant_label", "02") == 0
    assert len(study.calls) == 2


def test_an_unused_image_is_a_warning_for_as_long_as_it_is_there(study, capsys):
    stray = study.add("sub-01_T1w", "sub-01_flair").dataset / "sub-01/anat/sub-01_flair.nii.gz"
    assert study.run("--dry-run") == 0
    assert "sub-01_flair.nii.gz is not used" in capsys.readouterr().out
    assert (study.run(), study.json("qc.json")["Status"]) == (0, "warn")
    assert "sub-01_flair.nii.gz is not used" in study.log()
    stray.unlink()
    assert (study.run(), study.json("qc.json")["Status"], len(study.calls)) == (0, "pass", 1)


def test_a_scan_with_other_contrasts_than_most_is_named_at_the_end(study):
    study.add("sub-01_T1w", "sub-01_FLAIR", "sub-02_T1w", "sub-02_FLAIR", "sub-03_T1w").run()
    assert "2 of 3 scans have T1w+FLAIR, but not sub-03 (T1w)" in study.log()


def test_whatever_the_loader_reads_is_written_with_a_qform(study):
    anat = study.add("sub-01_T1w", "sub-01_FLAIR").dataset / "sub-01/anat"
    (anat / "sub-01_FLAIR.nii.gz").rename(anat / "sub-01_FLAIR.nii")
    assert study.run() == 0
    assert study.json("dseg.json")["Inputs"]["FLAIR"]["Shape"] == [12, 14, 10]
    assert all(nib.load(path).header["qform_code"] for path in study.anat.glob("*.nii.gz"))
