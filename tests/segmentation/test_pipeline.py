"""`segment` on small simulated heads, clean and degraded."""

from dataclasses import replace

import nibabel as nb
import numpy as np
import pytest

from bids_msseg import InputError, Settings, segment
from bids_msseg.compilation.jit import watch_compilation
from bids_msseg.registration.transforms import shift, turn
from bids_msseg.segmentation import lesion_sampling
from bids_msseg.segmentation.devices import computing
from bids_msseg.segmentation.identity import misnamed
from bids_msseg.segmentation.labelling import label_voxels
from bids_msseg.segmentation.pipeline import fit_scan
from bids_msseg.simulation.artefacts import with_fill
from bids_msseg.simulation.heads import simulate_scan

QUICK = Settings(lesion_model="paper")
LARGE_STRUCTURES = ((2, 41), (3, 42), (8, 47), (10, 49))


def voxels(image):
    return np.asarray(image.dataobj)


def dice(a, b):
    return 2 * (a & b).sum() / (a.sum() + b.sum())


def least_dice(simulated, result):
    truth, found = voxels(simulated.labels), voxels(result.labels)
    return min(dice(truth == label, found == label) for pair in LARGE_STRUCTURES for label in pair)


def large_volumes(result):
    return [result.volumes[left] + result.volumes[right] for left, right in LARGE_STRUCTURES]


def with_data(image, data, motion=None):
    return nb.Nifti1Image(data.astype("f4"), image.affine if motion is None else motion @ image.affine)


def test_structures_and_lesions_are_found(simulated, segmented):
    truth, found = voxels(simulated.labels), voxels(segmented.labels)
    assert least_dice(simulated, segmented) > 0.85
    assert dice(truth == 99, found == 99) > 0.7
    assert (segmented.quality.status, segmented.quality.intracranial_volume_reliable) == ("pass", True)


def test_only_the_network_with_a_flair_gets_the_brief_chain(simulated, hasty, monkeypatch):
    class Stop(Exception):
        pass

    def sample(scan, fit, labelling, settings, brief=False):
        raise Stop(brief)

    def is_brief(scan, settings):
        with pytest.raises(Stop) as stop:
            lesion_sampling.lesion_probabilities(scan, fit, labelling, settings, dict)
        return stop.value.args[0]

    monkeypatch.setattr(lesion_sampling, "sample_lesions", sample)
    with computing(Settings()):
        scan, fit = fit_scan(simulated.images, Settings())
        labelling, layout = label_voxels(scan, fit), scan.problem.layout._replace(has_flair=False)
        without = replace(scan, problem=scan.problem._replace(layout=layout))
        assert [is_brief(scan, Settings()), is_brief(scan, QUICK), is_brief(without, Settings())] == [
            True,
            False,
            False,
        ]


def test_probabilities_share_out_every_voxel_and_sum_to_the_volumes(segmented):
    probabilities = voxels(segmented.probabilities)
    np.testing.assert_allclose(probabilities.sum(axis=-1)[voxels(segmented.brain_mask) > 0], 1, atol=0.02)
    sums = probabilities.sum(axis=(0, 1, 2), dtype=float) * 27
    np.testing.assert_allclose(sums, list(segmented.volumes.values()), rtol=2e-3, atol=1)
    np.testing.assert_array_equal(voxels(segmented.labels) == 99, voxels(segmented.lesion_probability) > 0.5)


def test_brain_lies_under_lesions_however_bright(segmented):
    sure = segmented.fit["candidate_probability"] > 0.9
    assert np.mean(np.isin(segmented.fit["candidate_labels"][sure], (2, 41))) > 0.9
    assert segmented.fit["candidate_labels"][sure].all()


def test_bias_correction_flattens_white_matter_and_keeps_its_scale(simulated, segmented):
    pure = voxels(segmented.probabilities)[..., list(segmented.volumes).index(2)] > 0.99
    raw, corrected = voxels(simulated.images["T1w"])[pure], voxels(segmented.corrected["T1w"])[pure]
    assert corrected.std() < 0.9 * raw.std()
    assert corrected.mean() == pytest.approx(raw.mean(), rel=0.1)


def test_another_healthy_head_gets_no_lesions_and_no_new_compilation(atlas, segmented, hasty):
    images = simulate_scan(atlas, seed=2, lesion_ml=0).images
    with watch_compilation() as compilation:
        result = segment(images)
    assert (voxels(result.labels) == 99).sum() * 27 < 500
    assert compilation.spans == []


