"""`segment` on simulated heads with gross anatomy or degenerate intensities."""

import nibabel as nb
import numpy as np
import pytest
from scipy import ndimage

from bids_msseg import segment
from bids_msseg.atlas.labels import LESION, labels_of
from bids_msseg.images.grid import Grid
from bids_msseg.settings import Settings
from bids_msseg.simulation import artefacts
from bids_msseg.simulation.disease import ball, ventricles_widened
from bids_msseg.simulation.heads import simulate_scan

VENTRICLES = labels_of("Lateral-Ventricle")


@pytest.fixture(scope="module")
def healthy(atlas):
    return simulate_scan(atlas, seed=2, lesion_ml=0)


def changed(head, change):
    return {
        name: nb.Nifti1Image(change(image.get_fdata(dtype="f4")), image.affine) for name, image in head.images.items()
    }


def anatomy(head):
    return np.asarray(head.labels.dataobj), Grid(head.labels.shape, head.labels.affine)


def ml(labels, wanted):
    return np.isin(labels, wanted).sum() * 27 / 1000


@pytest.fixture(scope="module")
def widened(healthy):
    """The true labels, and the segmentation."""
    labels, grid = anatomy(healthy)
    origins = ventricles_widened(labels, grid, 200)
    truth = ndimage.map_coordinates(labels, origins, order=0)
    return truth, segment(changed(healthy, lambda data: ndimage.map_coordinates(data, origins, order=1)))


@pytest.mark.slow
def test_very_wide_ventricles_are_reached(widened):
    true_ml, result = ml(widened[0], VENTRICLES), widened[1]
    found, measures = result.labels.dataobj, result.quality.measures
    # The part that the mesh did not reach is named by what it borders, and is reported.
    assert measures["ContradictedLateralVentricle"] > 0.05 > measures["ContradictedCerebralWhiteMatter"]
    assert true_ml > 150
    assert ml(found, VENTRICLES) == pytest.approx(true_ml, rel=0.1)


@pytest.mark.slow
def test_very_wide_ventricles_are_no_lesion(widened):
    truth, result = widened
    assert ml(result.labels.dataobj[np.isin(truth, VENTRICLES)], LESION) < 0.1


@pytest.mark.slow
@pytest.mark.xfail(raises=AssertionError, reason="a known fault: 0.7 to 2.1 ml, with the head and the processor")
def test_the_grey_matter_that_very_wide_ventricles_displace_is_no_lesion(widened):
    assert ml(widened[1].labels.dataobj, LESION) < 1


@pytest.mark.slow
def test_a_cavity_is_fluid_and_does_not_pass(healthy, hasty):
    labels, grid = anatomy(healthy)
    centre = np.argwhere(np.isin(labels, labels_of("Thalamus"))).mean(axis=0) + np.array([10, 6, 10])
    cavity = ball(grid, centre, 16)
    result = segment(
        changed(healthy, lambda data: np.where(cavity, np.median(data[np.isin(labels, VENTRICLES)]), data))
    )
    assert np.isin(result.labels.dataobj[cavity], labels_of("CSF")).mean() > 0.85
    assert ml(result.labels.dataobj[cavity], VENTRICLES) < 1
    assert "may be a cavity" in " ".join(result.quality.reasons)
    assert "Right-Cerebral-White-Matter" in result.quality.unreliable_structures


@pytest.mark.slow
def test_lesions_that_touch_narrow_ventricles_stay_lesion(healthy):
    """The back half of the ventricles has closed, and a bright lesion lies in its place."""
    labels, _ = anatomy(healthy)
    ventricles, flair = np.isin(labels, VENTRICLES), healthy.images["FLAIR"].get_fdata(dtype="f4")
    behind = np.arange(labels.shape[1])[:, None] < np.median(np.nonzero(ventricles)[1])
    lesion = ndimage.binary_dilation(ventricles) & behind
    flair = np.where(
        lesion, 1.7 * np.median(flair[labels == 2]) * np.random.default_rng(0).normal(1, 0.05, flair.shape), flair
    )
    result = segment({"FLAIR": nb.Nifti1Image(flair.astype("f4"), healthy.labels.affine)})
    found = np.asarray(result.labels.dataobj)
    assert ml(found[lesion], VENTRICLES) < 0.2
    assert np.mean(found[lesion] == LESION) > 0.6
    assert result.quality.measures["FluidFLAIR"] < 0.6


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_no_mix_of_degenerate_intensities_gives_a_number_that_is_not_finite(simulated, hasty, seed):
    random = np.random.default_rng(seed)

    def degrade(data):
        data = artefacts.with_fill(data, random.choice([0.01, 0.5, 1.3]))
        data = artefacts.quantised(artefacts.saturated(data, random.uniform(0, 0.3)), random.integers(3, 7))
        data[30, 30, 30] = 10 ** random.uniform(0, 12)
        return data

    result = segment(changed(simulated, degrade))
    assert np.isfinite([*result.volumes.values(), *result.quality.measures.values()]).all()
    assert all(np.isfinite(array).all() for array in result.fit.values() if array.dtype.kind == "f")


@pytest.mark.parametrize(
    ("held", "said"),
    [
        (("FLAIR", "T1w"), "T1w looks like a FLAIR"),
        (("T1w", "T2w"), "FLAIR looks like a T2w"),
        (("T1w", "T1w"), "same image"),
    ],
)
def test_misnamed_images_fail(atlas, hasty, held, said):
    images = simulate_scan(atlas, seed=1, contrasts=held).images
    quality = segment({"T1w": images[held[0]], "FLAIR": images[held[1]]}, Settings(lesion_model="paper")).quality
    assert quality.status == "fail"
    assert said in quality.reasons[0]
