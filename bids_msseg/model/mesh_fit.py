"""Moving the mesh's nodes, with the intensity model held still."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from bids_msseg.model import deformation
from bids_msseg.model.deformation import Rest
from bids_msseg.model.gem import LIKELIHOOD_FLOOR
from bids_msseg.model.location import walk
from bids_msseg.model.mesh import Mesh, add_rows, barycentric, dot, frames, take
from bids_msseg.model.optimize import Solution, minimize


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


def _explain(mesh: Mesh, evidence: Evidence, positions: Float[Array, "node 3"], cells: Int[Array, " point"]) -> _Voxels:
    tables = frames(positions, mesh.tetrahedra)
    cells = walk(mesh, tables, evidence.points, cells)
    frame, nodes = take(tables, cells), take(mesh.tetrahedra, cells)
    weights = [jnp.maximum(weight, 0) for weight in barycentric(frame, evidence.points)]
    at_corners = [(take(evidence.priors, nodes[:, j]) * evidence.likelihoods).sum(axis=1) for j in range(4)]
    total = dot(weights, at_corners) + LIKELIHOOD_FLOOR
    rises = [(corner - at_corners[0]) / total for corner in at_corners[1:]]
    slope = [dot(rises, [frame[:, 3 * j + axis] for j in range(3)]) for axis in range(3)]
    return _Voxels(-(evidence.weights * jnp.log(total)).sum(), cells, nodes, weights, slope)


def data_cost_and_gradient(
    mesh: Mesh, evidence: Evidence, positions: Float[Array, "node 3"], cells: Int[Array, " point"]
) -> tuple[Float[Array, ""], Float[Array, "node 3"], Int[Array, " point"]]:
    """Moving a node carries the atlas past a voxel as if the voxel had moved the other way, by the node's weight."""
    voxels = _explain(mesh, evidence, positions, cells)
    weights, slope = jnp.stack(voxels.weights, axis=1), jnp.stack(voxels.slope, axis=1) * evidence.weights[:, None]
    rows = (weights[:, :, None] * slope[:, None]).reshape(-1, 3)
    return voxels.cost, add_rows(jnp.zeros_like(positions), voxels.nodes.ravel(), rows), voxels.cells


def _data_curvature(
    mesh: Mesh, evidence: Evidence, positions: Float[Array, "node 3"], cells: Int[Array, " point"]
) -> Float[Array, " node"]:
    voxels = _explain(mesh, evidence, positions, cells)
    steepness = evidence.weights * jnp.minimum(dot(voxels.slope, voxels.slope), 25) / 2
    rows = jnp.stack([weight * steepness for weight in voxels.weights], axis=1)
    return add_rows(jnp.zeros_like(positions[:, 0]), voxels.nodes.ravel(), rows.ravel())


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
    """Lower the sum of the data and deformation costs. The solution's carry is each point's tetrahedron.

    Tetrahedra range from 0.1 to 20,000 mm3, so each node's step is scaled by its own curvature.
    """
    curvature = deformation.curvature(rest, positions, mesh.tetrahedra) + _data_curvature(mesh, evidence, positions, cells)
    units = mesh.mobile * jax.lax.rsqrt(curvature)[:, None]

    def objective(change: Float[Array, "node 3"], cells: Int[Array, " point"]) -> tuple[Array, Array, Array]:
        moved = positions + units * change
        prior_cost, prior_gradient = deformation.cost_and_gradient(rest, moved, mesh.tetrahedra)
        cost, gradient, cells = jax.lax.cond(
            jnp.isfinite(prior_cost),
            lambda: data_cost_and_gradient(mesh, evidence, moved, cells),
            lambda: (prior_cost, prior_gradient, cells),
        )
        return cost + prior_cost, units * (gradient + prior_gradient), cells

    solution = minimize(objective, jnp.zeros_like(positions), cells, max_evaluations, tolerance)
    return solution._replace(position=positions + units * solution.position)


@jax.jit
def approach(
    mesh: Mesh, rest: Rest, positions: Float[Array, "node 3"], targets: Float[Array, "node 3"], max_evaluations: int
) -> Float[Array, "node 3"]:
    """Move the nodes towards `targets` without folding the mesh, which jumping there would."""
    units = mesh.mobile * jax.lax.rsqrt(1 + deformation.curvature(rest, positions, mesh.tetrahedra))[:, None]

    def objective(change: Float[Array, "node 3"], carry: tuple) -> tuple[Array, Array, tuple]:
        moved = positions + units * change
        cost, gradient = deformation.cost_and_gradient(rest, moved, mesh.tetrahedra)
        return cost + 0.5 * jnp.sum((moved - targets) ** 2), units * (gradient + moved - targets), carry

    tolerance = 1e-4 * len(positions)
    return positions + units * minimize(objective, jnp.zeros_like(positions), (), max_evaluations, tolerance).position
