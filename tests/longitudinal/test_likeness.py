from types import SimpleNamespace

import numpy as np
import pytest
from scipy import ndimage

from bids_msseg.images.grid import Grid
from bids_msseg.lesions.lesion_input import tissue_levels
from bids_msseg.longitudinal.intensity_matching import matched
from bids_msseg.longitudinal.likeness import difference_between
from bids_msseg.longitudinal.pairing import Pairing, Side
from bids_msseg.longitudinal.realignment import residual_shift
from bids_msseg.longitudinal.sharpness import equally_sharp, excess_blur
from tests.lesions.boxes import white_matter

TEXTURE = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(48, 48, 48)), 1.5)
IMAGE = (1 + 0.15 * TEXTURE / TEXTURE.std()).astype("f4")


def noisy(image, sd, seed):
    return image + np.random.default_rng(seed).normal(0, sd, image.shape).astype("f4")


def test_only_a_lesion_is_left_once_contrast_and_bias_field_are_matched():
    own = np.random.default_rng(0).uniform(0.6, 1.3, (50, 50, 50)).astype("f4")
    other = 3 * own**1.4 * np.linspace(0.9, 1.1, 50, dtype="f4")
    own[20:24, 20:24, 20:24] += 0.5
    difference = own - matched(own, other, np.ones(3))
    assert difference[20:24, 20:24, 20:24].mean() == pytest.approx(0.5, abs=0.05)
    assert np.abs(difference[30:]).mean() < 0.01


def test_blur_is_measured_along_each_axis_and_undone():
    own, other = ndimage.gaussian_filter(IMAGE, (0, 0, 1)), 1.1 * ndimage.gaussian_filter(IMAGE, (1.5, 0, 0)) ** 1.2
    excess = excess_blur(noisy(own, 0.01, 1), noisy(other, 0.01, 2), np.ones(3))
    assert excess == pytest.approx([2.25, 0, -1], abs=0.25)
    first, second = equally_sharp(own, other, excess)
    assert (
        np.abs(first - matched(first, second, np.ones(3))).mean()
        < 0.15 * np.abs(own - matched(own, other, np.ones(3))).mean()
    )


def test_neither_noise_nor_a_shift_passes_for_blur():
    other = noisy(ndimage.shift(IMAGE, (0.4, -0.3, 0.2), mode="nearest"), 0.04, 1)
    assert excess_blur(IMAGE, other, np.ones(3)) == pytest.approx([0, 0, 0], abs=0.12)


def test_a_shift_is_found_but_a_lesion_is_not_pushed_away():
    other = ndimage.shift(IMAGE, (1, -0.6, 0), mode="nearest")
    own = IMAGE.copy()
    own[22:27, 22:27, 22:27] += 0.6
    found = residual_shift(own, other, np.ones(3))[:, 12:-12, 12:-12, 12:-12].reshape(3, -1)
    assert np.abs(found.T - [1, -0.6, 0]).max() < 0.25


def side(scan, reference_slices=12, given=None):
    grid = Grid(scan.sampled.shape, np.eye(4))
    prepared = SimpleNamespace(given_lesions=given, native_grid=grid._replace(shape=(reference_slices, 32, 32)))
    return Side(SimpleNamespace(scan=prepared), scan, tissue_levels(scan), grid, grid, ["T1w", "FLAIR", "T2w"])


def covered(own, other):
    inside = np.ones(own.grid.shape, bool)
    return Pairing(own, other, inside, np.array(np.nonzero(inside), float)).covered("FLAIR")


def test_a_place_is_covered_only_if_both_sessions_results_can_show_it():
    scan, cut = white_matter(), white_matter()
    cut.images[:2, ..., 1] = 0
    assert covered(side(scan), side(cut, reference_slices=9)).all(axis=(1, 2)).nonzero()[0].tolist() == [*range(2, 9)]


def test_a_given_lesion_is_covered_although_the_fit_left_it_out():
    scan = white_matter()
    scan.sampled[4:7, 10:15, 10:15], scan.images[4:7, 10:15, 10:15] = 1, 0
    assert covered(side(scan, given=True), side(white_matter())).all()


def test_a_power_changes_the_contrast_but_not_the_noise_and_interpolation_is_no_blur():
    scan, interpolation = white_matter(), np.full(3, 1 / 6)
    blur = np.array([0, 1, 0])
    found = difference_between(
        side(scan._replace(images=scan.images**2)), side(scan), "FLAIR", interpolation + blur, interpolation - blur
    )
    assert found == pytest.approx((2.355, 2.355, 1, 2), abs=0.01)
