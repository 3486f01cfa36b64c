import itertools

import nibabel as nb
import numpy as np
import pandas as pd
import pytest

from bids_msseg import Settings
from bids_msseg.cli.app import main
from bids_msseg.images.grid import Grid
from bids_msseg.longitudinal import session_meshes, sessions
from bids_msseg.longitudinal.midpoint import shared_placement
from bids_msseg.registration.transforms import shift, turn
from bids_msseg.simulation.heads import simulate_scan
from tests.workflow.fakes import make_dataset


def test_the_midpoint_favours_no_session():
    random = np.random.default_rng(0)
    brain = random.uniform(-60, 60, (200, 3))
    poses = [shift(random.uniform(-20, 20, 3)) @ turn(tuple(random.uniform(-15, 15, 3))) for _ in range(3)]
    to_atlas = [np.diag([*random.uniform(1.05, 1.15, 3), 1]) @ np.linalg.inv(pose) for pose in poses]

    def place(order):
        pairs = itertools.permutations(range(3), 2)
        between = {(s, t): poses[order[t]] @ np.linalg.inv(poses[order[s]]) for s, t in pairs}
        return shared_placement([to_atlas[s] for s in order], between, brain)

    placed = place([0, 1, 2])
    np.testing.assert_allclose(placed, place([2, 1, 0])[::-1], atol=1e-9)
    np.testing.assert_allclose(np.linalg.inv(placed[2]) @ placed[0], poses[2] @ np.linalg.inv(poses[0]), atol=1e-9)


def test_sessions_reach_the_fit_in_one_order_however_they_are_given(simulated, monkeypatch):
    def stop(contrasts, _):
        raise LookupError(list(contrasts))

    monkeypatch.setattr(sessions, "align", stop)
    firsts = []
    for names in itertools.permutations(simulated.images):
        with pytest.raises(LookupError) as stopped:
            sessions.segment_sessions({str(i): {n: simulated.images[n]} for i, n in enumerate(names)}, Settings())
        firsts.append(stopped.value.args)
    assert firsts[0] == firsts[1]


@pytest.mark.slow
def test_motion_and_atrophy_between_sessions_are_recovered(atlas, simulated, hasty, monkeypatch):
    monkeypatch.setattr(session_meshes, "PROBES", 2**17)
    motion = shift(np.array([10.0, -6, 4])) @ turn((12, 0, -5))
    later = simulate_scan(atlas, seed=1, atrophy=0.04).images
    later = {name: nb.Nifti1Image(image.get_fdata(), motion @ image.affine) for name, image in later.items()}

    before, after = sessions.segment_sessions({"a": simulated.images, "b": later}, Settings()).values()

    found = np.linalg.inv(after.transforms["atlas"]) @ before.transforms["atlas"]
    np.testing.assert_allclose(found[:3, :3], motion[:3, :3], atol=0.01)
    np.testing.assert_allclose(found[:3, 3], motion[:3, 3], atol=0.7)
    change = after.quality.measures["BrainVolumeMl"] / before.quality.measures["BrainVolumeMl"] - 1
    assert change == pytest.approx(-0.04, abs=0.012)
    assert after.quality.measures["SessionAgreement"] > 0.8


@pytest.mark.slow
def test_a_session_without_the_common_contrast_is_fitted_under_the_subject(simulated, segmented, hasty):
    apart = {name: {name: image} for name, image in simulated.images.items()}
    for result in sessions.segment_sessions(apart, Settings(lesions=False)).values():
        assert "SessionAgreement" not in result.quality.measures
        expected = segmented.quality.measures["BrainVolumeMl"]
        assert result.quality.measures["BrainVolumeMl"] == pytest.approx(expected, rel=0.1)


def image(slices=20, thickness=1.0):
    return np.ones((20, 20, slices)), Grid((20, 20, slices), np.diag([1, 1, thickness, 1]))


