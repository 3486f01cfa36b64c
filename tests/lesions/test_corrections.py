"""Growing a lesion from a point, finding the one that a position means, and carrying a correction to another grid."""

import numpy as np
import pytest

from bids_msseg.lesions.growing import grow_lesion
from bids_msseg.lesions.matching import nearest_lesion
from bids_msseg.lesions.regridding import carry_correction

SHAPE, CENTRE = (41, 41, 41), np.array([20, 20, 20])
EVERYWHERE = np.ones(SHAPE, bool)


def ball(centre, radius, spacing=(1, 1, 1)):
    return np.linalg.norm((np.moveaxis(np.indices(SHAPE), 0, -1) - centre) * spacing, axis=-1) <= radius


def grown(image, point, spacing=(1, 1, 1)):
    mask, noise = np.zeros(SHAPE, bool), np.random.default_rng(0).normal(0, 3, SHAPE)
    mask[*grow_lesion(image + noise, EVERYWHERE, EVERYWHERE, np.array(point), np.array(spacing, float)).T] = True
    return mask


@pytest.mark.parametrize("spacing", [(1, 1, 1), (0.7, 0.7, 4)])
@pytest.mark.parametrize("contrast", [30, 100])
@pytest.mark.parametrize("radius", [2.5, 6])
def test_a_lesion_is_outlined_at_half_its_height_from_any_point_in_it(spacing, contrast, radius):
    truth = ball(CENTRE, radius, spacing)
    for point in (CENTRE, np.add(CENTRE, [2, 0, 0])):
        mask = grown(100 + contrast * truth, point, spacing)
        assert 2 * (mask & truth).sum() / (mask.sum() + truth.sum()) > 0.85


def test_a_lesion_does_not_run_off_along_the_cortex_that_it_touches():
    image, truth = np.full(SHAPE, 100.0), ball(CENTRE, 4)
    image[24:27], image[truth] = 165, 200
    mask = grown(image, CENTRE)
    assert mask[truth].mean() > 0.6 and truth[mask].mean() > 0.8


def test_a_click_on_nothing_marks_little_and_always_the_point():
    mask = grown(100 - 50 * ball(CENTRE, 5), CENTRE)
    assert mask[*CENTRE] and mask.sum() < 30


def test_a_position_means_the_lesion_that_is_near_or_has_it_as_its_centre():
    ring, dot = np.argwhere(ball(CENTRE, 8) & ~ball(CENTRE, 6)), np.array([[35, 20, 20]])
    places = {(20, 20, 20): 0, (27, 20, 20): 0, (33.5, 20, 20): 1, (31.5, 20, 20): None, (35, 20, 21): 1}
    assert {at: nearest_lesion(np.array(at), [ring, dot], np.ones(3)) for at in places} == places
    assert nearest_lesion(np.array([35, 20, 21]), [dot], np.array([1, 1, 5])) is None


def test_a_correction_moves_only_the_lesions_that_it_touches_and_loses_none_between_slices():
    kept, rejected, added = ball((10, 10, 10), 4), ball((30, 30, 30), 4), ball((10, 30, 22), 0)
    thick = ball((10, 10, 10), 5)[..., ::4], ball((30, 30, 30), 5)[..., ::4]
    carried = carry_correction(kept | added, kept | rejected, thick[0] | thick[1], np.diag([1, 1, 0.25, 1]))
    assert carried[thick[0]].all()
    assert np.argwhere(carried & ~thick[0])[:, :2].tolist() == [[10, 30]]
