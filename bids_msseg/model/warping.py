"""Moving the mesh's nodes towards given positions without folding it.

That is needed to carry a deformation from one mesh to another, and to average the meshes of several sessions.
`approach` minimises half the squared distance to the targets plus the deformation cost, by L-BFGS.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from bids_msseg.compilation.jit import cached_jit
from bids_msseg.model import deformation
from bids_msseg.model.deformation import Rest
from bids_msseg.model.mesh import Mesh
from bids_msseg.model.optimize import Solution, minimize
from bids_msseg.model.outcome import require_finite


def approach(
    mesh: Mesh, rest: Rest, positions: Float[Array, "node 3"], targets: Float[ArrayLike, "node 3"], max_evaluations: int
) -> Float[Array, "node 3"]:
    """Move the nodes towards `targets` without folding the mesh, which jumping there would."""
    solution = _approach(mesh, rest, positions, targets, max_evaluations)
    require_finite(solution.outcome, "moving the mesh")
    return solution.position


@cached_jit()
def _approach(
    mesh: Mesh, rest: Rest, start: Float[Array, "node 3"], targets: Float[Array, "node 3"], max_evaluations: int
) -> Solution:
    # Tetrahedra range from 0.1 to 20,000 mm3, so each node moves in units that follow its curvature.
    curvature = 1 + deformation.cost_and_derivatives(rest, start, mesh.tetrahedra)[1][:, 3:]
    units = mesh.mobile * jax.lax.rsqrt(curvature)

    def objective(change: Float[Array, "node 3"], carry: tuple) -> tuple[Array, Array, tuple]:
        moved = start + units * change
        cost, derivatives = deformation.cost_and_derivatives(rest, moved, mesh.tetrahedra)
        return cost + 0.5 * jnp.sum((moved - targets) ** 2), units * (derivatives[:, :3] + moved - targets), carry

    def restrain(change: Float[Array, "node 3"], step: Float[Array, "node 3"]) -> Float[Array, "node 3"]:
        """A step that still folds is shortened as a whole, by the line search."""
        return step * deformation.restrained_share(mesh, start + units * change, units * step)[0]

    solution = minimize(objective, jnp.zeros_like(start), (), max_evaluations, 0.0, restrain)
    return solution._replace(position=start + units * solution.position)
