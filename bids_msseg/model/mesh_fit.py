"""Moving the mesh's nodes, with the intensity model held still."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from bids_msseg.model import deformation
from bids_msseg.model.deformation import Rest
from bids_msseg.model.gem import LIKELIHOOD_FLOOR
from bids_msseg.model.location import walk
from bids_msseg.model.mesh import Mesh, add_rows, barycentric, dot, edges, frames, inverse, take
from bids_msseg.model.optimize import Objective, Solution, minimize

# A voxel that its tetrahedron all but rules out has a huge log-likelihood slope over a negligible distance. Capping
# the slope, per mm, keeps those few voxels from steering the search. The cost itself stays exact.
MAX_SLOPE = 3.0
# No step may leave a tetrahedron with less than this share of its volume.
MAX_SQUEEZE = 0.4
RESTRAINTS = 6


class Evidence(NamedTuple):
    """What the voxels say about the mesh. `priors` are the class probabilities at its nodes."""

    priors: Float[Array, "node tissue"]
    points: Float[Array, "3 point"]
    weights: Float[Array, " point"]
    likelihoods: Float[Array, "point tissue"]


class _Voxels(NamedTuple):
    """`slope` is the spatial gradient of the log evidence."""

    cost: Float[Array, ""]
    cells: Int[Array, " point"]
    nodes: Int[Array, "point 4"]
    weights: list[Array]
    slope: list[Array]


def _corner_likelihoods(evidence: Evidence, nodes: Int[Array, "point 4"]) -> Float[Array, "point 4"]:
    """Each voxel's likelihood if it lay on each corner of its tetrahedron."""

    def compute() -> Float[Array, "point 4"]:
        priors, classes = take(evidence.priors, nodes), range(evidence.priors.shape[1])
        return dot([priors[:, :, k] for k in classes], [evidence.likelihoods[:, k, None] for k in classes])

    # The branch is always taken. Without it, XLA repeats the sum in each of its four uses, at a third more time.
    return jax.lax.cond(nodes[0, 0] >= 0, compute, lambda: jnp.zeros(nodes.shape, evidence.priors.dtype))


def _explain(mesh: Mesh, evidence: Evidence, positions: Float[Array, "node 3"], cells: Int[Array, " point"]) -> _Voxels:
    tables = frames(positions, mesh.tetrahedra)
    cells = walk(mesh, tables, evidence.points, cells)
    frame, nodes = take(tables, cells), take(mesh.tetrahedra, cells)
    weights = [jnp.maximum(weight, 0) for weight in barycentric(frame, evidence.points)]
    explained = _corner_likelihoods(evidence, nodes)
    at_corners = [explained[:, j] for j in range(4)]
    total = dot(weights, at_corners) + LIKELIHOOD_FLOOR
    rises = [corner - at_corners[0] for corner in at_corners[1:]]
    slope = [dot(rises, [frame[:, 3 * j + axis] for j in range(3)]) / total for axis in range(3)]
    cap = jnp.minimum(1, MAX_SLOPE * jax.lax.rsqrt(dot(slope, slope) + 1e-12))
    slope = [component * cap for component in slope]
    return _Voxels(-(evidence.weights * jnp.log(total)).sum(), cells, nodes, weights, slope)


def data_cost_and_gradient(
    mesh: Mesh, evidence: Evidence, positions: Float[Array, "node 3"], cells: Int[Array, " point"]
) -> tuple[Float[Array, ""], Float[Array, "node 3"], Int[Array, " point"]]:
    """Moving a node carries the atlas past a voxel as if the voxel had moved the other way, by the node's weight."""
    voxels = _explain(mesh, evidence, positions, cells)
    slope, gradient = jnp.stack(voxels.slope, axis=1), jnp.zeros_like(positions)
    for j, weight in enumerate(voxels.weights):
        gradient = add_rows(gradient, voxels.nodes[:, j], slope * (weight * evidence.weights)[:, None])
    return voxels.cost, gradient, voxels.cells


