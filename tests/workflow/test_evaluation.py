import json
import subprocess
import sys
from xml.etree import ElementTree

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy import ndimage

from bids_msseg.atlas.labels import MAIN_STRUCTURES, labels_of
from bids_msseg.cli.tools import main
from bids_msseg.derivatives.formats import write_image, write_transform
from bids_msseg.derivatives.saved import SavedScan
from bids_msseg.statistics.agreement import held_out_thresholds, lesion_agreement, summarise
from tests.reports.studies import PHANTOM_AFFINE, RIGHT_LESION, phantom_labels, read_result, write_phantom


def label(folder, participant, suffix, voxels, affine=PHANTOM_AFFINE, session=None):
    write_image(SavedScan(folder, participant, session).path(suffix), nib.Nifti1Image(voxels.astype(np.uint8), affine))


def run(tool, tmp_path):
    return main([tool, str(tmp_path / "out"), str(tmp_path / "manual")])


def test_scores_of_known_masks(tmp_path, capsys):
    write_phantom(SavedScan(tmp_path / "out", "01", None), "PIL")
    manual = np.zeros(phantom_labels().shape, bool)
    manual[RIGHT_LESION] = True
    for participant in ("01", "02"):
        label(tmp_path / "manual", participant, "label-L_mask.nii.gz", manual)
    assert run("evaluate", tmp_path) == 1
    scored, missing = read_result(tmp_path / "out", "evaluation").itertuples()
    assert (scored.dice, scored.precision, scored.recall, scored.lesion_f1) == pytest.approx(
        (64 / 68, 32 / 36, 1, 2 / 3)
    )
    assert (scored.band, scored.volume_error_ml, missing.qc_status) == ("up to 2 ml", 0.064, "missing")
    printed = capsys.readouterr()
    assert "0.941" in printed.out
    assert "sub-02" in printed.err
    assert len(ElementTree.parse(tmp_path / "out/group/evaluation.svg").getroot()) == 3


def test_a_mask_in_another_contrasts_space_follows_the_registration(tmp_path):
    scan = SavedScan(tmp_path / "out", "01", None)
    write_phantom(scan)
    moved = nib.affines.from_matvec(np.eye(3), [10, 0, 0])
    write_transform(scan.path("from-FLAIR_to-T1w_mode-image_xfm.txt"), moved)
    label(tmp_path / "manual", "01", "space-FLAIR_label-L_mask.nii.gz", phantom_labels() == 99, moved @ PHANTOM_AFFINE)
    assert run("evaluate", tmp_path) == 0
    assert read_result(tmp_path / "out", "evaluation").loc[0, "dice"] == 1


@pytest.mark.parametrize("recorded", ["Affine", "VoxelSize"])
def test_a_mask_on_the_flairs_grid_follows_the_flair_without_saying_so(tmp_path, recorded):
    scan = SavedScan(tmp_path / "out", "01", None)
    write_phantom(scan)
    grid = {"Affine": PHANTOM_AFFINE.tolist(), "VoxelSize": nib.affines.voxel_sizes(PHANTOM_AFFINE).tolist()}
    inputs = {name: {"Shape": phantom_labels().shape, recorded: grid[recorded]} for name in ("T1w", "FLAIR")}
    scan.path("dseg.json").write_text(json.dumps(scan.provenance() | {"Inputs": inputs}))
    write_transform(
        scan.path("from-FLAIR_to-T1w_mode-image_xfm.txt"),
        nib.affines.from_matvec(np.eye(3), [PHANTOM_AFFINE[0, 0], 0, 0]),
    )
    label(tmp_path / "manual", "01", "label-L_mask.nii.gz", np.roll(phantom_labels() == 99, 1, axis=0))
    assert run("evaluate", tmp_path) == 0
    assert read_result(tmp_path / "out", "evaluation").loc[0, "dice"] == 1


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["desc-change_mask"], "has no manual labels"),
        (["space-MNI_label-L_mask"], "is in space MNI"),
        (["desc-a_label-L_mask", "desc-b_label-L_mask"], "both label sub-01"),
    ],
)
def test_unusable_labels_are_refused(tmp_path, capsys, names, message):
    write_phantom(SavedScan(tmp_path / "out", "01", None))
    for name in names:
        label(tmp_path / "manual", "01", f"{name}.nii.gz", phantom_labels() == 99)
    assert run("evaluate", tmp_path) == 2
    assert message in capsys.readouterr().err


