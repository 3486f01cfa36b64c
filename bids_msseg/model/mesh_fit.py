"""Moving the mesh's nodes to fit the voxels, with the intensity model held still.

The data cost has a kink wherever a voxel crosses a face. A line search turns those into arbitrary choices, so the nodes
descend with momentum instead, each by its gradient over its own curvature.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from bids_msseg.model import deformation
from bids_msseg.model.blocks import Block, fold_blocks
from bids_msseg.model.deformation import Rest
from bids_msseg.model.gem import LIKELIHOOD_FLOOR
from bids_msseg.model.lattices import lattices, smooth_step
from bids_msseg.model.location import next_cells
from bids_msseg.model.mesh import Frames, Mesh, add_rows, barycentric, dot, frames, once, take
from bids_msseg.programs.compiling import program

# A voxel that its tetrahedron all but rules out has a huge log-likelihood slope over a negligible distance. Capping
# the slope, per mm, keeps those few voxels from steering the descent.
MAX_SLOPE = 3.0
# The squared slope is the curvature within a tetrahedron. The kinks add to it, and too little makes the nodes shake.
CURVATURE = 1.5
MAX_STEP_MM = 1.0
MOMENTUM = 0.87


class Evidence(NamedTuple):
    """What the voxels say about the mesh. `priors` are the class probabilities at its nodes."""

    priors: Float[Array, "node tissue"]
    points: Float[Array, "3 point"]
    weights: Float[Array, " point"]
    likelihoods: Float[Array, "point tissue"]


class Motion(NamedTuple):
    """The state of the descent. `cells` holds each voxel's tetrahedron, and `gain` the fall in cost so far."""

    positions: Float[Array, "node 3"]
    velocity: Float[Array, "node 3"]
    cells: Int[Array, " point"]
    gain: Float[Array, ""]


def data_forces(
    mesh: Mesh, evidence: Evidence, positions: Float[Array, "node 3"], cells: Int[Array, " point"]
) -> tuple[Float[Array, "node 4"], Int[Array, " point"]]:
    """The data cost's gradient with its curvature as a fourth column, and the voxels' new tetrahedra.

    Moving a node carries the atlas past a voxel as if the voxel had moved the other way, by the node's weight. A voxel
    crosses up to two faces a call, which keeps up with the mesh.
    """
    tables = frames(positions, mesh.tetrahedra)

    def add(state: tuple[Array, Array], block: Block) -> tuple[Array, Array]:
        weights = block.of(evidence.weights) * block.fresh
        seen = Evidence(evidence.priors, block.of(evidence.points, 1), weights, block.of(evidence.likelihoods))
        forces, found = _add_forces(mesh, tables, seen, block.of(cells), state[0])
        return forces, block.stored(state[1], found)

    return fold_blocks(add, (jnp.zeros((len(positions), 4), positions.dtype), jnp.zeros_like(cells)), len(cells))


def _add_forces(
    mesh: Mesh, tables: Frames, evidence: Evidence, cells: Int[Array, " point"], forces: Float[Array, "node 4"]
) -> tuple[Float[Array, "node 4"], Int[Array, " point"]]:
    cells = once(lambda: next_cells(mesh, barycentric(take(tables, cells).T, evidence.points), cells), cells)
    nodes, frame = take(mesh.tetrahedra, cells), once(lambda: take(tables, cells).T, cells)
    signed = once(lambda: barycentric(frame, evidence.points), cells)
    weights = [jnp.maximum(weight, 0) for weight in signed]

    def at_corners() -> Float[Array, "point 4"]:
        priors, classes = take(evidence.priors, nodes), range(evidence.priors.shape[1])
        return dot([priors[:, :, k] for k in classes], [evidence.likelihoods[:, k, None] for k in classes])

    explained = list(once(at_corners, cells).T)
    rises = [corner - explained[0] for corner in explained[1:]]
    total = dot(weights, explained) + LIKELIHOOD_FLOOR
    slope = once(lambda: dot(rises, frame[:9].reshape(3, 3, -1)) / total, cells)
    steepness = dot(slope, slope)
    cap = once(lambda: jnp.minimum(1, MAX_SLOPE * jax.lax.rsqrt(steepness + 1e-12)), cells)
    rows = once(lambda: (evidence.weights * cap * jnp.vstack([slope, CURVATURE * cap * steepness])).T, cells)
    for j, weight in enumerate(weights):
        forces = add_rows(forces, nodes[:, j], rows * weight[:, None])
    return forces, next_cells(mesh, signed, cells)


@program()
def deform(mesh: Mesh, rest: Rest, evidence: Evidence, start: Motion, steps: int, rate: float) -> Motion:
    """Lower the sum of the data and deformation costs by Nesterov's method, without ever folding a tetrahedron."""
    levels = lattices(mesh.nodes)

    def advance(_: int, motion: Motion) -> Motion:
        data, cells = data_forces(mesh, evidence, motion.positions, motion.cells)
        forces = data + deformation.cost_and_forces(rest, motion.positions, mesh.tetrahedra)[1]
        gradient = forces[:, :3] * mesh.mobile
        smooth = smooth_step(levels, jnp.column_stack([gradient, data[:, 3]]), rest.stiffness)
        push = rate * (smooth * mesh.mobile - gradient / forces[:, 3:])
        velocity = MOMENTUM * motion.velocity + push
        step = MOMENTUM * velocity + push
        share = jnp.minimum(1, MAX_STEP_MM * jax.lax.rsqrt((step**2).sum(axis=1, keepdims=True) + 1e-12))
        share *= deformation.safe_share(mesh, motion.positions, share * step)
        # The trapezoid rule: this gradient counts for half of the step that led here, and half of the next.
        gain = motion.gain - jnp.vdot(gradient, share * step + MOMENTUM * motion.velocity) / 2
        return Motion(motion.positions + share * step, share * velocity, cells, gain)

    return jax.lax.fori_loop(0, steps, advance, start._replace(gain=jnp.zeros_like(start.gain)))
