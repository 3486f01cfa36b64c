import jax
import numpy as np
import pytest
from scipy import stats

from bids_msseg.lesions import sampler
from bids_msseg.lesions.sampler import Candidates, NIWPrior, Noise, draw_lesion_gaussian, lesion_probability, run_chain

WHITE_MEAN, WHITE_COVARIANCE = np.array([0.2, -0.1], "f4"), np.array([[0.002, 0.001], [0.001, 0.003]], "f4")
VALUES = np.random.default_rng(0).multivariate_normal([-0.2, 0.6], [[0.02, -0.01], [-0.01, 0.03]], 64).T.astype("f4")
CANDIDATES = Candidates(VALUES, np.full(64, 3, "i4"), np.full(64, 0.1, "f4"), np.full(64, -2.0, "f4"))
LESIONS = np.arange(64) < 20
draw_many = jax.jit(jax.vmap(draw_lesion_gaussian, in_axes=(0, None, None, None)))


def many_draws(count):
    random = np.random.default_rng(0)
    normal, uniform = (draw((count, 6, 2), np.float32) for draw in (random.standard_normal, random.random))
    return Noise(random.standard_normal((count, 3, 2), np.float32), normal, None, uniform, None)


def test_the_draws_for_the_covariance_are_chi_squared():
    freedom = np.array([3, 500], "f4")
    draws = jax.vmap(lambda noise: sampler._chi_squared(freedom, noise))(many_draws(20_000))
    for own, degrees in zip(draws.T, freedom, strict=True):
        assert stats.kstest(own, stats.chi2(degrees).cdf).pvalue > 0.01


@pytest.mark.parametrize("diagonal", [False, True])
def test_drawn_intensities_have_the_conditionals_moments(diagonal):
    nu, count, mean = 12.0, 20, VALUES[:, :20].mean(axis=1)
    offset = mean - WHITE_MEAN
    scale = count * nu / (count + nu) * np.outer(offset, offset) + count * np.cov(VALUES[:, :20], bias=True)
    scale += nu * 50 * WHITE_COVARIANCE
    # An inverse-Wishart's mean is its scale over (freedom - dimensions - 1).
    expected = scale * np.eye(2) / (count + nu - 3 - 2) if diagonal else scale / (count + nu - 4 - 3)

    tie = NIWPrior(WHITE_MEAN, WHITE_COVARIANCE, nu, diagonal)
    means, covariances = jax.device_get(draw_many(many_draws(40_000), tie, CANDIDATES, LESIONS))

    np.testing.assert_allclose(covariances[:, 0].mean(axis=0), expected, rtol=0.01, atol=1e-3)
    np.testing.assert_allclose(means[:, 0].mean(axis=0), (count * mean + nu * WHITE_MEAN) / (count + nu), atol=2e-3)
    np.testing.assert_allclose(np.cov(means[:, 0].T), expected / (count + nu), rtol=0.03, atol=1e-4)


def test_the_lesion_probability_follows_bayes_rule():
    probability = lesion_probability(np.log([3.0, 3.0]), np.log([0.5, 0.5]), np.array([0.2, 0.0]))
    np.testing.assert_allclose(probability, [0.6 / (0.6 + 0.4), 0], atol=1e-6)


def test_a_chain_runs_exactly_the_sweeps_asked_for_and_follows_its_seed():
    def chain(burn_in, samples, seed=0):
        tie = NIWPrior(WHITE_MEAN, WHITE_COVARIANCE, 12.0, True)
        return np.asarray(run_chain((0, seed), tie, CANDIDATES, None, LESIONS, burn_in, samples))

    np.testing.assert_allclose(5 * chain(0, 5), 2 * chain(0, 2) + 3 * chain(2, 3), atol=1e-5)
    np.testing.assert_array_equal(chain(2, 3), chain(2, 3))
    assert not np.array_equal(chain(2, 3), chain(2, 3, seed=1))
