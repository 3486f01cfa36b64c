import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from bids_msseg.model import bias, gem, lesion_tie, likelihood, mixture
from bids_msseg.model.outcome import Outcome

# The classes are white matter, gray matter, ventricles, sulci, a mixture of two Gaussians, and lesion.
LAYOUT = likelihood.Layout(
    gaussian_class=(0, 1, 4, 4, 5), white=0, gray=1, ventricles=2, sulci=3, has_lesions=True, has_flair=True
)
COUNT = 6000
CSF = np.array([0.25, 2.2])


def draw_scan():
    """Correlated contrasts under a known bias field. Sulci are blends, and a fifth of the voxels lack a contrast."""
    random = np.random.default_rng(0)
    points = random.uniform(-1, 1, (3, COUNT)) * np.array([[90], [108], [90]]) + np.array([[0], [-18], [18]])
    priors = random.dirichlet([0.4, 0.4, 0.05, 0.1, 0.2, 0.03], COUNT)
    tissue = (random.uniform(size=COUNT) > priors.T.cumsum(axis=0)).sum(axis=0)
    levels = np.exp([[0.3, -0.1], [-0.1, 0.2], [0.3, -0.1], [-0.1, 0.2], [-1.0, -0.6], [0.2, 0.9]])[tissue]
    levels *= np.where((tissue == 4) & (random.uniform(size=COUNT) < 0.4), 2.0, 1)[:, None]
    levels *= np.exp(random.multivariate_normal([0, 0], [[0.004, 0.002], [0.002, 0.006]], COUNT))
    share = np.select([tissue == 2, tissue == 3], [1, random.uniform(0, 1.3, COUNT).clip(max=1)])[:, None]
    levels += share * (CSF * np.exp([0.3, -0.1]) * random.normal(1, 0.15, (COUNT, 2)) - levels)
    coefficients = np.zeros((2, *bias.SHAPE))
    coefficients[0, 1, 0, 0], coefficients[0, 0, 2, 1], coefficients[1, 0, 1, 0] = 0.1, -0.06, 0.08
    field = np.asarray(bias.evaluate(jnp.asarray(coefficients), jnp.asarray(points)))
    patterns = random.choice([1, 2, 3], COUNT, p=[0.1, 0.1, 0.8])
    values = (np.log(levels).T + field) * (patterns >> np.arange(2)[:, None] & 1)
    sample = likelihood.VoxelSample(*(jnp.asarray(part) for part in (points, values, patterns, np.full(COUNT, 8.0))))
    return sample, jnp.asarray(likelihood.all_priors(LAYOUT, priors).T), field


def start(sample, priors):
    return gem.initial_intensities(LAYOUT, sample, priors)._replace(csf=jnp.asarray(CSF))


def objective(intensities, sample, priors):
    """From the likelihoods that the mesh is fitted to."""
    corrected = sample.values - bias.at_knots(intensities.bias, bias.nearest_knots(sample.points))
    coefficients = likelihood.quadratics(likelihood.all_gaussians(LAYOUT, intensities))
    densities = likelihood.densities_of(LAYOUT, coefficients, corrected, sample.patterns)
    evidence = jnp.log((priors * (intensities.weights @ densities.relative)).sum(axis=0)) + densities.best
    return gem.parameter_cost(LAYOUT, intensities) - sample.volumes @ evidence


step = jax.jit(gem.step, static_argnums=0)


@pytest.fixture(scope="module", params=[True, False], ids=["diagonal", "full"])
def history(request):
    """The bare steps, without `converge`, which would refuse one that raised the objective."""
    with jax.enable_x64(True):
        sample, priors, field = draw_scan()
        intensities, costs, knots = start(sample, priors), [], bias.nearest_knots(sample.points)
        for _ in range(300):
            intensities, cost, _ = step(LAYOUT, sample, knots, priors, intensities, request.param, len(costs) > 10)
            costs.append(float(cost))
    return request.param, sample, priors, field, intensities, np.array(costs)


def test_the_objective_never_rises(history):
    costs = history[-1]
    assert np.diff(costs).max() < 1e-6
    assert costs[-1] < costs[0] - 1000


