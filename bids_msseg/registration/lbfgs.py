"""L-BFGS with a backtracking line search, for the six or twelve parameters of a registration.

Only the cost is compiled, and its images stay on the device. So few parameters are quickest in NumPy.
"""

from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from bids_msseg.model.outcome import Outcome

# The pairs of steps and changes of the gradient that L-BFGS remembers.
MEMORY = 8
# A step must gain this share of what the gradient promises, or it is cut to `BACKTRACK` of its length.
SUFFICIENT_DECREASE = 1e-4
BACKTRACK = 0.35
MAX_BACKTRACKS = 10

Vector = Float[np.ndarray, " parameter"]


class Solution(NamedTuple):
    """The best point found, and why the search ended."""

    position: Vector
    cost: float
    outcome: Outcome


def minimize(
    objective: Callable[[Vector], tuple[float, Vector]], start: Vector, max_evaluations: int, tolerance: float
) -> Solution:
    """Descend until a full step gains less than `tolerance`. A point of infinite or NaN cost is never accepted.

    The objective gives the cost and its gradient, and should be scaled so that its Hessian is near the identity.
    SciPy's version would rescale the first step, and keeps to no exact number of evaluations.
    """
    position, (cost, gradient) = start, objective(start)
    if not (np.isfinite(cost) and np.isfinite(gradient).all()):
        return Solution(position, cost, Outcome.NOT_FINITE)
    history: deque[tuple[Vector, Vector]] = deque(maxlen=MEMORY)
    step, backtracks = -gradient, 0
    for _ in range(max_evaluations - 1):
        new_cost, new_gradient = objective(position + step)
        if not (np.isfinite(new_cost) and new_cost <= cost + SUFFICIENT_DECREASE * (gradient @ step)):
            if backtracks >= MAX_BACKTRACKS:
                return Solution(position, cost, Outcome.STALLED)
            step, backtracks = BACKTRACK * step, backtracks + 1
            continue
        if not np.isfinite(new_gradient).all():
            return Solution(position, cost, Outcome.NOT_FINITE)
        if cost - new_cost < tolerance and not backtracks:
            return Solution(position + step, new_cost, Outcome.CONVERGED)
        if step @ (new_gradient - gradient):
            history.append((step, new_gradient - gradient))
        position, cost, gradient = position + step, new_cost, new_gradient
        step, backtracks = -_newton_step(gradient, history), 0
        # Negative curvature can turn the direction uphill.
        if not step @ gradient < 0:
            step = -gradient
    return Solution(position, cost, Outcome.OUT_OF_STEPS)


def _newton_step(gradient: Vector, history: Sequence[tuple[Vector, Vector]]) -> Vector:
    """The gradient times the estimate of the inverse Hessian, by the two-loop recursion (Nocedal 1980)."""
    direction, shares = gradient, []
    for step, change in reversed(history):
        shares.append(step @ direction / (step @ change))
        direction = direction - shares[-1] * change
    if history:
        step, change = history[-1]
        direction = direction * (step @ change) / (change @ change)
    for (step, change), share in zip(history, reversed(shares), strict=True):
        direction = direction + (share - change @ direction / (step @ change)) * step
    return direction
