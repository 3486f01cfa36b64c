import json
import os
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from bids_msseg.dataset.discovery import Query, find_scans
from bids_msseg.dataset.filters import entities_of
from bids_msseg.errors import InputError
from tests.workflow.fakes import make_dataset, write_image


def find(root, filters=None, **query):
    if filters is not None:
        query["filter_file"] = root / "filter.json"
        query["filter_file"].write_text(json.dumps(filters))
    return find_scans(root, Query(**query))


def only_scan(root, filters=None, **query):
    (scan,) = find(root, filters, participants=["01"], **query)
    return scan


def t1w_dataset(root, *entities):
    return make_dataset(root, *(f"sub-01_{middle}T1w" for middle in entities))


@pytest.mark.parametrize(
    ("best", "other", "reason"),
    [
        ("run-2_", "ce-gad_run-1_", "no contrast agent"),
        ("ce-pre_", "ce-post_", "no contrast agent"),
        ("acq-mprage_", "acq-gad_", "no contrast agent"),
        ("acq-mpragePre_", "acq-mpragePost_", "no contrast agent"),
        ("acq-spacePreGad_", "acq-gdSpace_", "no contrast agent"),
        ("acq-tflGDC_", "acq-mprageCE_", "no contrast agent"),
        ("acq-postop_", "acq-acontrast_", "no contrast agent"),
        ("ce-unenhanced_", "ce-gad_", "no contrast agent"),
        ("rec-rms_", "echo-1_", "combined echoes"),
        ("acq-memprageRMS_", "echo-1_", "combined echoes"),
        ("acq-tse_", "acq-cspine_", "of the brain"),
        ("ce-gad_part-mag_", "part-phase_", "magnitude"),
        ("", "acq-fast_", "fewest labels"),
        ("", "rec-norm_", "fewest labels"),
        ("echo-2_", "echo-10_", "first echo"),
        ("run-2_", "run-10_", "first run"),
        ("acq-a_", "acq-b_", "first in alphabetical order"),
        ("acq-a_", "desc-brain_", "valid BIDS name"),
    ],
)
def test_the_selection_rule(tmp_path, best, other, reason):
    choice = only_scan(t1w_dataset(tmp_path, best, other)).images["T1w"]
    assert (choice.path.name, choice.reason, len(choice.candidates)) == (f"sub-01_{best}T1w.nii.gz", reason, 2)