def test_evaluate_agrees_with_the_independent_scorer(tmp_path, shared_dir):
    rng, manual = np.random.default_rng(0), tmp_path / "data/derivatives/manual"
    scan = SavedScan(tmp_path / "out", "01", None)
    write_phantom(scan)
    (tmp_path / "data/sub-01/anat").mkdir(parents=True)
    labels = rng.choice(labels_of(*MAIN_STRUCTURES), (6, 6, 6)).repeat(5, 0).repeat(5, 1).repeat(5, 2)
    field = ndimage.gaussian_filter(rng.normal(size=labels.shape), 1)
    label(tmp_path / "out", "01", "dseg.nii.gz", np.where(field > 0.25, 99, labels), np.eye(4))
    # The manual grid is flipped, shifted and stretched.
    affine = nib.affines.from_matvec(np.diag([-1.0, 1.0, 1.1]), [29.2, 0.7, -1.3])
    label(manual, "01", "label-L_mask.nii.gz", (field + rng.normal(0, 0.05, field.shape))[::-1] > 0.3, affine)
    label(manual, "01", "dseg.nii.gz", np.where(field < -0.2, 255, labels)[::-1], affine)
    assert main(["evaluate", str(tmp_path / "out"), str(manual)]) == 0
    command = [sys.executable, shared_dir / "tools/score.py", tmp_path / "data", tmp_path / "out", "--json"]
    theirs = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)["sub-01"]["ours"]
    ours = read_result(tmp_path / "out", "evaluation").loc[0, ["dice", "lesion_f1", "manual_ml", "structure_dice"]]
    assert ours.tolist() == pytest.approx(
        [theirs[key] for key in ("lesion_dice", "lesion_f1", "manual_ml", "structure_dice")]
    )
    assert 0.1 < ours["lesion_f1"] < 0.9


def test_empty_masks_have_volumes_but_no_invented_overlap():
    empty, full = np.zeros((4, 4, 4), bool), np.ones((4, 4, 4), bool)
    assert "dice" not in lesion_agreement(full, empty, 1)
    missed = lesion_agreement(empty, full, 1000 * 10 / 64)
    assert (missed["dice"], missed["lesion_f1"], missed["band"]) == (0, 0, "2 to 10 ml")


def test_means_count_each_participant_once():
    scores = {
        "participant_id": list("aabc"),
        "dice": [0, 0.2, 0.4, 1],
        "manual_ml": [1, 1, 2, 3],
        "found_ml": [1, 1, 3, 2],
    }
    summary = summarise(pd.DataFrame(scores))
    assert (summary["participants"], summary["dice"], summary["pearson_r"]) == pytest.approx((3, 0.5, 0.5))


def test_a_held_out_threshold_never_sees_its_own_participant():
    curves = pd.DataFrame([[1, 0], [1, 0], [0.4, 0.6]], list("aab"), [0.2, 0.7])
    assert held_out_thresholds(curves) == [0.7, 0.7, 0.2]


def test_calibrate_finds_the_threshold_behind_the_masks(tmp_path, capsys):
    for seed, participant in enumerate("123"):
        scan = SavedScan(tmp_path / "out", participant, None)
        write_phantom(scan)
        probability = np.random.default_rng(seed).random((48, 56, 20), np.float32) * (phantom_labels() == 2)
        write_image(scan.path("label-L_probseg.nii.gz"), nib.Nifti1Image(probability, PHANTOM_AFFINE))
        label(tmp_path / "manual", participant, "label-L_mask.nii.gz", probability > 0.62)
    assert run("calibrate", tmp_path) == 0
    assert "--lesion-threshold 0.62" in capsys.readouterr().out
    table = read_result(tmp_path / "out", "calibration")
    assert (
        table[["current_threshold", "held_out_threshold", "held_out_dice"]].to_numpy().tolist() == [[0.3, 0.62, 1]] * 3
    )
