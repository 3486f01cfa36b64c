import numpy as np
import pytest
from nibabel.affines import apply_affine
from scipy import ndimage

from bids_msseg.atlas.labels import WHOLE_BRAIN
from bids_msseg.images.grid import Grid
from bids_msseg.longitudinal import deformable, volume_changes
from bids_msseg.longitudinal.distortion import Distortion
from bids_msseg.registration.transforms import shift, turn
from bids_msseg.simulation.artefacts import in_slices

CENTRE = np.full(3, 25.0)
POINTS = np.random.default_rng(0).uniform(0, 50, (3, 2**15))


def scan(seed, *, person=0, growth=0.0, degrees=0, gain=1.0):
    """A textured block whose middle has grown, on a turned grid, with its own bias and noise."""
    texture = ndimage.gaussian_filter(np.random.default_rng([1, person]).normal(size=(90,) * 3), 1.5)
    grid = Grid((72,) * 3, shift(CENTRE) @ turn((0, 0, degrees)) @ shift(np.full(3, -35.5)))
    offsets = grid.affine[:3, :3] @ (np.indices(grid.shape).reshape(3, -1) - 35.5)
    reach = np.clip((28 - np.linalg.norm(offsets, axis=0)) / 14, 0, 1)
    values = ndimage.map_coordinates(texture / texture.std(), 45 + offsets * (1 + reach * growth) ** (-1 / 3), order=3)
    noise = np.random.default_rng([2, seed]).normal(0, 0.2, len(values))
    bias = gain * np.exp((-1) ** seed * offsets[0] / 300)
    return (bias * (10 + values + noise)).reshape(grid.shape).astype("f4"), grid


def match(images):
    return deformable.register_sessions(images, POINTS, np.full(POINTS.shape[1], 50**3 / 2**15))


def ball(match, radius):
    cells = apply_affine(match.lattice.affine, np.moveaxis(np.indices(match.lattice.shape), 0, -1) + 0.5)
    inside = np.linalg.norm(cells - CENTRE, axis=-1) < radius
    return inside / inside.sum()


def middle_volumes(matches):
    return np.array([np.sum(volume_changes.volume_ratios(each) * ball(each, 10)) for each in matches])


def test_growth_is_recovered_through_bias_gain_and_noise_in_any_order():
    images = [scan(0), scan(1, growth=0.05, degrees=10, gain=1e4), scan(2, growth=0.15, degrees=-5)]
    matches = match(images)
    found = middle_volumes(matches)
    np.testing.assert_allclose(found / found[0], [1, 1.05, 1.15], atol=0.012)
    np.testing.assert_allclose(middle_volumes(match(images[::-1]))[::-1], found, rtol=1e-3)
    assert min(each.agreement for each in matches) > 0.8


def test_neither_a_mask_nor_a_new_lesion_passes_for_change():
    data, grid = scan(1)
    data[:, :, 48:] = 0
    data[33:39, 33:39, 33:39] += 8
    before, after = middle_volumes(match([scan(0), (data, grid)]))
    assert after / before == pytest.approx(1, abs=0.02)


def test_neither_thick_slices_nor_another_contrast_curve_pass_for_change():
    data, grid = scan(1)
    before, after = middle_volumes(match([scan(0), in_slices(data**2, grid, 3)]))
    assert after / before == pytest.approx(1, abs=0.01)


def test_only_the_stranger_disagrees():
    agreements = [each.agreement for each in match([scan(0), scan(1, person=1), scan(2)])]
    assert agreements[1] < 0.3
    assert min(agreements[::2]) > 0.8


def test_sessions_that_do_not_overlap_do_not_move():
    (lower, grid), (upper, _) = scan(0), scan(1)
    lower[:, :, 36:] = upper[:, :, :36] = 0
    for each in match([(lower, grid), (upper, grid)]):
        assert (np.abs(each.field).max(), each.agreement) == (0, 0)


def test_standard_errors_cover_the_noise_and_are_larger_for_small_regions():
    pair = [
        volume_changes.Tracked(each, volume_changes.volume_ratios(each), 0, np.zeros(1), Distortion.unknown(CENTRE))
        for each in match([scan(0), scan(1)])
    ]
    regions = {
        WHOLE_BRAIN: ball(pair[0].registration, 22),
        "large": ball(pair[0].registration, 12),
        "small": ball(pair[0].registration, 5),
    }
    errors = volume_changes.standard_errors(*pair, regions)
    assert 0 < errors["large"] < errors["small"] < 0.02
    for name, weights in regions.items():
        assert abs(np.subtract(*(volume_changes.relative_volume(each, weights) for each in pair))) < 3 * errors[name]


def test_an_even_loss_is_recovered_up_to_the_edge_of_what_is_measured():
    data, grid = scan(1)
    matches = match(
        [scan(0), (data, grid.moved(shift(CENTRE) @ np.diag([*[0.98 ** (1 / 3)] * 3, 1]) @ shift(-CENTRE)))]
    )
    rim = (ball(matches[0], 27) > 0) & (ball(matches[0], 22) == 0)
    before, after = (volume_changes.volume_ratios(each)[rim].mean() for each in matches)
    assert after / before == pytest.approx(0.98, abs=0.002)


def test_gaps_in_the_brain_do_not_narrow_the_standard_errors():
    random, lattice = np.random.default_rng(0), Grid((40,) * 3, 3 * np.eye(4))
    noise = ndimage.gaussian_filter(random.normal(0, 0.3, lattice.shape), 1, mode="wrap")
    region, registration = np.zeros(lattice.shape), deformable.Registration(None, lattice, 1)
    region[:4, :4, :4] = 1 / 64
    pair = [
        volume_changes.Tracked(registration, each, 0, np.zeros(1), Distortion.unknown(np.zeros(3)))
        for each in (0 * noise, noise)
    ]
    found = volume_changes.standard_errors(
        *pair, {WHOLE_BRAIN: (random.random(lattice.shape) < 0.5) / 32000, "box": region}
    )
    assert found["box"] == pytest.approx(ndimage.uniform_filter(noise, 4, mode="wrap").std(), rel=0.1)
