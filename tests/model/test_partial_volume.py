import jax.numpy as jnp
import numpy as np
import pytest

from bids_msseg.model import mixture
from bids_msseg.model.csf_spaces import nearest_through
from bids_msseg.model.partial_volume import ClassNumbers, Roles, blend_log_densities, likeness_to_csf, pure_csf, unmix

PRIOR_CHANNELS = ClassNumbers(white=0, gray=1, outer_csf=2, ventricle=2)
# The labels are white matter, gray matter and fluid.
ROLES = Roles(*np.float32([[0, 0, 1], [1, 0, 0], [0, 1, 0], [0, 0, 1]]))
LEVELS = {"T1w": (1.0, 0.7, 0.15), "T2w": (1.0, 1.4, 3.0), "FLAIR": (1.0, 1.2, 0.12)}


def slit(width, names, count=20_000):
    """Voxels across a sheet of fluid in white matter, which is `width` voxels thick."""
    random = np.random.default_rng(0)
    place = random.uniform(-6, 6, count)
    share = (np.minimum(place + 0.5, width / 2) - np.maximum(place - 0.5, -width / 2)).clip(0)
    levels = np.array([LEVELS[name] for name in names])
    values = np.log(
        np.abs(levels[:, :1] * (1 - share) + levels[:, 2:] * share + random.normal(0, 0.04, (len(names), count)))
    )
    prior = 0.9 / (1 + np.exp(2 * (np.abs(place) - width / 2 - 0.5)))
    return share, values.astype("f4"), np.column_stack([1 - prior, 0 * prior, prior]), levels


@pytest.mark.parametrize("names", [["T1w"], ["T2w"], ["T1w", "FLAIR"]], ids="+".join)
@pytest.mark.parametrize("width", [1.5, 3, 6])
def test_thin_and_thick_fluid_get_their_true_volume(width, names):
    share, values, priors, levels = slit(width, names)
    patterns, wet = np.full(len(share), 2 ** len(names) - 1), share > 0.1
    # As the fit leaves it, fluid's Gaussian spans the mixed voxels.
    means = np.array([*np.log(levels.T[:2]), values[:, wet].mean(axis=1)])
    spreads = np.array([[0.04] * len(names), [0.1] * len(names), values[:, wet].std(axis=1)])
    gaussians = mixture.Gaussians(
        jnp.ones(3), jnp.asarray(means), jnp.asarray(spreads[:, :, None] ** 2 * np.eye(len(names)))
    )
    likelihoods = np.exp(mixture.log_densities(gaussians, values, patterns)).T
    csf = pure_csf(values, patterns, priors[:, 2], means[0])
    blends = np.exp(blend_log_densities(gaussians, PRIOR_CHANNELS, csf, values, patterns))

    shares, _ = unmix(ROLES, priors, np.eye(3), likelihoods.T, blends, np.zeros(len(share)))

    np.testing.assert_allclose(shares.sum(axis=1), 1, atol=1e-5)
    assert shares[:, 2].sum() == pytest.approx(share.sum(), rel=0.08)
    assert (shares[:, 2] > 0.5).sum() == pytest.approx(share.sum(), rel=0.08)
    without_blends = (priors * likelihoods).argmax(axis=1) == 2
    assert width > 3 or without_blends.sum() > 1.15 * share.sum()


@pytest.mark.parametrize(
    ("t1w", "flair", "pattern", "likeness"),
    [(0.15, 0.12, 3, 1), (0.15, 1.6, 3, 0), (0.6, 1.6, 3, 0), (0.15, 1.6, 1, 1), (0.6, 0.1, 1, 0), (0.15, 0.12, 0, 0)],
)
def test_only_what_is_fluid_in_every_contrast_is_like_fluid(t1w, flair, pattern, likeness):
    gray, csf = np.log([[0.7, 1.2], [0.15, 0.12]])
    assert likeness_to_csf(np.log([[t1w], [flair]]), np.array([pattern]), gray, csf)[0] == likeness


def test_a_contrast_without_fluid_contrast_rules_out_no_lesion():
    assert likeness_to_csf(np.log([[1.3]]), np.array([1]), np.log([1.0]), np.log([1.1]))[0] == 0


def test_a_pocket_joins_the_space_that_it_opens_into():
    line = np.array([4, -1, -1, -1, -1, 24, 0, -1, 0]).reshape(-1, 1, 1)
    assert nearest_through(line.clip(0), line < 0).tolist() == [4, 4, 24, 24, 0]
    assert nearest_through(line.clip(0), line < -1).tolist() == []
