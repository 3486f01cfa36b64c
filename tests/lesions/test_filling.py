import numpy as np
import pytest
from scipy import ndimage

from bids_msseg.lesions.filling import fill_lesions


def roughness(image, where):
    return np.diff(image, axis=1)[where[:, 1:] & where[:, :-1]].std()


@pytest.mark.parametrize("grain", [0.0, 0.8])
def test_lesions_get_the_level_the_noise_and_the_grain_around_them(grain):
    shape = (40, 40, 40)
    lesions = np.linalg.norm(np.indices(shape) - 20, axis=0) < 8
    noise = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=shape), grain)
    healthy = np.linspace(90, 110, 40)[:, None, None] + 3 * noise / noise.std()
    image = np.asfortranarray(healthy - 40 * ndimage.gaussian_filter(lesions * 1.0, 0.4), "f4")

    filled = fill_lesions(image, lesions, ~lesions, np.ones(3), seed=0)

    np.testing.assert_array_equal(filled[~lesions], image[~lesions])
    for half in (np.s_[:18], np.s_[23:]):
        assert filled[half][lesions[half]].mean() == pytest.approx(healthy[half][lesions[half]].mean(), rel=0.02)
    assert roughness(filled, lesions) == pytest.approx(roughness(healthy, lesions), rel=0.2)


@pytest.mark.parametrize("extent", [0, 3, 6])
def test_filling_needs_neither_lesions_nor_white_matter(extent):
    image, lesions = np.full((6, 6, 6), 7, "f4"), np.indices((6, 6, 6))[0] < extent
    np.testing.assert_allclose(fill_lesions(image, lesions, image < 0, np.ones(3), seed=0), 7, rtol=1e-5)
