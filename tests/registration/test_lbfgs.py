import numpy as np
import pytest

from bids_msseg.model.outcome import Outcome
from bids_msseg.registration.lbfgs import minimize

SCALES = np.array([1.0, 0.2, 0.02])


@pytest.mark.parametrize(
    ("objective", "evaluations", "outcome"),
    [
        (lambda x: (SCALES @ x**2 / 2, SCALES * x), 50, Outcome.CONVERGED),
        (lambda x: (SCALES @ x**2 / 2, SCALES * x), 2, Outcome.OUT_OF_STEPS),
        (lambda x: (SCALES @ x**2 / 2, -SCALES * x), 50, Outcome.STALLED),
        (lambda x: (np.nan * x.sum(), x), 50, Outcome.NOT_FINITE),
        (lambda x: (x.sum(), np.inf * x), 50, Outcome.NOT_FINITE),
    ],
)
def test_it_says_why_it_stopped(objective, evaluations, outcome):
    solution = minimize(objective, np.ones(3), evaluations, 1e-8)
    assert solution.outcome == outcome
    assert np.isfinite(solution.position).all()
