"""Moving the mesh's nodes towards given positions without folding it.

That is needed to carry a deformation from one mesh to another, and to average the meshes of several sessions.
`approach` minimises half the squared distance to the targets plus the deformation cost, by L-BFGS.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from bids_msseg.compilation.jit import cached_jit
from bids_msseg.model import deformation
from bids_msseg.model.deformation import Rest
from bids_msseg.model.mesh import Mesh
from bids_msseg.model.optimize import Objective, Solution, minimize
from bids_msseg.model.outcome import require_finite

# The turns in which single nodes are held back. A step that still folds is shortened as a whole, by the line search.
RESTRAINT_TURNS = 6
# The descent ends when a step gains less than this for each node, in mm2.
TOLERANCE = 1e-3


def descend(
    mesh: Mesh,
    objective: Objective,
    curvature: Float[Array, " node"],
    positions: Float[Array, "node 3"],
    carry: Any,
    max_evaluations: int,
    tolerance: float,
) -> Solution:
    """L-BFGS on node positions. Tetrahedra range from 0.1 to 20,000 mm3, so each node is scaled by its curvature."""
    units = mesh.mobile * jax.lax.rsqrt(curvature)[:, None]

    def scaled(change: Float[Array, "node 3"], carry: Any) -> tuple[Array, Array, Any]:
        cost, gradient, carry = objective(positions + units * change, carry)
        return cost, units * gradient, carry

    def restrain(change: Float[Array, "node 3"], step: Float[Array, "node 3"]) -> Float[Array, "node 3"]:
        return step * deformation.restrained_share(mesh, positions + units * change, units * step, RESTRAINT_TURNS)[0]

    solution = minimize(scaled, jnp.zeros_like(positions), carry, max_evaluations, tolerance, restrain)
    return solution._replace(position=positions + units * solution.position)


def approach(
    mesh: Mesh, rest: Rest, positions: Float[Array, "node 3"], targets: Float[ArrayLike, "node 3"], max_evaluations: int
) -> Float[Array, "node 3"]:
    """Move the nodes towards `targets` without folding the mesh, which jumping there would."""
    solution = _approach(mesh, rest, positions, targets, max_evaluations)
    require_finite(solution.outcome, "moving the mesh")
    return solution.position


@cached_jit()
def _approach(
    mesh: Mesh, rest: Rest, positions: Float[Array, "node 3"], targets: Float[Array, "node 3"], max_evaluations: int
) -> Solution:
    def objective(moved: Float[Array, "node 3"], carry: tuple) -> tuple[Array, Array, tuple]:
        cost, derivatives = deformation.cost_and_derivatives(rest, moved, mesh.tetrahedra)
        return cost + 0.5 * jnp.sum((moved - targets) ** 2), derivatives[:, :3] + moved - targets, carry

    curvature = 1 + deformation.cost_and_derivatives(rest, positions, mesh.tetrahedra)[1][:, 3]
    return descend(mesh, objective, curvature, positions, (), max_evaluations, TOLERANCE * len(positions))