@pytest.mark.parametrize(
    ("given", "chosen"),
    [
        ([{"T1w": image(15), "FLAIR": image()}] * 2, "T1w"),
        ([{"T1w": image(4, 5.0), "FLAIR": image()}, {"T1w": image(), "FLAIR": image()}], "FLAIR"),
        ([{"T1w": image(), "T2w": image(5)}] * 2 + [{"T2w": image(5)}], "T2w"),
        ([{"T1w": image()}, {"FLAIR": image()}], None),
    ],
)
def test_sessions_are_matched_in_a_contrast_that_most_have_in_detail(given, chosen):
    assert session_meshes.common_contrast(given) == chosen


@pytest.mark.slow
def test_the_command_finds_new_lesions_and_atrophy_and_mirrors_them(atlas, hasty, monkeypatch, tmp_path):
    monkeypatch.setattr(session_meshes, "PROBES", 2**17)
    monkeypatch.setattr("bids_msseg.workflow.participant.workers.Worker.run", lambda _, work, *given: work(*given))
    dataset, output = make_dataset(tmp_path / "bids", "sub-01_ses-a_T1w", "sub-01_ses-b_T1w"), tmp_path / "out"
    for session, options in (("a", {"lesion_ml": 0}), ("b", {"lesion_ml": 3, "atrophy": 0.03})):
        for name, image in simulate_scan(atlas, seed=1, **options).images.items():
            image.to_filename(dataset / f"sub-01/ses-{session}/anat/sub-01_ses-{session}_{name}.nii.gz")
    found = []
    for days in (400, -400):
        (dataset / "sub-01/sub-01_sessions.tsv").write_text(f"session_id\tdays_from_baseline\na\t0\nb\t{days}")
        assert main([str(dataset), str(output), "participant", "--longitudinal"]) == 0
        found.append(
            [pd.read_table(output / f"sub-01/sub-01_{name}.tsv") for name in ("changes", "desc-lesions_changes")]
        )
    (volumes, lesions), (mirrored, lesions_mirrored) = found
    brain, lobe = (volumes.set_index("structure").loc[name] for name in ("Whole-Brain", "Frontal-Lobe"))
    # In voxels of 3 mm the skull, which stays, blurs into the cortex and holds part of its motion back.
    assert all(-3.3 < each["change_percent"] < -1.5 for each in (brain, lobe))
    assert 0 < brain["standard_error_percent"] < 0.75
    assert volumes["to_volume_mm3"].tolist() == mirrored["from_volume_mm3"].tolist()
    assert lesions["gained_mm3"].sum() == lesions_mirrored["lost_mm3"].sum() == pytest.approx(3000, rel=0.5)
    assert lesions["lost_mm3"].sum() < 150
    assert "Standard error" in (output / "sub-01.html").read_text()

    # A third visit, like the second, is added to the frozen two.
    (dataset / "sub-01/sub-01_sessions.tsv").write_text("session_id\tdays_from_baseline\na\t0\nb\t400\nc\t800")
    assert main([str(dataset), str(output), "participant", "--longitudinal"]) == 0
    frozen = {path: path.read_bytes() for path in output.glob("sub-01/**/*.*") if path.name != "sub-01_changes.json"}
    (anat := dataset / "sub-01/ses-c/anat").mkdir(parents=True)
    for path in dataset.glob("sub-01/ses-b/anat/*"):
        moved = nb.Nifti1Image(nb.load(path).dataobj, shift(np.array([4.0, 2, -3])) @ nb.load(path).affine)
        moved.to_filename(anat / path.name.replace("ses-b", "ses-c"))
    assert main([str(dataset), str(output), "participant", "--longitudinal", "--freeze"]) == 0
    assert all(path.read_bytes().startswith(content) for path, content in frozen.items())
    volumes, lesions = (
        pd.read_table(output / f"sub-01/sub-01_{name}.tsv") for name in ("changes", "desc-lesions_changes")
    )
    first, second, overall = volumes.query("structure == 'Whole-Brain'")["change_percent"]
    assert [second, overall] == pytest.approx([0, first], abs=0.3)
    new, later = (lesions[lesions["to_session"] == session] for session in ("ses-b", "ses-c"))
    assert set(later["change"]) == {"stable"}
    assert set(later["lesion_id"]) == set(new["lesion_id"])
