import csv

import nibabel as nib
import nitransforms
import numpy as np
import pandas as pd
import pytest
from nitransforms.resampling import apply

from tests.workflow.fakes import AFFINE, CORE, RIM, SHAPE, SHIFT_MM, contents, write_image


def region(where):
    mask = np.zeros(SHAPE, bool)
    mask[where] = True
    return mask


def endings(study):
    return {path.name.removeprefix("sub-01_") for path in study.anat.iterdir()}


def test_every_documented_file_is_written(study):
    study.add("sub-01_T1w", "sub-01_T2w")
    write_image(study.dataset / "sub-01/anat/sub-01_FLAIR.nii", shape=(12, 14, 5), affine=np.diag([2, 2, 4, 1]))
    assert study.run("--save-probabilities") == 0
    images = "dseg label-L_probseg label-L_mask space-FLAIR_label-L_mask desc-brain_mask desc-structures_probseg "
    images += "desc-preproc_T1w space-T1w_desc-preproc_FLAIR space-T1w_desc-preproc_T2w desc-filled_T1w"
    assert endings(study) == {
        *(name + extension for name in images.split() for extension in (".nii.gz", ".json")),
        *(f"from-{name}_to-T1w_mode-image_xfm.txt" for name in ("FLAIR", "T2w", "atlas")),
        *("fit.npz", "volumes.tsv", "volumes.json", "lesions.tsv", "lesions.json", "qc.json"),
        *("desc-possible_lesions.tsv", "desc-possible_lesions.json", "desc-template_lesions.npz"),
    }
    assert {"dataset_description.json", "dseg.tsv", ".bidsignore", "sub-01.html"} <= {
        path.name for path in study.output.iterdir()
    }
    assert study.json("desc-structures_probseg.json")["LabelMap"][-1] == "Lesions"


def test_provenance_names_inputs_choices_and_settings(study):
    study.add("sub-01_run-1_T1w", "sub-01_run-2_T1w")
    (study.dataset / "T1w.json").write_text('{"MagneticFieldStrength": 3, "PatientName": "not for sharing"}')
    study.run("--random-seed", 7)
    record = study.json("dseg.json")
    chosen = record["Inputs"]["T1w"]
    assert record["Sources"] == ["bids:raw:sub-01/anat/sub-01_run-1_T1w.nii.gz"]
    assert (len(chosen["Candidates"]), chosen["Reason"]) == (2, "first run")
    assert (chosen["Shape"], chosen["VoxelSize"]) == (list(SHAPE), [2, 2, 2])
    assert chosen["Scanner"] == {"MagneticFieldStrength": 3}
    assert (record["Settings"]["random_seed"], record["Settings"]["lesion_masks"]) == (7, False)
    assert 0 < record["Settings"]["lesion_threshold"] < 1
    assert list(record["StageSeconds"]) == ["read", "fitting", "writing"]
    assert record["PeakMemoryMB"] > 10
    assert "T1w is sub-01_run-1_T1w.nii.gz (first run)" in study.log()


def test_volumes_are_posterior_sums_and_voxel_counts(study):
    study.add("sub-01_T1w").run("--lesion-threshold", 0.5)
    with (study.anat / "sub-01_volumes.tsv").open() as file:
        white, *_, lesions, intracranial = csv.DictReader(file, delimiter="\t")
    assert (white["reliable"], lesions["reliable"]) == ("true", "n/a")
    assert float(lesions["volume_mm3"]) == pytest.approx(8 * (0.8 * 12 + 0.4 * 68), abs=1e-3)
    assert float(lesions["label_volume_mm3"]) == 8 * 12
    assert (intracranial["index"], intracranial["name"]) == ("n/a", "Intracranial")
    assert float(intracranial["label_volume_mm3"]) == 8 * 10 * 14 * 10


def test_flair_alone_is_the_reference(study):
    assert study.add("sub-01_FLAIR").run() == 0
    assert {"desc-filled_FLAIR.nii.gz", "from-atlas_to-FLAIR_mode-image_xfm.txt"} <= endings(study)
    assert not any("space-" in name for name in endings(study))


def test_itk_transform_brings_the_flair_onto_the_reference(study):
    study.add("sub-01_T1w", "sub-01_FLAIR").run()
    path = study.anat / "sub-01_from-FLAIR_to-T1w_mode-image_xfm.txt"
    # ITK's x points left, and its files map reference points to moving points.
    assert f"Parameters: 1 0 0 0 1 0 0 0 1 {-SHIFT_MM:g} 0 0" in path.read_text().replace("-0", "0")
    in_flair = nib.Nifti1Image(np.roll(region(CORE), 1, axis=0).astype(np.float32), AFFINE)
    moved = apply(nitransforms.linear.load(path, fmt="itk"), in_flair, reference=in_flair, order=0)
    np.testing.assert_array_equal(np.asarray(moved.dataobj) > 0.5, region(CORE))