def test_the_fixed_point_is_stationary(history, float64):
    diagonal, sample, priors, _, intensities, costs = history
    cost, gradient = jax.jit(jax.value_and_grad(objective))(intensities, sample, priors)
    assert cost == pytest.approx(costs[-1], abs=1e-2)
    # In units of each parameter's own spread; any of the paper's misprints leaves more than 1.
    covariances = np.asarray(intensities.gaussians.covariances)
    by_covariance = np.asarray(gradient.gaussians.covariances + gradient.gaussians.covariances.swapaxes(1, 2))
    by_covariance = by_covariance * np.eye(2) if diagonal else by_covariance
    assert np.abs(by_covariance @ covariances).max() < 0.05
    assert np.abs(gradient.gaussians.means * np.sqrt(np.einsum("gcc->gc", covariances))).max() < 0.5
    assert np.abs(gradient.bias).max() * 0.06 < 0.5
    assert gradient.weights[4, 2] == pytest.approx(float(gradient.weights[4, 3]), rel=1e-5)
    assert (covariances[:, 0, 1] == 0).all() == diagonal


def test_it_says_why_it_stopped():
    sample, priors, _ = draw_scan()

    def outcome(sample, steps, tolerance):
        return gem.converge(LAYOUT, sample, priors, start(sample, priors), True, True, steps, tolerance).outcome

    assert outcome(sample, 100, 1e-3) == Outcome.CONVERGED
    assert outcome(sample, 3, 1e-3) == Outcome.OUT_OF_STEPS
    assert outcome(sample._replace(values=sample.values.at[:, 0].set(np.nan)), 100, 1e-3) == Outcome.NOT_FINITE


def test_a_known_bias_field_is_recovered(history, float64):
    _, sample, _, field, intensities, _ = history
    error = bias.evaluate(np.asarray(intensities.bias), np.asarray(sample.points)) - field
    assert error.std(axis=1).max() < 0.3 * field.std(axis=1).min()


def test_densities_are_scipys_with_missing_contrasts_marginalised(float64):
    random = np.random.default_rng(1)
    root = random.normal(size=(3, 3))
    mean, covariance, values = random.normal(size=3), root @ root.T + np.eye(3), random.normal(size=(3, 8))
    gaussians = mixture.Gaussians(jnp.asarray(mean[None]), jnp.asarray(covariance[None]))
    densities = jax.jit(mixture.log_densities)(gaussians, jnp.asarray(values), jnp.arange(8))[0]
    assert densities[0] == 0
    for pattern, kept in enumerate(mixture.pattern_masks(3), start=1):
        expected = stats.multivariate_normal(mean[kept], covariance[np.ix_(kept, kept)]).logpdf(values[kept, pattern])
        assert densities[pattern] == pytest.approx(expected)


def test_the_tie_is_the_papers_normal_inverse_wishart(float64):
    def difference(seed):
        random = np.random.default_rng(seed)
        roots = random.normal(size=(2, 2, 2))
        means, (white, lesion) = random.normal(size=(2, 2)), roots @ roots.swapaxes(1, 2) + np.eye(2)
        log_density = stats.multivariate_normal(means[0], lesion / 500).logpdf(means[1])
        log_density += stats.invwishart(500 - 2 - 2, 50 * 500 * white).logpdf(lesion)
        gaussians = mixture.Gaussians(jnp.asarray(means), jnp.stack([white, lesion]))
        return float(lesion_tie.tie_cost(gaussians, 0)) + log_density

    assert difference(0) == pytest.approx(difference(1))


@pytest.mark.parametrize("seed", range(24))
def test_no_degenerate_sample_makes_the_intensities_non_finite(seed):
    """Constant fills, few levels, saturation, equal contrasts and classes without voxels, in float32."""
    random = np.random.default_rng(seed)
    sample, priors, _ = draw_scan()
    values, priors = np.array(sample.values) * random.uniform(0.1, 3), np.array(priors)
    if random.random() < 0.5:
        values = np.log(np.ceil(np.exp(values) * random.integers(1, 8)))
    if random.random() < 0.5:
        values = np.minimum(values, np.quantile(values, random.random()))
    if random.random() < 0.7:
        values[:, priors[random.integers(6)] > random.uniform(0, 0.6)] = random.uniform(-7, 3)
    if random.random() < 0.3:
        values[1] = values[0]
    if random.random() < 0.4:
        priors[random.integers(6)] = 0
    sample = sample._replace(values=jnp.asarray(values.clip(-7, 3)), volumes=sample.volumes * 100)
    progress = gem.converge(LAYOUT, sample, priors, start(sample, priors), seed % 2 == 0, True, 30, -np.inf)
    assert progress.outcome != Outcome.NOT_FINITE
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(progress))
    assert np.linalg.eigvalsh(progress.intensities.gaussians.covariances).min() > 0.9 * mixture.LEAST_SD**2
