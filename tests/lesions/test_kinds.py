"""Lesions planted in a block of white matter, between a ventricle and the cortex."""

from unittest import mock

import numpy as np
import pytest
from nibabel.affines import from_matvec
from scipy import ndimage

from bids_msseg.images.volume import as_nifti
from bids_msseg.lesions.kinds import T1Images, lesion_kinds
from bids_msseg.segmentation.post_contrast import align_post_contrast

SHAPE, ONE_MM = (64, 48, 48), np.ones(3)
X, Y, Z = np.indices(SHAPE) - np.array([0, 24, 24])[:, None, None, None]
VENTRICLE, CORTEX, SKULL = X < 12, (X >= 54) & (X < 58), X >= 58
LABELS = np.select([VENTRICLE, CORTEX, SKULL], [4, 3, 165], 2)
TISSUES = np.select([VENTRICLE, CORTEX, SKULL], [0.2, 0.7, 0.1], 1.0)


def ball(radius, x=32):
    return np.sqrt((X - x) ** 2 + Y**2 + Z**2) <= radius


def acquired(signal, seed):
    return np.float32(ndimage.gaussian_filter(signal, 0.5) + np.random.default_rng(seed).normal(0, 0.02, SHAPE)).clip(
        0.01
    )


def kind(lesion, darkness=0.8, added=0.0, sequence=lambda signal: signal, slices=1):
    """`added` is the signal that the agent adds. The later image has its own gain, bias field and `sequence`."""
    signal, labels = np.where(lesion, darkness, TISSUES), np.where(lesion, 99, LABELS)
    post = 3 * np.exp(Y / 200) * acquired(sequence(signal) + added, 2)
    post = np.float32(post.reshape(*SHAPE[:2], -1, slices).mean(axis=-1))
    native, sliced = acquired(signal, 1), from_matvec(np.diag([1.0, 1, slices]), [0, 0, (slices - 1) / 2])
    with mock.patch("bids_msseg.segmentation.post_contrast.coregister", return_value=np.eye(4)):
        found = align_post_contrast(
            as_nifti(post, sliced), *(as_nifti(each, np.eye(4)) for each in (native, np.int16(labels)))
        )
    return lesion_kinds([np.argwhere(lesion)], labels, ONE_MM, T1Images(native, found.enhancement.get_fdata()))[0]


@pytest.mark.parametrize("radius", [2, 4, 8])
def test_a_lesion_that_gains_30_percent_enhances_and_one_that_gains_nothing_does_not(radius):
    plain, enhanced = kind(ball(radius)), kind(ball(radius), added=0.3 * 0.8 * ball(radius))
    assert (plain["enhancing"], enhanced["enhancing"]) == (False, True)
    assert (plain["enhancement"], enhanced["enhancement"]) == pytest.approx((0, 0.22), abs=0.05)


@pytest.mark.parametrize("part", [ball(9) & ~ball(6.5), ball(2.5, 36)], ids=["ring", "nodule"])
def test_a_part_of_a_large_lesion_is_enough(part):
    assert kind(ball(9), added=0.35 * part)["enhancing"]


@pytest.mark.parametrize(
    ("lesion", "bright"),
    [
        (ball(2), Y**2 + Z**2 <= 1),
        (ball(6), (Y**2 + (X - 32 - Z / 2) ** 2 <= 1.5)),
        (ball(3, 14), ball(4, 9)),
        (ball(3, 55), X >= 58),
    ],
    ids=["central vein", "oblique vein", "choroid plexus", "dura"],
)
def test_vessels_choroid_plexus_and_dura_do_not_count(lesion, bright):
    assert not kind(lesion, added=1.0 * bright)["enhancing"]


def test_a_central_vein_does_not_hide_a_lesions_own_enhancement():
    assert kind(ball(4), added=(Y**2 + Z**2 <= 1) + 0.3 * ball(4))["enhancing"]


@pytest.mark.parametrize("later", [{"sequence": lambda signal: signal**0.3}, {"slices": 6}], ids=["spin echo", "thick"])
def test_a_dark_lesion_does_not_enhance_because_the_later_image_shows_it_less(later):
    assert kind(ball(3), 0.5, **later)["enhancing"] is False
    assert kind(ball(4), 0.5, 0.3 * ball(4), **later)["enhancing"]


def test_enhancement_that_reaches_into_the_next_thick_slice_is_no_vessel():
    lesion = ball(2.3) & (Z == 0)
    images = T1Images(np.float32(TISSUES), np.float32(1 + 0.4 * (((X - 32) ** 2 + Y**2 <= 4) & (Z >= 0) & (Z <= 1))))
    assert lesion_kinds([np.argwhere(lesion)], LABELS, np.array([1, 1, 6.0]), images)[0]["enhancing"]


@pytest.mark.parametrize(("darkness", "is_hole"), [(0.95, False), (0.76, False), (0.64, True), (0.3, True)])
@pytest.mark.parametrize("x", [15, 32])
def test_a_black_hole_is_as_dark_as_the_cortex(darkness, is_hole, x):
    lesion = ball(4, x) & ~VENTRICLE
    found = kind(lesion, darkness)
    assert (found["t1_ratio"], found["black_hole"]) == (pytest.approx(darkness, abs=0.05), is_hole)
    assert found["black_hole_mm3"] == pytest.approx(lesion.sum() * is_hole, rel=0.3)


def test_only_the_dark_part_is_a_black_hole_and_no_enhancing_lesion_is_one():
    darkness = np.where(ball(5), 0.5, 0.9)
    assert kind(ball(9), darkness)["black_hole_mm3"] == pytest.approx(ball(5).sum(), rel=0.15)
    assert kind(ball(9), darkness, 0.3 * ball(9))["black_hole"] is False


@pytest.mark.parametrize("spacing", [(0.45, 0.45, 6.0), (0.5, 0.5, 0.5), (3.0, 3.0, 3.0)])
def test_any_voxels_will_do_and_what_no_image_shows_is_unknown(spacing):
    lesions = [np.argwhere(ball(6)), np.array([[0, 0, 0]]), np.array([[40, 46, 47]])]
    native = np.float32(np.where(ball(6), 0.5, TISSUES))
    enhancement = np.float32((1 + 0.3 * ball(6)) * (Z < 20))
    rows = lesion_kinds(lesions, np.where(ball(6), 99, LABELS), np.array(spacing), T1Images(native, enhancement))
    assert [row["enhancing"] for row in rows] == [True, False, None]
    assert rows[0]["t1_ratio"] == 0.5
    assert set(lesion_kinds(lesions, LABELS, ONE_MM, None)[0].values()) == {None}