def test_flair_mask_thresholds_the_interpolated_probability(study):
    study.add("sub-01_T1w")
    # Reversed along x, and half a voxel off along z.
    affine = np.array([[-2, 0, 0, 22], [0, 2, 0, 0], [0, 0, 2, 1], [0, 0, 0, 1.0]])
    write_image(study.dataset / "sub-01/anat/sub-01_FLAIR.nii.gz", affine=affine)
    study.run("--lesion-threshold", 0.5)
    probability = study.voxels("label-L_probseg")
    expected = np.roll(probability + np.roll(probability, -1, axis=2), 1, axis=0)[::-1] / 2 > 0.5
    assert expected.sum() == 18
    np.testing.assert_array_equal(study.voxels("space-FLAIR_label-L_mask"), expected)
    np.testing.assert_allclose(nib.load(study.anat / "sub-01_space-FLAIR_label-L_mask.nii.gz").affine, affine)


@pytest.mark.parametrize(("shift_mm", "written"), [(0.0, False), (2.0, True)])
def test_flair_on_the_same_grid_gets_a_mask_only_if_the_head_moved(study, monkeypatch, shift_mm, written):
    monkeypatch.setattr("tests.workflow.fakes.SHIFT_MM", shift_mm)
    study.add("sub-01_T1w", "sub-01_FLAIR").run()
    assert ("space-FLAIR_label-L_mask.nii.gz" in endings(study)) == written


def test_filling_changes_lesions_only_to_the_level_around_them(study):
    study.add("sub-01_T1w").run("--lesion-threshold", 0.3)
    raw, filled = nib.load(study.dataset / "sub-01/anat/sub-01_T1w.nii.gz").get_fdata(), study.voxels("desc-filled_T1w")
    np.testing.assert_array_equal(filled[~region(RIM)], raw[~region(RIM)])
    assert filled[RIM].mean() == pytest.approx(raw[study.voxels("dseg") == 2].mean(), rel=0.1)
    assert (filled != raw)[region(RIM)].all()


def test_a_scan_without_any_lesion_has_empty_outputs(study):
    study.add("sub-01_T1w")
    write_image(study.dataset / "sub-01/anat/sub-01_FLAIR.nii.gz", shape=(8, 8, 8))
    assert study.run("--lesion-threshold", 0.9) == 0
    assert not study.voxels("label-L_mask").any()
    assert not study.voxels("space-FLAIR_label-L_mask").any()
    assert len((study.anat / "sub-01_lesions.tsv").read_text().splitlines()) == 1


def test_a_new_threshold_gives_a_fresh_runs_files_without_a_fit(study):
    study.add("sub-01_T1w")
    write_image(study.dataset / "sub-01/anat/sub-01_FLAIR.nii.gz", shape=(12, 14, 5), affine=np.diag([2, 2, 4, 1]))
    fresh = {}
    for threshold in (0.3, 0.5):
        study.run("--lesion-threshold", threshold, "--overwrite")
        fresh[threshold] = contents(study.anat, but="dseg.json")
    assert sum(fresh[0.3][name] != fresh[0.5][name] for name in fresh[0.3]) == 7
    for threshold in (0.3, 0.5):
        assert study.run("--lesion-threshold", threshold) == 0
        assert contents(study.anat, but="dseg.json") == fresh[threshold]
        assert study.json("dseg.json")["Settings"]["lesion_threshold"] == threshold
    assert len(study.calls) == 2


def test_given_lesion_masks_become_the_lesions(study, tmp_path):
    study.add("sub-01_T1w", "sub-02_T1w")
    mask = write_image(tmp_path / "manual/sub-01/anat/sub-01_label-L_mask.nii.gz")
    nib.save(nib.Nifti1Image(region(CORE).astype(np.uint8), AFFINE), mask)
    assert study.run("--lesion-masks", tmp_path / "manual") == 1
    np.testing.assert_array_equal(study.voxels("dseg") == 99, region(CORE))
    assert study.json("dseg.json")["Settings"]["lesion_masks"]
    assert "no lesion mask" in study.json("qc.json", "sub-02")["Reasons"][0]
    nib.save(nib.Nifti1Image(region(RIM).astype(np.uint8), AFFINE), mask)
    study.run("--lesion-masks", tmp_path / "manual")
    np.testing.assert_array_equal(study.voxels("dseg") == 99, region(RIM))


def test_a_lesion_that_a_higher_threshold_drops_becomes_a_possible_one(study):
    def chances(table):
        path = study.output / f"sub-01/anat/sub-01_{table}.tsv"
        return pd.read_csv(path, sep="\t")["lesion_probability"].tolist()

    assert study.add("sub-01_T1w").run() == 0
    assert (chances("lesions"), chances("desc-possible_lesions")) == ([0.8], [])
    assert (study.run("--lesion-threshold", 0.9), len(study.calls)) == (0, 1)
    assert (chances("lesions"), chances("desc-possible_lesions")) == ([], [0.8])
    assert study.json("desc-possible_lesions.json")["longest_axis_mm"]["Units"] == "mm"
