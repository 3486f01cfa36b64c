"""The Python interface gives what the command gives."""

from dataclasses import fields

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

import bids_msseg
from bids_msseg import InputError, Settings
from bids_msseg.cli import tools
from bids_msseg.registration.transforms import turn
from bids_msseg.result import SegmentedScan
from tests.corrections.spots import FALSE, SpottedStudy

TABLES = {"volumes": "volume_table", "lesions": "lesion_table", "possible_lesions": "possible_lesion_table"}


def test_a_result_has_the_commands_tables_and_saves_the_commands_files(tmp_path, simulated, segmented, monkeypatch):
    for name in ("bids_msseg.api.scan.segment_scan", "bids_msseg.workflow.participant.fit_inputs._fit_alone"):
        monkeypatch.setattr(name, lambda *_, **__: fitted)
    fitted = SegmentedScan(**{each.name: getattr(segmented, each.name) for each in fields(SegmentedScan)})
    native, largest = simulated.images["T1w"], segmented.lesion_table.iloc[0]
    places = nib.affines.apply_affine(native.affine, np.moveaxis(np.indices(native.shape), 0, -1))
    near = np.linalg.norm(places - largest[["x_mm", "y_mm", "z_mm"]].to_numpy(float), axis=-1) < 12
    brighter = 1 + 0.6 * (near & (np.asarray(simulated.labels.dataobj) == 99))
    post = nib.Nifti1Image(np.float32(native.get_fdata() * brighter * 3), turn((4, -3, 2)) @ native.affine)
    result = bids_msseg.segment(simulated.images, post_contrast=post)
    assert result.lesion_table["enhancing"].tolist()[:2] == [True, False]
    assert result.lesion_volume_mm3 == pytest.approx(result.lesion_table["volume_mm3"].sum())
    assert repr(result).startswith(f"<Segmentation of T1w + FLAIR: {len(result.lesion_table)} lesions, lesion load")

    assert "Post-contrast" in result.save(tmp_path / "python", "07").read_text()
    options = []
    for name, image in (simulated.images | {"post-contrast": post}).items():
        image.to_filename(tmp_path / f"{name}.nii.gz")
        options += [f"--{name}", str(tmp_path / f"{name}.nii.gz")]
    assert tools.main(["segment", str(tmp_path / "command"), "--participant-label", "07", *options]) == 0
    ours, theirs = (
        {path.name: path for path in (tmp_path / each).glob("sub-07/anat/*")} for each in ("python", "command")
    )
    assert ours.keys() == theirs.keys()
    assert [name for name in ours if ours[name].read_bytes() != theirs[name].read_bytes() and "json" not in name] == []
    loaded = bids_msseg.load_tables(tmp_path / "command")
    for name, attribute in (TABLES | {"parcels": "parcel_table"}).items():
        table = getattr(result, attribute)
        table = table.reset_index() if table.index.name else table
        pd.testing.assert_frame_equal(loaded[name][table.columns], table)

    other = bids_msseg.segment({"T1w": post})
    with pytest.raises(InputError, match="already holds sub-07, made from other images"):
        other.save(tmp_path / "python", "07")


@pytest.fixture
def study(tmp_path, monkeypatch):
    return SpottedStudy(tmp_path, monkeypatch).add("sub-01_ses-1", "sub-01_ses-2")


def visits_of(study):
    anat = str(study.dataset / "sub-01/ses-{0}/anat/sub-01_ses-{0}_{1}.nii.gz")
    return {label: {name: anat.format(label, name) for name in ("T1w", "FLAIR")} for label in ("2", "1")}


def test_visits_give_the_changes_of_the_command_and_are_not_segmented_twice(study, tmp_path):
    (study.dataset / "sub-01/sub-01_sessions.tsv").write_text("session_id\tdays_from_baseline\nses-1\t0\nses-2\t400\n")
    assert study.run("--longitudinal") == 0
    for _ in range(2):
        tables = bids_msseg.segment_visits(visits_of(study), tmp_path / "python", days={"1": 30, "2": 430})
    assert len(study.calls) == 2
    assert tables["lesion_changes"]["change"].tolist().count("new") == 1
    for name, table in bids_msseg.load_tables(study.output).items():
        pd.testing.assert_frame_equal(tables[name], table)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"visits": {"1": {}}}, "two or more visits"),
        ({"visits": {"T1w": "a.nii", "FLAIR": "b.nii"}}, "Give a mapping to images"),
        ({"visits": {"1": {"T1w": "a.nii"}, "2": {"T1w": "b.nii"}}}, "a.nii is not a file"),
        ({"days": {"1": 0}}, "Give one for each visit"),
        ({"days": {"1": 0, "2": "May"}}, "number of days"),
        ({"post_contrast": "c.nii"}, "Give a mapping from the visits"),
        ({"settings": {"lesions": True}}, "settings are a dict"),
        ({"visits": {"1": {"T1w": None}, "2": {"T1w": None}}}, "T1w is a NoneType"),
        ({"participant": "a/b"}, "only letters and digits"),
        ({"post_contrast": {"1": "c.nii"}, "settings": Settings(lesions=False)}, "needs a native T1w, and lesions"),
    ],
)
def test_a_wrong_call_is_explained_before_any_work(study, options, message):
    with pytest.raises(InputError, match=message):
        bids_msseg.segment_visits(**{"visits": visits_of(study), "output_dir": study.output} | options)
    assert not study.output.exists()


def test_loaded_tables_are_corrected_and_leave_out_damaged_scans(study, caplog, no_atlas):
    assert (study.run(), study.run(level="group")) == (0, 0)
    cut = study.decide("reject", FALSE, "sub-01_ses-1").path("volumes.tsv", "sub-01_ses-2")
    cut.write_bytes(cut.read_bytes()[:-20])
    tables = bids_msseg.load_tables(study.output)
    assert tables["scans"]["qc_status"].tolist() == ["pass", "damaged"]
    assert tables["lesions"]["session_id"].tolist() == ["ses-1"]
    assert tables["lesions"].query("enhancing").empty
    assert tables["group/volumes"]["analysed"].tolist() == [True, False]
    assert "sub-01_ses-2 is left out" in caplog.text
    with pytest.raises(InputError, match="has no results"):
        bids_msseg.load_tables(study.output / "logs")
