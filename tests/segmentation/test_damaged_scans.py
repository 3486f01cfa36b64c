"""What the verdict says of simulated heads that are cut, folded, moved, mirrored or hold a tumour."""

import nibabel as nb
import numpy as np
import pytest

from bids_msseg import InputError, Settings, segment
from bids_msseg.atlas.labels import label_table, labels_of
from bids_msseg.images.grid import Grid
from bids_msseg.model import fit
from bids_msseg.segmentation import voxels
from bids_msseg.simulation import damage
from bids_msseg.simulation.disease import ball
from bids_msseg.simulation.heads import simulate_scan

QUICK = Settings(lesions=False)


@pytest.fixture(scope="module")
def head(atlas):
    """The T1w's voxels, their grid, the brain, and the labels."""
    scan = simulate_scan(atlas, seed=3, lesion_ml=0, voxel_mm=2.0, contrasts=["T1w"])
    # Ghosts need air around the head.
    data, labels = (np.pad(image.dataobj, 10) for image in (scan.images["T1w"], scan.labels))
    brain = np.isin(labels, [label.number for label in label_table().values() if label.parenchyma])
    return data, Grid(data.shape, scan.labels.affine), brain, labels


def verdict(data, grid):
    quality = segment({"T1w": nb.Nifti1Image(data.astype("f4"), grid.affine)}, QUICK).quality
    return quality, " ".join(quality.reasons)


def test_a_sound_head_has_no_warning_and_no_mark(head, hasty):
    quality, _ = verdict(*head[:2])
    assert (quality.status, quality.unreliable_structures) == ("pass", {})


def test_a_cut_cerebellum_is_marked_and_the_thalamus_is_not(head, hasty):
    quality, said = verdict(*damage.cut_below(*head[:3], share=0.03))
    assert all(words in said for words in ("in no image", "lower", "cerebellum"))
    assert {"Left-Cerebellum-Cortex", "Brain-Stem", "Whole-Brain"} <= set(quality.unreliable_structures)
    assert not {"Left-Thalamus", "Left-Cerebral-Cortex"} & set(quality.unreliable_structures)
    assert quality.measures["Coverage"] == pytest.approx(0.97, abs=0.015)
    assert not quality.intracranial_volume_reliable


def test_defacing_that_takes_brain_is_marked(head, hasty):
    quality, said = verdict(damage.defaced(*head[:3], share=0.03), head[1])
    assert all(words in said for words in ("in no image", "front"))
    assert "Left-Cerebral-Cortex" in quality.unreliable_structures
    assert "Left-Cerebellum-Cortex" not in quality.unreliable_structures


def test_the_zeros_that_defacing_leaves_in_noisy_air_are_no_ghosts(head, hasty):
    data, grid, brain, labels = head
    noise = np.random.default_rng(0).rayleigh(0.1 * np.median(data[brain]), data.shape)
    noisy = np.where(labels == 0, noise, data)
    assert verdict(damage.defaced(noisy, grid, brain, share=0.03), grid)[0].measures["GhostingT1w"] < 0.01


def test_wrap_around_warns_and_says_where(head, hasty):
    _, said = verdict(*damage.wrapped(*head[:3], axis=1, spare_mm=0))
    assert "wrap-around" in said
    assert "in the back" in said or "in the front" in said


def test_motion_warns(head, hasty):
    data, grid, *_ = head
    assert "motion" in verdict(damage.with_motion(data, grid, np.random.default_rng(0), 6), grid)[1]


def test_bands_of_ghosts_warn_though_the_air_between_them_is_bare(head, hasty):
    data, grid, brain, labels = head
    beside = brain.any(axis=0)[None] & (labels == 0)
    bands = beside & (np.arange(data.shape[0]) % 3 == 0)[:, None, None]
    assert "motion" in verdict(data * (labels > 0) + 0.06 * np.median(data[brain]) * bands, grid)[1]


def test_ghosts_that_run_on_across_the_edges_are_not_taken_for_a_folded_head(head, hasty):
    data, grid, brain, labels = head
    ghosts = (brain.any(axis=0)[None] & (labels == 0)) * np.full(data.shape, 0.1)
    ghosts[[0, 1, -2, -1]] *= np.array([10, 9, 9, 10])[:, None, None]
    assert "motion" in verdict(data + np.median(data[brain]) * ghosts, grid)[1]


