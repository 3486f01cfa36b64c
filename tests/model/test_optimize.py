import jax.numpy as jnp
import pytest

from bids_msseg.model.optimize import minimize
from bids_msseg.model.outcome import Outcome

SCALES = jnp.array([1.0, 0.2, 0.02])


@pytest.mark.parametrize(
    ("objective", "evaluations", "outcome"),
    [
        (lambda x: (SCALES @ x**2 / 2, SCALES * x), 50, Outcome.CONVERGED),
        (lambda x: (SCALES @ x**2 / 2, SCALES * x), 2, Outcome.OUT_OF_STEPS),
        (lambda x: (SCALES @ x**2 / 2, -SCALES * x), 50, Outcome.STALLED),
        (lambda x: (jnp.nan * x.sum(), x), 50, Outcome.NOT_FINITE),
        (lambda x: (x.sum(), jnp.inf * x), 50, Outcome.NOT_FINITE),
    ],
)
def test_it_says_why_it_stopped(objective, evaluations, outcome):
    solution = minimize(lambda x, carry: (*objective(x), carry), jnp.ones(3), (), evaluations, 1e-8)
    assert solution.outcome == outcome
    assert jnp.isfinite(solution.position).all()
