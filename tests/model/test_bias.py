import jax.numpy as jnp
import numpy as np
import pytest

from bids_msseg.model import bias

# A brain of 1.2 litres, whose log intensities have a standard deviation of 0.1.
CENTRE, RADII, CELL_MM, VARIANCE = np.array([[0], [-18], [18]]), np.array([[62], [78], [58]]), 3, 0.01
OFFSETS = CELL_MM * (np.indices((53, 53, 53)).reshape(3, -1) - 26)
OFFSETS = OFFSETS[:, ((OFFSETS / RADII) ** 2).sum(axis=0) < 1]
POINTS = (CENTRE + OFFSETS).astype("f4")


def fitted(field):
    precisions = jnp.full((1, 1, len(field)), CELL_MM**3 / VARIANCE)
    start = jnp.zeros((1, *bias.SHAPE))
    coefficients = bias.improve(start, bias.nearest_knots(jnp.asarray(POINTS)), precisions, precisions[0] * field)
    return bias.evaluate(np.asarray(coefficients), POINTS)[0]


def test_the_strong_field_of_a_coil_is_followed():
    field = 0.5 * ((OFFSETS / RADII) ** 2).sum(axis=0) + 0.3 * OFFSETS[1] / RADII[1]
    assert np.std(fitted(field) - field) < 0.05 * np.std(field)


def test_a_tumour_is_dimmed_less_than_under_a_flat_prior(monkeypatch):
    tumour = np.linalg.norm(OFFSETS - np.array([[35], [-25], [10]]), axis=0) < 20
    absorbed = fitted(tumour)[tumour].mean()
    monkeypatch.setattr(bias, "BENDING", 0.0)
    assert absorbed < 0.9 * fitted(tumour)[tumour].mean()


def test_the_prior_leaves_the_scale_of_the_intensities_free():
    assert fitted(np.full(POINTS.shape[1], 0.7)) == pytest.approx(0.7, abs=0.01)
