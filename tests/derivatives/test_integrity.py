"""A saved file that is cut short is named, or changes no result."""

import csv
import json
import shutil
import tarfile
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from bids_msseg.derivatives.change_files import ChangeFiles
from bids_msseg.derivatives.saved import SavedScan, find_scans
from tests.workflow.fakes import Study, write_image

RELEASES = sorted((Path(__file__).parents[1] / "releases").glob("*/stored.tar.xz"))
SESSIONS = ("sub-01_ses-1_T1w", "sub-01_ses-1_FLAIR", "sub-01_ses-2_T1w", "sub-01_ses-2_FLAIR")


@pytest.fixture
def study(tmp_path, monkeypatch):
    (study := Study(tmp_path, monkeypatch)).add(*SESSIONS).run("--longitudinal")
    return study


def cuts(path):
    """The file without its last bytes, its second half, its last rows and all its content."""
    whole = path.read_bytes()
    found = [whole[:-2], whole[:-20], whole[: len(whole) // 2], b""]
    if path.suffix in (".tsv", ".txt"):
        lines = whole.splitlines(keepends=True)
        found += [b"".join(lines[:count]) for count in {1, len(lines) // 2, len(lines) - 1} if count < len(lines)]
    return found


def complaints(output, participant):
    qualities = [scan.quality() for scan in find_scans(output, participant)]
    reasons = [reason for each in qualities if each["Status"] == "damaged" for reason in each["Reasons"]]
    return " ".join([*reasons, *ChangeFiles(output, participant).damage()])


def unnamed_cuts(output, participant):
    assert complaints(output, participant) == ""
    missed = set()
    for path in (output / f"sub-{participant}").rglob("sub-*.*"):
        whole = path.read_bytes()
        for cut in cuts(path) if path.suffix != ".jpg" else ():
            path.write_bytes(cut)
            missed |= set() if f"{path.name} is damaged" in complaints(output, participant) else {path.name}
        path.write_bytes(whole)
    return missed


def test_every_file_that_is_cut_short_is_named(study):
    assert unnamed_cuts(study.output, "01") == set()


def test_a_fit_that_was_changed_in_its_middle_is_named(study):
    path = SavedScan(study.output, "01", "1").path("fit.npz")
    path.write_bytes(path.read_bytes().replace(b"means", b"beans"))
    assert f"{path.name} is damaged" in complaints(study.output, "01")


@pytest.mark.parametrize("archive", RELEASES, ids=lambda path: path.parent.name)
@pytest.mark.slow
def test_also_in_a_release_without_checksums(archive, tmp_path):
    with tarfile.open(archive) as stored:
        stored.extractall(tmp_path, [each for each in stored if each.name.startswith("output/sub-04/")], filter="data")
    # Nothing tells how many rows these should have, and no number is read from them.
    unknowable = ("_seg-sides_volumes.tsv", "_desc-change_dseg.tsv")
    assert {name for name in unnamed_cuts(tmp_path / "output", "04") if not name.endswith(unknowable)} == set()


@pytest.mark.parametrize(
    "ending",
    ["ses-2_volumes.tsv", "ses-2_fit.npz", "ses-1_dseg.nii.gz", "ses-1_dseg.json", "ses-1_qc.json", "01_changes.tsv"],
)
@pytest.mark.parametrize("damage", [lambda data: data[:-20], lambda data: data[:-20] + b"\1" + data[-19:]])
def test_a_rerun_names_a_damaged_file_and_repairs_it(study, capsys, ending, damage):
    (path,) = study.output.rglob(f"*{ending}")
    whole = path.read_bytes()
    path.write_bytes(damage(whole))
    assert study.run("--longitudinal") == 0
    assert f"{path.name} is damaged" in capsys.readouterr().err
    assert len(study.calls) == (1 if "changes" in ending else 2)
    assert path.read_bytes() == whole or ending.endswith("dseg.json")
    assert complaints(study.output, "01") == ""


def test_a_verdict_that_is_json_but_no_verdict_is_repaired(study):
    SavedScan(study.output, "01", "1").path("qc.json").write_text("{}")
    assert "qc.json is damaged (it lacks 'Status')" in complaints(study.output, "01")
    assert (study.run("--longitudinal"), complaints(study.output, "01")) == (0, "")


def test_a_report_that_was_cut_short_is_drawn_again(still_clock, study):
    whole = (page := study.output / "sub-01.html").read_bytes()
    page.write_bytes(whole[:-3])
    assert (study.run("--longitudinal"), len(study.calls), page.read_bytes()) == (0, 1, whole)


def test_a_table_that_a_spreadsheet_saved_again_is_whole_unless_a_number_changed(study):
    scan = SavedScan(study.output, "01", "1")
    volumes = scan.volumes()
    for path in scan.folder.glob("*.tsv"):
        rows = list(csv.reader(path.read_text().splitlines(), delimiter="\t"))
        typed = [
            [cell.replace(".", ",").replace("true", "TRUE").replace("false", "FALSE") for cell in row] for row in rows
        ]
        with path.open("w", encoding="utf-8-sig", newline="") as file:
            csv.writer(file, delimiter=";").writerows(typed)
    assert (complaints(study.output, "01"), scan.volumes()) == ("", volumes)
    table = scan.path("volumes.tsv")
    table.write_bytes(table.read_bytes().replace(b"Intracranial;", b"Intracranial;1"))
    assert "volumes.tsv is damaged" in complaints(study.output, "01")


def test_a_mask_that_was_edited_in_a_viewer_is_no_damage_and_is_kept(study):
    scan = SavedScan(study.output, "01", "1")
    image = nib.load(path := scan.path("label-L_mask.nii.gz"))
    nib.save(nib.Nifti1Image(np.zeros(image.shape, "f4"), image.affine), path)
    edited = path.read_bytes()
    assert (study.run("--longitudinal"), len(study.calls), scan.lesions()) == (0, 1, [])
    assert (study.output / "corrections" / path.name).read_bytes() == edited


def test_images_may_be_deleted_but_not_the_tables(study):
    scan = SavedScan(study.output, "01", "1")
    for path in [*scan.folder.glob("*.nii.gz"), scan.path("fit.npz")]:
        path.unlink()
    assert scan.quality()["Status"] == "pass"
    shutil.move(scan.path("lesions.tsv"), study.output)
    assert "lesions.tsv is missing" in complaints(study.output, "01")


def test_changes_without_a_checksum_are_whole_although_their_volumes_were_rounded(tmp_path, monkeypatch):
    study = Study(tmp_path, monkeypatch).add()
    for session in (1, 2):
        path = study.dataset / f"sub-01/ses-{session}/anat/sub-01_ses-{session}_T1w.nii.gz"
        write_image(path, session, affine=np.diag([1.97, 2.03, 2.11, 1]))
    assert study.run("--longitudinal") == 0
    files = ChangeFiles(study.output, "01")
    files.sidecar.write_text(json.dumps({key: value for key, value in files.record().items() if key != "Checksums"}))
    assert files.damage() == []
