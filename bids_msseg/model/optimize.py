"""A general minimiser: L-BFGS with a backtracking line search, in one compiled loop.

It serves the smooth problems: the registrations, and carrying a deformation from one mesh to another (`warping.py`).
The mesh's fit to the voxels has its own descent, in `mesh_fit.py`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, Int

from bids_msseg.model.outcome import Outcome, first_reason

# The pairs of steps and gradients that L-BFGS remembers.
MEMORY = 8
# A step must gain this share of what the gradient promises, or it is cut to `BACKTRACK` of its length.
SUFFICIENT_DECREASE = 1e-4
BACKTRACK = 0.35
MAX_BACKTRACKS = 10

# Position and carry to cost, gradient and carry. The carry hands a warm start from each accepted point to the next.
Objective = Callable[[Array, Any], tuple[Array, Array, Any]]


class Solution(NamedTuple):
    """The best point found, and why the search ended: an `Outcome`."""

    position: Float[Array, "..."]
    carry: Any
    cost: Float[Array, ""]
    first_cost: Float[Array, ""]
    evaluations: Int[Array, ""]
    outcome: Int[Array, ""]


class _Search(NamedTuple):
    """The state of the loop: the next trial lies at `best.position + step * direction`."""

    best: Solution
    direction: Array
    gradient: Array
    step: Array
    backtracks: Array
    history: optax.OptState


def minimize(
    objective: Objective,
    start: Array,
    carry: Any,
    max_evaluations: Array | int,
    tolerance: Array | float,
    restrain: Callable[[Array, Array], Array] | None = None,
) -> Solution:
    """Descend until a full step gains less than `tolerance`. A point of infinite or NaN cost is never accepted.

    The objective should be scaled so that its Hessian is near the identity. It is traced only once, which halves the
    compile time against optax's own line searches, and those cannot pass a carry. `restrain` may shorten parts of a
    proposed step from a given position.
    """
    lbfgs = optax.scale_by_lbfgs(memory_size=MEMORY)
    infinity, zero = jnp.array(jnp.inf, start.dtype), jnp.zeros((), start.dtype)

    def outcome_after(search: _Search, reasons: dict[Outcome, Array]) -> Array:
        return first_reason(reasons | {Outcome.OUT_OF_STEPS: search.best.evaluations + 1 >= max_evaluations})

    def accept(search: _Search, position: Array, cost: Array, gradient: Array, carry: Any) -> _Search:
        """Move to the trial point, and choose the next direction from there."""
        first = search.best.evaluations == 0
        ascent, history = lbfgs.update(gradient, search.history, position)
        # optax shortens its first direction to unit length, and negative curvature can turn a later one uphill.
        steepest = first | ~(jnp.vdot(ascent, gradient) > 0)
        direction = jnp.where(steepest, -gradient, -jnp.asarray(ascent))
        converged = (search.best.cost - cost < tolerance) & (search.backtracks == 0)
        outcome = outcome_after(
            search, {Outcome.NOT_FINITE: ~jnp.isfinite(gradient).all(), Outcome.CONVERGED: converged}
        )
        first_cost = jnp.where(first, cost, search.best.first_cost)
        best = Solution(position, carry, cost, first_cost, search.best.evaluations + 1, outcome)
        return _Search(best, direction, gradient, zero + 1, jnp.int32(0), history)

    def reject(search: _Search, *_: Any) -> _Search:
        """Stay, and try a shorter step. Give up after `MAX_BACKTRACKS`."""
        never_started, stuck = search.best.evaluations == 0, search.backtracks >= MAX_BACKTRACKS
        outcome = outcome_after(search, {Outcome.NOT_FINITE: never_started, Outcome.STALLED: stuck})
        best = search.best._replace(evaluations=search.best.evaluations + 1, outcome=outcome)
        return search._replace(best=best, step=search.step * BACKTRACK, backtracks=search.backtracks + 1)

    def attempt(search: _Search) -> _Search:
        """Evaluate one trial point, and accept it if it meets Armijo's condition."""
        step = search.step * search.direction
        if restrain:
            step = restrain(search.best.position, step)
        position = search.best.position + step
        cost, gradient, carry = objective(position, search.best.carry)
        promised = jnp.minimum(jnp.vdot(search.gradient, step), 0)
        good = jnp.isfinite(cost) & (cost <= search.best.cost + SUFFICIENT_DECREASE * promised)
        return jax.lax.cond(good, accept, reject, search, position, cost, gradient, carry)

    # The first trial has a step of zero, and so evaluates the start.
    origin = Solution(start, carry, infinity, infinity, jnp.int32(0), jnp.int32(Outcome.RUNNING))
    search = _Search(origin, jnp.zeros_like(start), jnp.zeros_like(start), zero, jnp.int32(0), lbfgs.init(start))
    return jax.lax.while_loop(lambda search: search.best.outcome == Outcome.RUNNING, attempt, search).best
