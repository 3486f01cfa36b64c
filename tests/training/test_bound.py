import jax
import numpy as np
import pytest
from scipy import stats

from bids_msseg.atlas.vae_layers import DECODED, DECODED_OFFSET, DECODER, ENCODER, GRID
from bids_msseg.lesions.vae import convolve, decode_through, encode_through
from bids_msseg.runtime import jax_device
from bids_msseg.training import bound
from bids_msseg.training.ascent import ascend, begin, clip, random_weights, with_moments_of
from bids_msseg.training.bound import Batch, Crops

ORIGIN = np.array([17, 24, 21], np.int32)
WINDOW = tuple(slice(4 * first, 4 * first + 41) for first in ORIGIN)


@pytest.fixture(scope="module")
def mask():
    jax_device("cpu")
    lesions = np.zeros(GRID, bool)
    lesions[83:92, 111:118, 97:104] = lesions[94:97, 120:124, 108:112] = True
    lesions[120:130, 100:125, 90:99] = True
    return lesions


@pytest.fixture(scope="module")
def crop(mask):
    return Batch(mask[None], Crops(mask[WINDOW][None], ORIGIN[None]))


def test_a_crop_gives_what_the_whole_network_gives_there(atlas, mask, crop):
    @jax.jit
    def on_the_grid(weights, mask):
        mean, spread = encode_through(weights, ENCODER, mask[None, ..., None].astype("f4"))
        return mean, spread, decode_through(weights, DECODER, mean)[0, ..., 0]

    @jax.jit
    def on_the_crop(weights, crop):
        mean, spread, _ = bound.encode(weights, crop, False)
        return mean, spread, bound.decode(weights, mean, crop, False)[0][0]

    mean, spread, logits = on_the_grid(atlas.vae, mask)
    scored = tuple(slice(4 * first + 9, 4 * first + 32) for first in ORIGIN)
    for found, expected in zip(on_the_crop(atlas.vae, crop), (mean, spread, np.asarray(logits)[scored]), strict=True):
        np.testing.assert_allclose(found, expected, atol=5e-3)
    target = mask[tuple(slice(first, first + size) for first, size in zip(DECODED_OFFSET, DECODED, strict=True))]
    np.testing.assert_array_equal(bound.scored_part(Batch(mask[None]))[0], target)
    np.testing.assert_array_equal(bound.scored_part(crop)[0], target[scored])


@pytest.mark.slow
def test_steps_on_a_crop_raise_the_bound_and_move_every_kernel_but_no_moment(mask, crop):
    key = jax.random.key(0)
    weights = with_moments_of(random_weights(np.random.default_rng(0), 0.01), Batch(mask[None]), key)
    state, bounds = begin(weights), []
    for _ in range(4):
        state, reached = ascend(state, crop, key, 1e-4, keep_moments=True)
        bounds.append(reached)

    assert (np.diff(bounds) > 0).all()
    for name, first in weights.items():
        assert np.array_equal(state.weights[name], first) == ("moving" in name), name
    rectified = np.maximum(
        convolve(mask[None, *map(slice, DECODED), None].astype("f4"), weights["aconv_1/kernel"], 2), 0
    )
    for moment, measure in (("mean", np.mean), ("variance", np.var)):
        expected = measure(rectified, axis=(0, 1, 2, 3), dtype=float)
        np.testing.assert_allclose(weights[f"abatch_n_e_1/moving_{moment}"], expected, rtol=0.01)


@pytest.mark.slow
def test_a_step_on_whole_masks_moves_the_moments_towards_theirs(mask):
    weights, batch, key = random_weights(np.random.default_rng(0), 0.01), Batch(mask[None]), jax.random.key(0)
    state, _ = ascend(begin(weights), batch, key, 1e-4, keep_moments=False)
    for name, measured in with_moments_of(weights, batch, key).items():
        assert np.isfinite(state.weights[name]).all()
        if "moving" in name:
            np.testing.assert_allclose(state.weights[name], 0.9 * weights[name] + 0.1 * measured, rtol=0.01, atol=1e-3)


@pytest.mark.parametrize(("steps", "size", "kept", "usual"), [(0, 50, 50, 2500), (20, 3, 3, 4.5), (20, 50, 4, 5.2)])
def test_only_an_unusually_large_gradient_is_shortened(steps, size, kept, usual):
    gradient, square = clip({"a": np.array([0.6 * size]), "b": np.array([-0.8 * size])}, 4.0, steps)
    np.testing.assert_allclose([*gradient["a"], *gradient["b"], square], [0.6 * kept, -0.8 * kept, usual], rtol=1e-5)


def test_the_divergence_is_that_of_two_gaussians():
    mean, spread = np.array([[1.5, -0.2]]), np.array([[0.3, 2.0]])
    posterior = stats.norm(mean, spread)
    grid = np.linspace(-20, 20, 4001)[:, None]
    expected = 0.01 * np.sum(posterior.pdf(grid) * (posterior.logpdf(grid) - stats.norm.logpdf(grid)))
    assert bound.divergence(mean, spread)[0] == pytest.approx(expected, rel=1e-5)


def test_the_constant_rate_is_a_bernoulli_likelihood():
    counts = np.array([500, np.prod(DECODED) - 500])
    assert bound.constant_rate_bound(500, 1e-3) == pytest.approx(counts @ stats.bernoulli.logpmf([1, 0], 1e-3))
