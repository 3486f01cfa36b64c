import numpy as np
import pytest

from bids_msseg.lesions.features import Maps, image_features
from bids_msseg.lesions.refiner import require_core


def test_a_rim_stands_with_a_core_and_fades_without():
    voxels = np.array([[0, 1, 2, 10, 11], [0] * 5, [0] * 5])
    supported = require_core(np.array([0.35, 0.9, 0.35, 0.35, 0.4]), voxels)
    np.testing.assert_allclose(supported[:3], [0.35, 0.9, 0.35])
    assert supported[3:].max() < 0.2


def test_features_do_not_depend_on_the_intensity_scale_or_the_strength_of_contrast():
    nothing, everything = np.zeros((24, 24, 24), bool), np.ones((24, 24, 24), bool)
    spot = np.linalg.norm(np.indices(nothing.shape) - 12, axis=0) < 3
    pattern = 0.5 * spot + np.random.default_rng(0).normal(0, 0.08, spot.shape)
    pattern -= np.median(pattern[~spot])

    def describe(scale, contrast):
        flair = np.log(scale * (1 + contrast * pattern))
        return image_features(Maps(np.ones(3), flair, spot * 0.9, everything, nothing, nothing, everything))

    (chosen, features), (other_chosen, other) = describe(1, 1), describe(700, 1.5)
    assert chosen[spot].all()
    np.testing.assert_array_equal(chosen, other_chosen)
    for name, values in features.items():
        assert other[name] == pytest.approx(values, abs=1e-3)