@pytest.mark.slow
def test_storage_pose_scale_and_air_of_one_value_do_not_change_the_volumes(simulated, segmented):
    pose = shift(np.array([500.0, -900, 300])) @ turn((30, 0, 5))
    pose[0, 1] += 0.005
    t1w, flair = (with_data(image, with_fill(voxels(image), 0.04)) for image in simulated.images.values())
    apart = shift(np.array([9.0, -9, 8])) @ turn((6, -6, 5))
    t1w = with_data(t1w, voxels(t1w) * 1e-4, pose).as_reoriented([[2, -1], [0, -1], [1, -1]])
    result = segment({"T1w": t1w, "FLAIR": with_data(flair, voxels(flair) * 3e4, pose @ apart)})
    assert large_volumes(result) == pytest.approx(large_volumes(segmented), rel=0.02)
    assert result.volumes[99] == pytest.approx(segmented.volumes[99], rel=0.05)
    assert (result.labels.shape, result.quality.status) == (t1w.shape, "pass")
    np.testing.assert_allclose(result.labels.affine, t1w.affine, atol=1e-3)


@pytest.mark.slow
def test_a_slab_a_saturated_slice_and_a_missing_face_shrink_nothing(simulated, segmented, hasty):
    t1w, flair = simulated.images.values()
    degraded = voxels(t1w).copy()
    degraded[:, 58:, :12], degraded[:, :, 48] = 0, 60000
    result = segment({"T1w": with_data(t1w, degraded), "FLAIR": flair.slicer[:, :, 18:45]}, QUICK)
    assert large_volumes(result) == pytest.approx(large_volumes(segmented), rel=0.08)
    assert result.quality.status == "warn"
    assert "saturated slice" in result.quality.reasons[0]
    assert "FLAIR shows only part" in result.quality.reasons[-1]
    assert result.quality.measures["FaceT1w"] < 0.5 < segmented.quality.measures["FaceT1w"]
    assert not any(result.quality.skull_stripped.values())


@pytest.mark.slow
def test_unit1_with_noisy_air_and_a_stripped_pdw_work(atlas, simulated, hasty):
    unit1, pdw = simulate_scan(atlas, seed=1, contrasts=("UNIT1", "PDw")).images.values()
    air = np.isin(voxels(simulated.labels), [0, 165])
    noisy = np.where(air, np.random.default_rng(0).uniform(0, 1200, air.shape), voxels(unit1))
    stripped = voxels(pdw) * ~np.isin(voxels(simulated.labels), [0, 165, 258, 259])
    result = segment({"PDw": with_data(pdw, stripped), "UNIT1": with_data(unit1, noisy / 1200 - 0.5)})
    assert least_dice(simulated, result) > 0.8
    assert (result.reference, result.quality.skull_stripped) == ("UNIT1", {"UNIT1": False, "PDw": True})
    assert not result.quality.intracranial_volume_reliable
    assert not list(misnamed(result.quality.measures, ["UNIT1", "PDw"]))


@pytest.mark.slow
def test_given_lesions_come_back_unchanged(simulated, hasty):
    given = voxels(simulated.labels) == 99
    result = segment(simulated.images, lesion_mask=with_data(simulated.labels, given))
    np.testing.assert_array_equal(voxels(result.labels) == 99, given)
    assert "lesion" not in result.fit["class_names"]
    assert least_dice(simulated, result) > 0.8


@pytest.mark.parametrize(
    ("kind", "said"), [("noise", "image poorly"), ("swapped axes", "image poorly"), ("unrelated FLAIR", "not line up")]
)
@pytest.mark.slow
def test_nonsense_does_not_pass(simulated, hasty, kind, said):
    images = dict(simulated.images)
    random = np.random.default_rng(0)
    if kind == "unrelated FLAIR":
        images["FLAIR"] = with_data(images["FLAIR"], voxels(images["FLAIR"])[:, ::-1])
    else:
        for name, image in images.items():
            data = random.uniform(1, 900, image.shape) if kind == "noise" else voxels(image).swapaxes(1, 2)
            images[name] = with_data(image, data)
    assert said in " ".join(segment(images, QUICK).quality.reasons)


def test_wrong_arguments_are_explained(simulated):
    with pytest.raises(InputError, match=r"\['T1'\].*T1w"):
        segment({"T1": simulated.images["T1w"]})
    with pytest.raises(InputError, match="not a lesion mask"):
        segment(simulated.images, lesion_mask=simulated.labels)