def test_a_scalp_that_fat_suppression_darkens_is_no_ghost(head, hasty):
    data, grid, brain, labels = head
    scalp = ~np.isin(labels, [label.number for label in label_table().values() if label.intracranial]) & (labels > 0)
    forward = np.abs(np.arange(data.shape[1]) - np.argwhere(brain)[:, 1].mean())[:, None] > 25
    dark = np.where(scalp & forward, 0.15 * np.median(data[brain]), data)
    darkened, plain = (verdict(each, grid)[0].measures["GhostingT1w"] for each in (dark, data))
    assert darkened < plain + 0.01


def test_a_tumour_that_looks_like_cortex_warns_and_marks_its_own_side(head, hasty):
    data, grid, brain, labels = head
    centre = np.argwhere(np.isin(labels, labels_of("Thalamus"))).mean(axis=0) + np.array([-15, 10, 14])
    mass, cortex = ball(grid, centre, 20) & brain, np.median(data[labels == 3])
    quality, said = verdict(damage.with_tumour(data, grid, np.random.default_rng(0), mass, cortex), grid)
    assert all(words in said for words in ("tumour", "left cerebral"))
    assert "Left-Cerebral-White-Matter" in quality.unreliable_structures
    assert "Right-Cerebral-White-Matter" not in quality.unreliable_structures


def test_a_faint_tumour_in_a_flair_alone_warns_and_a_bright_spot_of_the_coil_does_not(atlas, hasty):
    scan = simulate_scan(atlas, seed=3, lesion_ml=0, voxel_mm=2.0, contrasts=["FLAIR"])
    data, labels = scan.images["FLAIR"].get_fdata(dtype="f4"), np.asarray(scan.labels.dataobj)
    grid, white = Grid(data.shape, scan.labels.affine), np.median(data[labels == 2])
    centre = np.argwhere(np.isin(labels, labels_of("Thalamus"))).mean(axis=0) + np.array([-17, -12, 12])
    tumour = damage.with_tumour(data, grid, np.random.default_rng(0), ball(grid, centre, 21), 1.45 * white)
    squared_mm = 4 * ((np.moveaxis(np.indices(data.shape), 0, -1) - centre) ** 2).sum(axis=-1)
    spot = data * np.exp(0.5 * np.exp(-squared_mm / (2 * 30**2)))
    found = [segment({"FLAIR": nb.Nifti1Image(each.astype("f4"), grid.affine)}).quality for each in (tumour, spot)]
    assert ["tumour" in " ".join(quality.reasons) for quality in found] == [True, False]


def test_a_mirrored_flair_fails_and_the_flip_is_named(simulated, hasty):
    flair = simulated.images["FLAIR"]
    mirrored = nb.Nifti1Image(flair.get_fdata(dtype="f4")[::-1], flair.affine)
    quality = segment(simulated.images | {"FLAIR": mirrored}, QUICK).quality
    assert quality.status == "fail"
    assert "Left and right are flipped" in quality.reasons[0]


def test_a_head_in_a_vast_field_is_cropped_but_its_results_are_not(simulated, hasty):
    image = simulated.images["T1w"]
    data, before = image.get_fdata(dtype="f4"), np.array([60, 10, 70])
    vast = np.random.default_rng(0).rayleigh(25, (130, 130, 140)).astype("f4")
    box = tuple(slice(first, first + size) for first, size in zip(before, data.shape, strict=True))
    vast[box] = data
    affine = image.affine @ nb.affines.from_matvec(np.eye(3), -before)
    result, plain = (segment({"T1w": each}, QUICK) for each in (nb.Nifti1Image(vast, affine), image))
    assert result.labels.shape == result.corrected["T1w"].shape == vast.shape
    assert np.mean(result.labels.dataobj[box] == plain.labels.dataobj) > 0.95
    assert np.mean(result.corrected["T1w"].dataobj > 0) < 0.4


def test_a_mesh_that_runs_out_of_steps_warns(head, monkeypatch):
    brief = fit.Schedule(1, (0.1,), most_repeats=0)
    monkeypatch.setattr(voxels, "FitSettings", lambda: fit.FitSettings(brief, brief, least_cost_drop=0, gem_steps=3))
    assert "ran out of steps" in verdict(*head[:2])[1]


def test_a_cost_that_is_not_finite_ends_the_fit_with_that_reason(head, monkeypatch):
    monkeypatch.setattr(fit, "_priors_at", lambda *given, real=fit._priors_at: real(*given) * np.nan)
    with pytest.raises(InputError, match="the fit of the intensities met a cost that is not finite"):
        verdict(*head[:2])
