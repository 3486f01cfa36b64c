"""The whole model in one dimension: a sheet of CSF in white matter, which the atlas expects to be thicker."""

import jax.numpy as jnp
import numpy as np
import pytest

from bids_msseg.model import csf_level, gem, likelihood
from bids_msseg.model.mesh import Location
from bids_msseg.model.posterior import Anatomy, classify, hosts_of

# Each label is a class: white matter, gray matter, ventricle and sulcus. The fifth class is lesion.
LAYOUT = likelihood.Layout(gaussian_class=(0, 1, 4), white=0, gray=1, ventricles=2, sulci=3, has_lesions=True)
LEVELS = {"T1w": (1.0, 0.7, 0.15, 0.7), "T2w": (1.0, 1.4, 3.0, 2.0), "FLAIR": (1.0, 1.2, 0.12, 1.7)}
COUNT = 20_000


def slit(width, names, lesion_width=0.0, atlas_width=None):
    """Half of the voxels cross a ventricle of `width` voxels, with a lesion on one side. The rest cross a sulcus."""
    random = np.random.default_rng(0)
    cortex = np.arange(COUNT) % 2 == 1
    place = random.uniform(-1, 1, COUNT) * np.where(cortex, 3, 8 + 6 * lesion_width)
    half = np.where(cortex, 0.5, width / 2)
    share = (np.minimum(place + 0.5, half) - np.maximum(place - 0.5, -half)).clip(0)
    lesion = ~cortex & (place > half) & (place < half + lesion_width)
    white, gray, csf, bright = np.array([LEVELS[name] for name in names]).T[:, :, None]
    tissue = np.where(cortex, gray, np.where(lesion, bright, white))
    values = np.log(np.abs(tissue + share * (csf - tissue) + random.normal(0, 0.04, tissue.shape)))
    expected = np.where(cortex, 1, (atlas_width or width + 1) / 2)
    fluid = 0.9 / (1 + np.exp(2 * (np.abs(place) - expected)))
    solid = 1 - fluid
    priors = np.column_stack([0.95 * solid * ~cortex, solid * cortex, fluid * ~cortex, fluid * cortex + 1e-9])
    priors = np.column_stack([priors, 0.05 * solid * ~cortex]).astype("f4")
    patterns = np.full(COUNT, 2 ** len(names) - 1, "i4")
    sample = likelihood.VoxelSample(np.zeros((3, COUNT), "f4"), values.astype("f4"), patterns, np.full(COUNT, 20, "f4"))
    return sample, priors, share * ~cortex, lesion


def fit_and_label(sample, priors, layout=LAYOUT):
    classes = likelihood.all_priors(layout, priors)
    intensities = csf_level.start(layout, sample, classes.T)
    for _ in range(2):
        fitted = gem.converge(layout, sample, classes.T, intensities, True, False, 40, 1e-5)
        intensities = csf_level.measure(layout, fitted.intensities, sample, classes.T)
    # Each voxel lies at a node of its own.
    hosts = hosts_of(layout, np.eye(4, 5), np.array([True, True, False, False]), csf=3)
    anatomy = Anatomy(jnp.arange(COUNT)[:, None].repeat(4, axis=1), np.hstack([priors[:, :4], classes]), hosts)
    location = Location(jnp.arange(COUNT), jnp.full((COUNT, 4), 0.25))
    coefficients = likelihood.quadratics(likelihood.all_gaussians(layout, fitted.intensities))
    return fitted, *classify(layout, anatomy, fitted.intensities, coefficients, sample, location, COUNT)


@pytest.mark.parametrize("names", [["T1w"], ["T2w"], ["T1w", "FLAIR"]], ids="+".join)
@pytest.mark.parametrize("width", [1.5, 3, 6])
def test_thin_and_thick_csf_get_their_true_volume_and_intensity(width, names):
    sample, priors, share, _ = slit(width, names)
    fitted, posterior, volumes = fit_and_label(sample, priors)
    np.testing.assert_allclose(posterior.shares.sum(axis=0), 1, atol=1e-5)
    np.testing.assert_array_equal(posterior.best, posterior.shares.argmax(axis=0))
    np.testing.assert_allclose(fitted.intensities.csf, [LEVELS[name][2] for name in names], atol=0.04, rtol=0.05)
    assert volumes[2] == pytest.approx(share @ sample.volumes, rel=0.15 if width < 2 else 0.08)


@pytest.mark.parametrize("names", [["FLAIR"], ["T1w", "FLAIR"]], ids="+".join)
def test_a_lesion_where_the_atlas_has_ventricle_is_no_ventricle(names):
    """There is more lesion than CSF in the atlas's ventricle, as in a young patient."""
    sample, priors, share, lesion = slit(1.5, names, lesion_width=4, atlas_width=8)
    fitted, posterior, _ = fit_and_label(sample, priors, LAYOUT._replace(has_flair=True))
    assert fitted.intensities.csf[-1] < 0.6
    assert np.mean(posterior.best[lesion & (share == 0)] == 2) < 0.01


@pytest.mark.parametrize("names", [["FLAIR"], ["T1w", "FLAIR"]], ids="+".join)
def test_with_a_flair_the_rim_beyond_the_atlass_ventricle_is_mostly_csf(names):
    sample, priors, share, _ = slit(12, names, atlas_width=2)
    _, posterior, _ = fit_and_label(sample, priors, LAYOUT._replace(has_flair=True))
    assert np.mean(posterior.csf_share[(share > 0.65) & (share < 0.85)] > 0.5) > 0.9


def test_csf_beyond_the_atlass_ventricle_is_no_lesion():
    sample, priors, share, _ = slit(7, ["T1w"], atlas_width=4)
    _, posterior, _ = fit_and_label(sample, priors)
    assert np.mean(posterior.csf_share[share == 1] > 0.5) > 0.98


@pytest.mark.parametrize("names", [["T1w"], ["FLAIR"], ["T1w", "T2w"]], ids="+".join)
def test_white_matter_is_found_where_a_third_of_it_has_become_ventricle(names):
    sample, priors, *_ = slit(8, names, atlas_width=3)
    white = fit_and_label(sample, priors)[0].intensities.gaussians
    np.testing.assert_allclose(white.means[0], 0, atol=0.02)
    assert np.sqrt(np.diag(white.covariances[0])).max() < 0.06


def test_the_labelling_has_the_likelihood_of_the_fit():
    sample, priors, *_ = slit(3, ["T1w", "FLAIR"], lesion_width=2)
    fitted, posterior, _ = fit_and_label(sample, priors)
    rho, weight = posterior.lesion_prior, fitted.intensities.weights[4, 2]
    evidence = np.logaddexp(posterior.log_healthy + np.log1p(-rho), posterior.log_lesion + jnp.log(rho * weight))
    cost = gem.parameter_cost(LAYOUT, fitted.intensities) - evidence.astype(float) @ sample.volumes
    assert cost / sample.volumes.sum() == pytest.approx(float(fitted.cost), rel=1e-4)


def test_blends_leave_each_class_its_expected_share():
    priors = np.random.default_rng(0).dirichlet(np.ones(5), 50)
    classes = likelihood.all_priors(LAYOUT, priors)[:, :-1] / (1 - likelihood.OUTLIER_PRIOR)
    np.testing.assert_allclose(classes[:, :2] + classes[:, 5:] / 2, priors[:, :2])
    np.testing.assert_allclose(classes.sum(axis=1), 1)
