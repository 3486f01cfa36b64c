"""The lesion network's input, its template, and what the shipped weights make of simple cases."""

import numpy as np
import pytest

from bids_msseg.atlas.store import LESION_NETWORK, ensemble_weights, network_extras
from bids_msseg.lesions import planes, tiles
from bids_msseg.lesions.calibration import calibrate
from bids_msseg.lesions.lesion_input import LESION_CHANNELS, compressed, lesion_channels, lesion_input_of
from bids_msseg.lesions.network import LesionNetwork, calibrated_as
from bids_msseg.lesions.normal_template import look_up, mean_template, pattern_strength, totals_of
from tests.lesions.boxes import BLANK_TEMPLATE, distance_from, places, white_matter

SHAPE = (20, 32, 32)
DISTANCE = distance_from([10, 18, 16], SHAPE)
LESION = np.clip(4 - DISTANCE, 0, 1)[..., None].astype("f4") * np.float32([-0.35, 0.6, 1.0])


@pytest.fixture(scope="module")
def shipped(atlas):
    return LesionNetwork.from_arrays(ensemble_weights(atlas, LESION_NETWORK), network_extras(atlas, LESION_NETWORK))


def probability(network, scan, mirrored):
    prediction = network.predict(network.tabulate(scan, mirrored, places(SHAPE), np.zeros(SHAPE)))
    return calibrate(prediction, network.calibrations[calibrated_as(scan)], np.ones(3))[0]


def test_a_power_and_a_scale_of_each_image_change_no_channel():
    scan, mirrored = white_matter(SHAPE), white_matter(SHAPE, seed=1).images
    scan.images[...] += LESION
    scan.images[:2, ..., 2] = 0
    template = np.random.default_rng(0).normal(size=BLANK_TEMPLATE.shape).astype("f4")

    def seen(change):
        changed = scan._replace(images=change(scan.images))
        return lesion_channels(lesion_input_of(changed, change(mirrored), places(SHAPE), template))

    plain = seen(lambda images: images)
    assert plain.shape == (*SHAPE, LESION_CHANNELS)
    assert plain[10, 18, 16, 1] > 1.5
    np.testing.assert_allclose(seen(lambda images: 3 * images ** np.float32([0.6, 2, 1.7])), plain, atol=1e-3)


def test_the_template_is_the_mean_of_healthy_voxels_of_both_hemispheres():
    where = places(SHAPE).reshape(-1, 3)
    sick = DISTANCE.ravel() < 4
    right = totals_of(np.where(sick, 9.0, 1.0)[None], ~sick[None], where)
    left = totals_of(np.full((1, len(where)), 2.0), np.ones((1, len(where)), bool), where * [-1, 1, 1])
    template = mean_template([right, left] * 20)
    centre, beside, unseen = look_up(template, np.array([[26, -2, 35], [-16, -10, 35], [60, 40, 0]]))[0]
    assert (centre, beside, unseen) == pytest.approx((2, 1.5, 0), abs=0.05)


@pytest.mark.parametrize("strength", [0.3, 2.5])
def test_lesions_do_not_count_as_a_strong_pattern(strength):
    random = np.random.default_rng(0)
    pattern = random.normal(0, 0.3, 20_000)
    scores = strength * pattern + random.normal(0, 0.5, len(pattern))
    scores[(pattern > 0.3) & (random.random(len(pattern)) < 0.3)] += 4
    assert pattern_strength(scores, pattern) == pytest.approx(strength, abs=0.15)


@pytest.mark.parametrize("thickness_mm", [1.0, 5.0])
def test_each_model_takes_a_plane_and_its_answer_is_turned_back(thickness_mm, monkeypatch):
    scan, seen = white_matter((6, 8, 10))._replace(thickness_mm=thickness_mm), []
    lesion_input = lesion_input_of(scan, scan.images, places((6, 8, 10)), BLANK_TEMPLATE)

    def echo(weights, table, part):
        seen.append(part.rows.tobytes())
        return float(weights) * np.asarray(table)[part.rows, 0]

    monkeypatch.setattr(tiles, "_log_odds", echo)
    expected = 3 * compressed(lesion_input.scores[0])
    found = planes.mean_log_odds([1, 2, 6], planes.tabulate_channels(lesion_input), thickness_mm)
    np.testing.assert_allclose(found, expected, rtol=1e-5)
    assert len(set(seen)) == 3


