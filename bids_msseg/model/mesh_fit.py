"""Moving the mesh's nodes to fit the voxels, with the intensity model held still (the paper's first appendix).

The cost is that of the deformation (`deformation.py`) plus that of the data,

    - sum_i volume_i log( sum_k likelihood_ik prior_ik ),        prior_ik = sum_j alpha_j^k psi_j^i

The paper minimises it by L-BFGS. But the data cost has a kink wherever a voxel crosses a face, and a line search turns
those into arbitrary choices, which differ from one processor to the next. So here the nodes descend with momentum, each
by its gradient over its own curvature.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from bids_msseg.compilation.jit import cached_jit
from bids_msseg.model import deformation
from bids_msseg.model.blocks import Block, fold_blocks
from bids_msseg.model.deformation import Rest
from bids_msseg.model.lattices import lattices, smooth_step
from bids_msseg.model.location import next_tets
from bids_msseg.model.mesh import Frames, Mesh, add_rows, barycentric, dot, frames, materialize, take

# A voxel that its tetrahedron all but rules out has a huge log-likelihood slope over a negligible distance. Capping
# the slope, per mm, keeps those few voxels from steering the descent.
MAX_SLOPE = 3.0
MAX_STEP_MM = 1.0
MOMENTUM = 0.87
# Only a nearly flat tetrahedron pushes a node this hard, at a stiffness of one. Its force would drag the
# whole region away. So its curvature counts in the smooth steps too, which holds them until its own nodes relieve it.
SLIVER_FORCE = 2e4


class DataTerm(NamedTuple):
    """All that the data cost needs besides the nodes' positions.

    priors: each class's probability at the nodes.
    points, volumes: of the voxels, as in `VoxelSample`.
    likelihoods: of each voxel's intensities under each class.
    """

    priors: Float[Array, "node class"]
    points: Float[Array, "3 point"]
    volumes: Float[Array, " point"]
    likelihoods: Float[Array, "point class"]


class Motion(NamedTuple):
    """The state of the descent. `tets` holds each voxel's tetrahedron."""

    positions: Float[Array, "node 3"]
    velocity: Float[Array, "node 3"]
    tets: Int[Array, " point"]


def data_derivatives(
    mesh: Mesh, data_term: DataTerm, positions: Float[Array, "node 3"], tets: Int[Array, " point"]
) -> tuple[Float[Array, "node 4"], Int[Array, " point"]]:
    """For each node, the data cost's gradient and then its curvature. Also the voxels' new tetrahedra.

    Moving a node carries the atlas past a voxel as if the voxel had moved the other way, times the node's barycentric
    weight. So a node's gradient is a weighted sum of the spatial slopes of its voxels' log likelihoods.

    The voxels are not located anew. Each crosses up to two faces in a call, which keeps up with the mesh.
    """
    tables = frames(positions, mesh.tetrahedra)

    def add(state: tuple[Array, Array], block: Block) -> tuple[Array, Array]:
        volumes = block.of(data_term.volumes) * block.fresh
        part = DataTerm(data_term.priors, block.of(data_term.points, 1), volumes, block.of(data_term.likelihoods))
        derivatives, new_tets = state
        derivatives, found = _add_derivatives(mesh, tables, part, block.of(tets), derivatives)
        return derivatives, block.stored(new_tets, found)

    return fold_blocks(add, (jnp.zeros((len(positions), 4), positions.dtype), jnp.zeros_like(tets)), len(tets))


def _add_derivatives(
    mesh: Mesh, tables: Frames, data_term: DataTerm, tets: Int[Array, " point"], derivatives: Float[Array, "node 4"]
) -> tuple[Float[Array, "node 4"], Int[Array, " point"]]:
    """Add one block of voxels to the nodes' derivatives."""
    tets = materialize(lambda: next_tets(mesh, barycentric(take(tables, tets).T, data_term.points), tets), tets)
    nodes, frame = take(mesh.tetrahedra, tets), materialize(lambda: take(tables, tets).T, tets)
    signed_weights = materialize(lambda: barycentric(frame, data_term.points), tets)
    weights = [jnp.maximum(weight, 0) for weight in signed_weights]

    def at_corners() -> Float[Array, "point 4"]:
        """What each voxel's likelihood would be if it lay at each corner of its tetrahedron."""
        priors, classes = take(data_term.priors, nodes), range(data_term.priors.shape[1])
        return dot([priors[:, :, k] for k in classes], [data_term.likelihoods[:, k, None] for k in classes])

    # The likelihood is linear within a tetrahedron, so its slope follows from its rise along the three edges.
    corners = list(materialize(at_corners, tets).T)
    rises = [corner - corners[0] for corner in corners[1:]]
    likelihood = dot(weights, corners)
    slope = materialize(lambda: dot(rises, frame[:9].reshape(3, 3, -1)) / likelihood, tets)
    squared_slope = dot(slope, slope)
    cap = materialize(lambda: jnp.minimum(1, MAX_SLOPE * jax.lax.rsqrt(squared_slope + 1e-12)), tets)
    # Each voxel's capped slope, and its curvature, which is the square of that. Both go to the corners in proportion to
    # psi. For the curvature, psi^2 would be right if a node moved alone, but its neighbours move too.
    rows = materialize(lambda: (data_term.volumes * cap * jnp.vstack([slope, cap * squared_slope])).T, tets)
    for j, weight in enumerate(weights):
        derivatives = add_rows(derivatives, nodes[:, j], rows * weight[:, None])
    return derivatives, next_tets(mesh, signed_weights, tets)


@cached_jit()
def deform(mesh: Mesh, rest: Rest, data_term: DataTerm, start: Motion, steps: int, rate: float) -> Motion:
    """Lower the sum of the data and deformation costs by Nesterov's method, without ever folding a tetrahedron.

    `rate` scales each step: 1 would be a Newton step for a node that moved alone. It must be well below that, since the
    curvatures leave out the kinks at the faces, and the nodes move together.
    """
    grids = lattices(mesh.nodes)

    def advance(_: int, motion: Motion) -> Motion:
        data, tets = data_derivatives(mesh, data_term, motion.positions, motion.tets)
        strain = deformation.cost_and_derivatives(rest, motion.positions, mesh.tetrahedra)[1]
        derivatives = data + strain
        gradient = derivatives[:, :3] * mesh.mobile
        at_sliver = (strain[:, :3] ** 2).sum(axis=1) > (SLIVER_FORCE * rest.stiffness) ** 2
        smooth = smooth_step(grids, jnp.column_stack([gradient, data[:, 3] + at_sliver * strain[:, 3]]), rest.stiffness)
        # Each node's own Newton step, and the smooth one that it shares with its neighbours.
        push = rate * (smooth * mesh.mobile - gradient / derivatives[:, 3:])
        velocity = MOMENTUM * motion.velocity + push
        step = MOMENTUM * velocity + push
        # The step is shortened where it is too long, or would fold a tetrahedron.
        share = jnp.minimum(1, MAX_STEP_MM * jax.lax.rsqrt((step**2).sum(axis=1, keepdims=True) + 1e-12))
        share *= deformation.safe_share(mesh, motion.positions, share * step)
        return Motion(motion.positions + share * step, share * velocity, tets)

    return jax.lax.fori_loop(0, steps, advance, start)
