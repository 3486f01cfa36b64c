import numpy as np
import pytest

from bids_msseg.longitudinal.differential_bias import bias_at, deviations

POINTS = np.random.default_rng(0).uniform(-40, 40, (3, 200_000))
TISSUE_MM3 = np.full(POINTS.shape[1], 80**3 / POINTS.shape[1])
ANATOMY = 0.15 * np.sign(np.sin(POINTS[0] / 2) * np.sin(POINTS[1] / 3))
DISTANCE = np.linalg.norm(POINTS, axis=0)
CENTRE_AND_FAR = np.array([[0.0, 30], [0, 30], [0, 0]])


def biases(*sessions):
    values = np.array(sessions) + np.random.default_rng(1).normal(0, 0.03, (len(sessions), len(ANATOMY)))
    return np.array(
        [bias_at(CENTRE_AND_FAR, POINTS, *own) for own in zip(*deviations(values, TISSUE_MM3), strict=True)]
    )


@pytest.mark.parametrize("count", [2, 3])
def test_a_patch_of_bias_in_one_session_is_evened_out(count):
    patch = 0.03 * np.exp(-(DISTANCE**2) / (2 * 15**2))
    shaded, *others = biases(ANATOMY + patch, *[ANATOMY] * (count - 1))
    for other in others:
        assert shaded[0] - other[0] == pytest.approx(0.03 - patch.mean(), abs=0.007)
        assert abs(shaded[1] - other[1]) < 0.006


def test_another_contrast_and_scale_are_no_bias():
    assert np.abs(biases(ANATOMY, 1.5 * ANATOMY + 2)).max() < 0.003


def test_a_new_lesion_is_no_bias():
    assert np.abs(biases(ANATOMY, ANATOMY - 0.4 * (DISTANCE < 10))).max() < 0.004


def test_nothing_is_changed_where_a_session_is_blind():
    found = biases(ANATOMY + 0.02 * (DISTANCE < 20), np.where(DISTANCE < 30, np.nan, ANATOMY))
    assert np.abs(found[:, 0]).max() < 1e-6
    assert (biases(ANATOMY, ANATOMY * np.nan) == 0).all()
