import jax
import numpy as np
import pytest
from scipy import stats

from bids_msseg.lesions.architecture import DECODED, DECODED_OFFSET, DECODER, ENCODER, GRID
from bids_msseg.lesions.network import decode_through, encode_through
from bids_msseg.runtime import jax_device
from bids_msseg.training import bound
from bids_msseg.training.bound import Batch

ORIGIN = np.array([17, 24, 21], np.int32)
WINDOW = tuple(slice(4 * first, 4 * first + 41) for first in ORIGIN)


@pytest.fixture(scope="module")
def mask():
    jax_device("cpu")
    lesions = np.zeros(GRID, bool)
    lesions[83:92, 111:118, 97:104] = lesions[94:97, 120:124, 108:112] = True
    return lesions


@pytest.fixture(scope="module")
def crop(mask):
    return Batch(mask[WINDOW][None], ORIGIN[None])


def test_a_crop_gives_what_the_whole_network_gives_there(atlas, mask, crop):
    @jax.jit
    def on_the_grid(weights, mask):
        mean, spread = encode_through(weights, ENCODER, mask[None, ..., None].astype("f4"))
        return mean, spread, decode_through(weights, DECODER, mean)[0, ..., 0]

    @jax.jit
    def on_the_crop(weights, crop):
        mean, spread, _ = bound.encode(weights, crop, None)
        return mean, spread, bound.decode(weights, mean, crop, None)[0][0]

    mean, spread, logits = on_the_grid(atlas.network, mask)
    scored = tuple(slice(4 * first + 9, 4 * first + 32) for first in ORIGIN)
    for found, expected in zip(
        on_the_crop(atlas.network, crop), (mean, spread, np.asarray(logits)[scored]), strict=True
    ):
        np.testing.assert_allclose(found, expected, atol=5e-3)
    target = mask[tuple(slice(first, first + size) for first, size in zip(DECODED_OFFSET, DECODED, strict=True))]
    np.testing.assert_array_equal(bound.scored_part(Batch(mask[None]))[0], target)
    np.testing.assert_array_equal(bound.scored_part(crop)[0], target[scored])


def test_the_divergence_is_that_of_two_gaussians():
    mean, spread = np.array([[1.5, -0.2]]), np.array([[0.3, 2.0]])
    posterior = stats.norm(mean, spread)
    grid = np.linspace(-20, 20, 4001)[:, None]
    expected = 0.01 * np.sum(posterior.pdf(grid) * (posterior.logpdf(grid) - stats.norm.logpdf(grid)))
    assert bound.divergence(mean, spread)[0] == pytest.approx(expected, rel=1e-5)


def test_the_constant_rate_is_a_bernoulli_likelihood():
    counts = np.array([500, np.prod(DECODED) - 500])
    assert bound.constant_rate_bound(500, 1e-3) == pytest.approx(counts @ stats.bernoulli.logpmf([1, 0], 1e-3))