def test_a_list_of_voxels_gives_the_prediction_of_their_box(shipped):
    scan, inside = white_matter(SHAPE), DISTANCE < 12
    order = np.random.default_rng(0).permutation(np.flatnonzero(inside))
    rows = np.zeros(SHAPE, int)
    rows.flat[order] = 1 + np.arange(len(order))

    def predict(layout, rows=None):
        own = scan._replace(
            images=layout(scan.images + LESION),
            anatomy=layout(scan.anatomy),
            sampled=layout(scan.sampled[..., None])[..., 0],
        )
        mirrored = layout(white_matter(SHAPE, seed=1).images)
        return shipped.predict(shipped.tabulate(own, mirrored, layout(places(SHAPE)), np.zeros(SHAPE), rows))

    as_box = predict(lambda box: box * inside[..., None])
    as_list = predict(lambda box: np.pad(box.reshape(-1, box.shape[-1])[order], [(1, 0), (0, 0)])[None, None], rows)
    for found, expected in zip(as_list, as_box, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-3)


@pytest.mark.parametrize("kept", [(1, 1, 1), (1, 0, 0), (0, 1, 0), (0, 0, 1)])
def test_the_shipped_network_outlines_a_lesion_that_the_sampler_missed_or_found_only_the_core_of(shipped, kept):
    scan = white_matter(SHAPE)
    scan = scan._replace(
        images=(scan.images + LESION) * np.float32(kept), sampled=np.float32(DISTANCE < 2.1) * (not kept[1])
    )
    found = probability(shipped, scan, white_matter(SHAPE, seed=1).images)
    assert found[DISTANCE < 2.5].min() > 0.5
    assert found[DISTANCE > 6].max() < 0.5


@pytest.mark.parametrize("thickness_mm", [1.0, 5.0])
@pytest.mark.parametrize("sampled", [False, True])
def test_a_lesion_is_found_though_the_other_hemisphere_has_its_twin(shipped, thickness_mm, sampled):
    scan, mirrored = white_matter(SHAPE), white_matter(SHAPE, seed=1).images + LESION
    scan = scan._replace(
        images=scan.images + LESION, sampled=np.float32(DISTANCE < 3) * sampled, thickness_mm=thickness_mm
    )
    assert probability(shipped, scan, mirrored)[DISTANCE < 2.5].min() > 0.5


@pytest.mark.parametrize("kept", [(1, 1, 1), (1, 0, 0)])
def test_a_lesion_is_asymmetric_unless_its_twin_lies_near_its_mirror_image(shipped, kept):
    scan = white_matter(SHAPE)
    scan = scan._replace(images=(scan.images + LESION) * np.float32(kept))

    def asymmetry(twin_off_mm):
        mirrored = (white_matter(SHAPE, seed=1).images + np.roll(LESION, twin_off_mm, axis=2)) * np.float32(kept)
        return shipped.tabulate(scan, mirrored, places(SHAPE), np.zeros(SHAPE)).asymmetry[DISTANCE < 3].mean()

    assert asymmetry(2) < 0
    assert asymmetry(12) > 1


def test_the_shipped_template_has_bright_tracts_and_a_dark_pallidum(shipped):
    flair = look_up(shipped.template, np.array([[24, -22, 30], [-30, -75, 4], [24, 35, 10], [-20, -4, -1]]))[1]
    corticospinal, optic, frontal, pallidum = flair
    assert corticospinal > frontal + 0.3
    assert corticospinal > optic > 2 * abs(frontal)
    assert pallidum < -1


@pytest.mark.xfail(strict=True, raises=AssertionError, reason="the template's optic radiation is slightly too faint")
def test_the_shipped_templates_optic_radiation_stands_out_from_frontal_white_matter(shipped):
    optic, frontal = look_up(shipped.template, np.array([[-30, -75, 4], [24, 35, 10]]))[1]
    assert optic > frontal + 0.3