def _data_curvature(
    mesh: Mesh, evidence: Evidence, positions: Float[Array, "node 3"], cells: Int[Array, " point"]
) -> Float[Array, " node"]:
    voxels = _explain(mesh, evidence, positions, cells)
    steepness = evidence.weights * dot(voxels.slope, voxels.slope) / 2
    rows = jnp.stack([weight * steepness for weight in voxels.weights], axis=1)
    return add_rows(jnp.zeros_like(positions[:, 0]), voxels.nodes.ravel(), rows.ravel())


def safe_share(mesh: Mesh, positions: Float[Array, "node 3"], step: Float[Array, "node 3"]) -> Float[Array, "node 1"]:
    """How much of its step each node may take. One sliver would otherwise shorten the step of the whole mesh."""

    def volumes(moved: Float[Array, "node 3"]) -> Float[Array, " tet"]:
        return inverse(edges(moved, mesh.tetrahedra)[1])[1]

    least = MAX_SQUEEZE * volumes(positions)

    def squeezed(share: Float[Array, " node"]) -> Array:
        return volumes(positions + share[:, None] * step) < least

    def hold_back(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        turn, share, tight = state
        hit = jnp.zeros_like(share, jnp.int32)
        for corner in mesh.tetrahedra.T:
            hit = add_rows(hit, corner, tight.astype(jnp.int32))
        share = jnp.where(hit > 0, jnp.where(turn < 2, 0.4 * share, 0), share)
        return turn + 1, share, squeezed(share)

    whole = jnp.ones_like(positions[:, 0])
    start = (jnp.int32(0), whole, squeezed(whole))
    return jax.lax.while_loop(lambda state: state[2].any() & (state[0] < RESTRAINTS), hold_back, start)[1][:, None]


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
        return step * safe_share(mesh, positions + units * change, units * step)

    solution = minimize(scaled, jnp.zeros_like(positions), carry, max_evaluations, tolerance, restrain)
    return solution._replace(position=positions + units * solution.position)


@jax.jit
def deform(
    mesh: Mesh,
    rest: Rest,
    evidence: Evidence,
    positions: Float[Array, "node 3"],
    cells: Int[Array, " point"],
    max_evaluations: int,
    tolerance: float,
) -> Solution:
    """Lower the sum of the data and deformation costs. The solution's carry is each point's tetrahedron."""

    def objective(moved: Float[Array, "node 3"], cells: Int[Array, " point"]) -> tuple[Array, Array, Array]:
        prior_cost, prior_gradient = deformation.cost_and_gradient(rest, moved, mesh.tetrahedra)
        cost, gradient, cells = jax.lax.cond(
            jnp.isfinite(prior_cost),
            lambda: data_cost_and_gradient(mesh, evidence, moved, cells),
            lambda: (prior_cost, prior_gradient, cells),
        )
        return cost + prior_cost, gradient + prior_gradient, cells

    curvature = deformation.curvature(rest, positions, mesh.tetrahedra) + _data_curvature(
        mesh, evidence, positions, cells
    )
    return descend(mesh, objective, curvature, positions, cells, max_evaluations, tolerance)


@jax.jit
def approach(
    mesh: Mesh, rest: Rest, positions: Float[Array, "node 3"], targets: Float[Array, "node 3"], max_evaluations: int
) -> Float[Array, "node 3"]:
    """Move the nodes towards `targets` without folding the mesh, which jumping there would."""

    def objective(moved: Float[Array, "node 3"], carry: tuple) -> tuple[Array, Array, tuple]:
        cost, gradient = deformation.cost_and_gradient(rest, moved, mesh.tetrahedra)
        return cost + 0.5 * jnp.sum((moved - targets) ** 2), gradient + moved - targets, carry

    curvature = 1 + deformation.curvature(rest, positions, mesh.tetrahedra)
    return descend(mesh, objective, curvature, positions, (), max_evaluations, 1e-3 * len(positions)).position