@pytest.mark.parametrize(
    "line",
    [
        "sub-01_run-1_T1w.nii.gz",
        "sub-01_run-1_T1w",
        "sub-01/anat/sub-01_run-1_T1w.nii.gz",
        ' "D:\\study\\sub-01\\anat\\sub-01_run-1_T1w.nii.gz" ',
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_listed_image_is_never_chosen(tmp_path, line, encoding):
    t1w_dataset(tmp_path, "run-1_", "run-2_")
    (listing := tmp_path / "skip.txt").write_text(f"# Motion\r\n{line}\r\n\r\n", encoding)
    scan = only_scan(tmp_path, skip_images=listing)
    assert (scan.paths["T1w"].name, scan.notes) == ("sub-01_run-2_T1w.nii.gz", ())
    assert {path.name: why for path, why in scan.skipped.items()} == {"sub-01_run-1_T1w.nii.gz": "--skip-images"}


def test_a_misspelt_image_in_the_list_is_an_error(tmp_path):
    t1w_dataset(tmp_path, "run-1_", "run-2_")
    (listing := tmp_path / "skip.txt").write_text("sub-01_run-01_T1w.nii.gz")
    with pytest.raises(InputError, match=r"skip\.txt names sub-01_run-01_T1w but"):
        only_scan(tmp_path, skip_images=listing)


@pytest.mark.parametrize("patterns", ["sub-01/anat/sub-01_run-1_T1w.nii.gz", "*run-1*", "*_T1w.nii.gz\n!*run-2*"])
def test_an_image_in_bidsignore_is_never_chosen(tmp_path, patterns):
    (t1w_dataset(tmp_path, "run-1_", "run-2_") / ".bidsignore").write_text(patterns)
    assert only_scan(tmp_path).paths["T1w"].name == "sub-01_run-2_T1w.nii.gz"


def test_a_scan_whose_images_are_all_ruled_out_says_so(tmp_path):
    (t1w_dataset(tmp_path, "") / ".bidsignore").write_text("sub-01/")
    assert "sub-01_T1w.nii.gz is ruled out by .bidsignore" in only_scan(tmp_path).problem


@pytest.mark.parametrize(
    ("header_mm", "sidecar", "said"),
    [
        (2.5, {"SliceThickness": 2.5, "SpacingBetweenSlices": 3}, "17% too small"),
        (5.0, {"SpacingBetweenSlices": 6.5}, "23% too small"),
        (3.0, {"SliceThickness": 2.5, "SpacingBetweenSlices": 3}, None),
        (3.0, {"SliceThickness": 2.5, "SpacingBetweenSlices": 0.5}, None),
        (1.0, {"SliceThickness": 5, "SpacingBetweenSlices": 6}, None),
        (3.0, {"SpacingBetweenSlices": "n/a"}, None),
    ],
)
def test_a_header_that_lost_the_gap_between_slices_is_noted(tmp_path, header_mm, sidecar, said):
    anat = t1w_dataset(tmp_path, "") / "sub-01" / "anat"
    nib.Nifti1Image(np.ones((8, 8, 8), "f4"), np.diag([1, 1, header_mm, 1])).to_filename(anat / "sub-01_T1w.nii.gz")
    (anat / "sub-01_T1w.json").write_text(json.dumps(sidecar))
    assert [said in note for note in only_scan(tmp_path).notes] == [True] * bool(said)


def test_thin_slices_beat_thick_ones(tmp_path):
    t1w_dataset(tmp_path, "acq-sag_")
    metres = nib.Nifti1Image(np.ones((48, 56, 4), "f4"), np.diag([0.0005, 0.0005, 0.005, 1]))
    metres.header.set_xyzt_units("meter")
    metres.to_filename(tmp_path / "sub-01/anat/sub-01_acq-ax_T1w.nii.gz")
    assert only_scan(tmp_path).images["T1w"].path.name == "sub-01_acq-sag_T1w.nii.gz"


@pytest.mark.parametrize(
    "field",
    [{"ContrastBolusIngredient": "GADOLINIUM"}, {"ContrastBolusAgent": "gadobutrol"}, {"SeriesDescription": "T1 +C"}],
)
def test_a_sidecar_can_reveal_a_contrast_agent(tmp_path, field):
    t1w_dataset(tmp_path, "run-1_", "run-2_")
    (tmp_path / "sub-01/anat/sub-01_run-1_T1w.json").write_text(json.dumps(field))
    assert "run-2" in only_scan(tmp_path).images["T1w"].path.name


@pytest.mark.parametrize(
    "words", ["MPRAGE w/o contrast", "t1_vor_KM", "T1 sans injection de gado", "T1 no IV contrast"]
)
def test_a_sidecar_that_denies_a_contrast_agent_is_believed(tmp_path, words):
    (t1w_dataset(tmp_path, "") / "T1w.json").write_text(json.dumps({"SeriesDescription": words}))
    assert only_scan(tmp_path).notes == ()


def test_a_phase_image_is_never_taken_unasked(tmp_path):
    t1w_dataset(tmp_path, "part-phase_")
    assert "no magnitude image" in only_scan(tmp_path).problem
    assert only_scan(tmp_path, {"t1w": {"part": "phase"}}).problem is None


@pytest.mark.parametrize(
    ("wanted", "chosen"),
    [
        ({"ceagent": "gad"}, "ce-gad_"),
        ({"ce": "*"}, "ce-gad_"),
        ({"run": 2, "datatype": "anat", "suffix": "T1w"}, "run-02_"),
        ({"run": ["2", 7]}, "run-02_"),
        ({"run": None}, "ce-gad_"),
    ],
)
def test_a_filter_overrides_the_rule(tmp_path, wanted, chosen):
    t1w_dataset(tmp_path, "run-01_", "run-02_", "ce-gad_")
    assert only_scan(tmp_path, {"t1w": wanted}).images["T1w"].path.name == f"sub-01_{chosen}T1w.nii.gz"


def test_a_filter_that_matches_nothing_does_not_drop_the_contrast(tmp_path):
    make_dataset(tmp_path, "sub-01_T1w", "sub-01_FLAIR")
    assert "matches none of sub-01_FLAIR.nii.gz" in only_scan(tmp_path, {"FLAIR": {"run": 2}}).problem


@pytest.mark.parametrize(
    ("filters", "named"),
    [
        ({"flare": {}}, "flare"),
        ({"t1w": {"aquisition": "x"}}, "aquisition"),
        ({"t1w": 2}, "t1w"),
        ([], "JSON object"),
        ({"t1w": {"run": {}}}, "run"),
    ],
)
def test_a_wrong_filter_file_is_rejected(tmp_path, filters, named):
    with pytest.raises(InputError, match=f"filter.json.*{named}"):
        find(t1w_dataset(tmp_path, ""), filters)


def test_contrasts_default_to_those_present_and_named_ones_are_required(tmp_path):
    make_dataset(tmp_path, "sub-01_T2w", "sub-01_FLAIR", "sub-01_PDw", "sub-01_UNIT1")
    assert list(only_scan(tmp_path).images) == ["FLAIR", "T2w"]
    assert list(only_scan(tmp_path, contrasts=["PDw", "UNIT1"]).images) == ["UNIT1", "PDw"]
    assert "has no T1w image" in only_scan(tmp_path, contrasts=["T1w", "FLAIR"]).problem


def test_labels_select_and_an_unknown_one_lists_what_exists(tmp_path):
    make_dataset(tmp_path, "sub-01_ses-a_T1w", "sub-01_ses-b_T1w", "sub-010_ses-a_T1w", "sub-02_T1w")
    assert [scan.name for scan in find(tmp_path, participants=["01"])] == ["sub-01_ses-a", "sub-01_ses-b"]
    assert [scan.name for scan in find(tmp_path, sessions=["a"])] == ["sub-01_ses-a", "sub-010_ses-a"]
    with pytest.raises(InputError, match=r"no sub-1\..*01, 010, 02"):
        find(tmp_path, participants=["1"])
    with pytest.raises(InputError, match=r"no ses-c\..*a, b"):
        find(tmp_path, sessions=["c"])


def test_a_session_of_other_data_is_reported_but_is_no_failure(tmp_path, caplog):
    make_dataset(tmp_path, "sub-01_ses-1_T1w")
    (tmp_path / "sub-01/ses-2/dwi").mkdir(parents=True)
    assert only_scan(tmp_path).name == "sub-01_ses-1"
    assert "sub-01_ses-2 is left out" in caplog.text


def test_a_dataset_without_anything_to_segment_is_unusable(tmp_path):
    with pytest.raises(InputError, match="no sub-<label> folder"):
        find(make_dataset(tmp_path))
    with pytest.raises(InputError, match="No scan"):
        find(make_dataset(tmp_path, "sub-01_dwi"))


def test_clutter_and_broken_sidecars_change_nothing(tmp_path, caplog):
    clean = only_scan(t1w_dataset(tmp_path, ""))
    for name in ("._sub-01_T1w.nii.gz", "._sub-01_T1w.json", ".DS_Store", "sub-01_T1w.json", "sub-01_T1w.nii.gz.bak"):
        (tmp_path / "sub-01/anat" / name).write_bytes(b"\x00\x05\x16\x07\xff")
    for name in (".DS_Store", "._sub-01", "sub-01.zip"):
        (tmp_path / name).touch()
    assert find(tmp_path) == [clean]
    assert [record.getMessage().count("sub-01_T1w.json is not valid JSON") for record in caplog.records] == [1]


def test_metadata_are_inherited(tmp_path):
    t1w_dataset(tmp_path, "")
    (tmp_path / "T1w.json").write_text('{"EchoTime": 1, "FlipAngle": 9}', encoding="utf-8-sig")
    (tmp_path / "acq-other_T1w.json").write_text('{"FlipAngle": 90}')
    (tmp_path / "sub-01/anat/sub-01_T1w.json").write_text('{"EchoTime": 2}')
    assert only_scan(tmp_path).images["T1w"].scanner == {"EchoTime": 2, "FlipAngle": 9}


@pytest.mark.parametrize("name", ["sub-02_T1w.nii", "T1w.nii", "sub-01_old_T1w.nii", "sub-01_desc-x_T1w.nii"])
def test_a_wrong_name_is_used_only_without_validation(tmp_path, name):
    write_image(make_dataset(tmp_path) / "sub-01/anat" / name)
    assert "not a BIDS name" in only_scan(tmp_path).problem
    assert only_scan(tmp_path, validate=False).images["T1w"].path.name == name


def test_sessions_in_one_folder_are_not_merged_even_without_validation(tmp_path):
    for name in ("sub-01_ses-1_T1w.nii", "sub-01_ses-2_FLAIR.nii"):
        write_image(tmp_path / "sub-01/anat" / name)
    assert "mixes images of ses-1 and ses-2" in only_scan(tmp_path, validate=False).problem


def test_several_lesion_masks_are_ambiguous_unless_one_has_the_plain_name(tmp_path):
    dataset, masks = t1w_dataset(tmp_path / "bids", ""), tmp_path / "masks"
    for rater in "ab":
        write_image(masks / f"sub-01/anat/sub-01_label-L_desc-{rater}_mask.nii.gz")
    assert "several lesion masks" in only_scan(dataset, lesion_masks=masks).problem
    plain = write_image(masks / "sub-01/anat/sub-01_label-L_mask.nii")
    assert only_scan(dataset, lesion_masks=masks).lesion_mask == plain


def test_one_participant_is_found_without_entering_the_others(tmp_path, monkeypatch):
    make_dataset(tmp_path, "sub-01_T1w", "sub-02_T1w")
    listed = []
    for name in ("scandir", "listdir"):
        real = getattr(os, name)
        monkeypatch.setattr(os, name, lambda path, real=real: listed.append(str(path)) or real(path))
    only_scan(tmp_path)
    assert any("sub-01" in path for path in listed)
    assert not any("sub-02" in path for path in listed)


@pytest.mark.parametrize(("shape", "mm"), [((8, 40, 12), 4), ((32, 36, 16), 5), ((32, 36, 1), 5)])
def test_a_neck_an_aborted_run_or_a_scout_loses_to_the_whole_brain(tmp_path, shape, mm):
    anat = make_dataset(tmp_path) / "sub-01/anat"
    write_image(anat / "sub-01_run-1_T1w.nii.gz", shape=shape, affine=np.diag([mm, mm, mm, 1]))
    write_image(anat / "sub-01_run-2_T1w.nii.gz", shape=(32, 36, 30), affine=np.diag([5, 5, 5, 1]))
    choice = only_scan(tmp_path).images["T1w"]
    assert (choice.path.name, choice.reason) == ("sub-01_run-2_T1w.nii.gz", "covers the brain")


def test_a_lone_spine_image_is_left_out_and_an_enhanced_one_is_noted(tmp_path):
    scan = only_scan(make_dataset(tmp_path, "sub-01_ce-gad_T1w", "sub-01_acq-cspine_T2w"))
    assert list(scan.images) == ["T1w"]
    assert ["contrast agent" in scan.notes[0], "not of the brain" in scan.notes[1]] == [True, True]
    assert list(only_scan(tmp_path, contrasts=["T2w"]).images) == ["T2w"]


@pytest.mark.parametrize(
    ("entity", "times", "chosen"),
    [("echo", (0.012, 0.096), 2), ("echo", (None, None), 2), ("echo", (0.1, 0.05), 1), ("run", (12, 96), 2)],
)
def test_the_long_echo_is_the_t2w(tmp_path, entity, times, chosen):
    make_dataset(tmp_path, f"sub-01_{entity}-1_T2w", f"sub-01_{entity}-2_T2w")
    for number, time in enumerate(times, start=1):
        (tmp_path / f"sub-01/anat/sub-01_{entity}-{number}_T2w.json").write_text(json.dumps({"EchoTime": time}))
    assert only_scan(tmp_path).images["T2w"].path.name == f"sub-01_{entity}-{chosen}_T2w.nii.gz"


@pytest.mark.parametrize(
    ("ending", "remedy"),
    [
        ("flair.nii.gz", "_FLAIR.nii.gz"),
        ("FLAIR_Eq_1.nii.gz", "_FLAIR.nii.gz"),
        ("t2_dark-fluid.nii", "_FLAIR.nii"),
        ("acq-0.8mm_T2w.nii.gz", "_T2w.nii.gz"),
        ("FLAIR.NII.GZ", "_FLAIR.nii.gz"),
        ("FLAIR.nrrd", "convert it"),
        ("UNIT1.nii.gz", "--contrasts"),
        ("PDT2.nii.gz", "long echo"),
        ("series5.nii.gz", "T1w, FLAIR or T2w"),
        ("FLAIR_ROI1.nii.gz", "_FLAIR.nii.gz"),
        ("T1w_Crop_1.nii.gz", "_acq-<label>_T1w"),
        ("physio.tsv.gz", None),
        ("T1map.nii.gz", None),
        ("T2starw.nii.gz", None),
        ("mod-T1w_defacemask.nii.gz", None),
    ],
)
def test_an_unused_image_that_could_be_a_contrast_is_named(tmp_path, ending, remedy):
    (t1w_dataset(tmp_path, "") / f"sub-01/anat/sub-01_{ending}").touch()
    assert [f"sub-01_{ending} is not used" in note and remedy in note for note in only_scan(tmp_path).notes] == [
        True
    ] * bool(remedy)


def test_contrasts_that_the_user_left_out_are_no_surprise(tmp_path):
    make_dataset(tmp_path, "sub-01_T1w", "sub-01_PDw", "sub-01_flair")
    assert only_scan(tmp_path, contrasts=["T1w"]).notes == ()
    assert "sub-01_flair.nii.gz is not used" in only_scan(tmp_path, contrasts=["T1w", "FLAIR"]).problem


def test_a_filter_file_of_another_app_serves(tmp_path, caplog):
    filters = {"fmap": {"datatype": "fmap"}, "bold": {"suffix": "bold"}, "t2w": {}, "t1w": {"run": 2, "session": "*"}}
    scan = only_scan(t1w_dataset(tmp_path, "run-1_", "run-2_"), filters, contrasts=["T1w"])
    assert "run-2" in scan.images["T1w"].path.name
    assert "'fmap' is ignored" in caplog.text


@pytest.mark.parametrize(
    ("on", "off"),
    [
        ({"NonlinearGradientCorrection": True}, {"NonlinearGradientCorrection": False}),
        ({"ImageType": ["ORIGINAL", "ND", "DIS2D"]}, {"ImageType": ["ORIGINAL", "M", "ND"]}),
        ({"ImageTypeText": "ORIGINAL\\DIS3D"}, {"ImageTypeText": "ORIGINAL\\ND"}),
    ],
)
@pytest.mark.parametrize(("second", "chosen"), [((False, True), "on"), ((False,), "off"), ((True,), "on")])
def test_each_visit_gets_the_same_kind_of_distortion_correction(tmp_path, on, off, second, chosen):
    for session, runs in enumerate([(True, False), second], start=1):
        for run, corrected in enumerate(runs, start=1):
            make_dataset(tmp_path, name := f"sub-01_ses-{session}_run-{run}_T1w")
            (tmp_path / f"sub-01/ses-{session}/anat/{name}.json").write_text(json.dumps(on if corrected else off))
    scans = [*find(tmp_path), *find(tmp_path, sessions=["1"])]
    assert [scan.images["T1w"].scanner["DistortionCorrection"] for scan in scans] == [chosen] * 3


@pytest.mark.parametrize(
    "name", ["sub-1_T1w.nii", "sub-1_ses-2_task-a_acq-3D+x_ce-gad_rec-n_run-02_echo-1_part-mag_chunk-1_FLAIR.nii.gz"]
)
def test_a_name_has_the_entities_that_pybids_finds(name):
    from bids.layout import parse_file_entities

    expected = parse_file_entities(f"/anat/{name}", config="bids")
    assert entities_of(Path(name)) == {
        key: value for key, value in expected.items() if key not in ("subject", "session")
    }
