import numpy as np
import pytest

from bids_msseg import InputError
from bids_msseg.images.intensities import fill_enclosed, restore_zero, shift_ratio_image, usable
from bids_msseg.images.volume import Volume


def volume_of(data):
    return Volume(data.astype("f4"), np.diag([3.0, 3, 3, 1]), "scan.nii")


def noise():
    return np.random.default_rng(0).uniform(100, 900, (20, 20, 20))


@pytest.mark.parametrize("axis", range(3))
def test_a_saturated_slice_becomes_missing_with_a_warning(axis):
    data = noise()
    np.moveaxis(data, axis, 0)[7] = 65535
    clean, saturated = usable(volume_of(data))
    np.testing.assert_array_equal(saturated, data == 65535)
    np.testing.assert_array_equal(clean.data == 0, data == 65535)
    assert "scan.nii has a saturated slice" in clean.warnings[0]


def test_clipped_highlights_are_kept_and_negative_voxels_are_missing():
    data = np.minimum(noise(), 850) - 110
    clean, saturated = usable(volume_of(data))
    assert saturated is None
    np.testing.assert_array_equal(clean.data[data > 1], data[data > 1].astype("f4"))
    assert (clean.data[data < 0] == 0).all()


@pytest.mark.parametrize(("data", "cause"), [(-noise(), "positive voxels"), (noise() > 500, "like a mask")])
def test_what_is_no_magnitude_image_is_refused(data, cause):
    with pytest.raises(InputError, match=f"scan.nii.*{cause}"):
        usable(volume_of(data))


def test_a_signed_ratio_image_is_shifted_and_an_unsigned_one_is_not():
    unsigned = noise()
    np.testing.assert_array_equal(shift_ratio_image(volume_of(unsigned)).data, unsigned.astype("f4"))
    np.testing.assert_allclose(shift_ratio_image(volume_of(unsigned - 500)).data, unsigned - unsigned.min(), atol=1e-3)


def test_only_enclosed_holes_are_filled():
    mask = np.ones((7, 7, 7), bool)
    mask[3, 3, 3] = mask[0, 1, 1] = False
    assert np.argwhere(~fill_enclosed(mask)).tolist() == [[0, 1, 1]]


def head_in(fill, radius):
    """A noisy ball in constant air, with a dark hollow. Voxels are 3 mm."""
    distance = np.linalg.norm(np.indices((70, 70, 70)) - 35, axis=0)
    data = np.where(
        (distance < radius) & (distance > 3), np.random.default_rng(0).integers(300, 900, distance.shape), fill
    )
    return data, distance >= radius


@pytest.mark.parametrize("fill", [1, 44.98, 600, 5000])
def test_a_fill_around_a_stripped_brain_is_missing(fill):
    data, air = head_in(fill, radius=22)
    clean = usable(volume_of(data))[0]
    assert not clean.data[air].any()
    assert (clean.data[~air] == 0).mean() < 0.005
    assert clean.warnings == ()


def test_a_dark_fill_around_a_whole_head_becomes_noise_of_its_level():
    data, air = head_in(44.98, radius=32)
    clean = usable(volume_of(data * np.random.default_rng(1).uniform(1, 1 + 1e-6, data.shape)))[0].data
    assert clean[air].mean() == pytest.approx(44.98, rel=0.02)
    assert clean[air].std() > 10
    np.testing.assert_allclose(clean[data > 100], data[data > 100], rtol=1e-5)


def graded_brain():
    radius = np.linalg.norm(np.indices((40, 40, 40)) - 19.5, axis=0) / 18
    return np.where(radius < 1, 1 + 100 * (1 - radius**6), 0).astype("f4")


@pytest.mark.parametrize("way", ["in the brain", "over the image", "from -1 to 1"])
def test_a_normalised_image_gets_its_zero_back(way):
    true = graded_brain()
    data = {
        "in the brain": np.where(true > 0, (true - true[true > 0].mean()) / true[true > 0].std(), 0),
        "over the image": (true - true.mean()) / true.std(),
        "from -1 to 1": 2 * true / true.max() - 1,
    }[way]
    restored = restore_zero(Volume(data.astype("f4"), np.eye(4), "image"))
    assert restored.data / restored.data.max() == pytest.approx(true / true.max(), abs=0.05)
    assert "z-scoring" in restored.warnings[0]


def test_negative_noise_and_negative_padding_are_no_shift():
    true = graded_brain()
    for data in (true + np.random.default_rng(0).normal(0, 4, true.shape), np.where(true > 0, true, -1024)):
        volume = Volume(data.astype("f4"), np.eye(4), "image")
        assert restore_zero(volume) is volume
