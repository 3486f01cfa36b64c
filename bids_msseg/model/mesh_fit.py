"""Moving the mesh's nodes to fit the voxels, with the intensity model held still (the paper's first appendix).

The cost is that of the deformation (`deformation.py`) plus that of the data,

    - sum_i volume_i log( sum_k likelihood_ik prior_ik ),        prior_ik = sum_j alpha_j^k psi_j^i

The paper minimises it by L-BFGS. But the data cost has a kink wherever a voxel crosses a face, and a line search turns
those into arbitrary choices, which differ from one processor to the next. So here the nodes descend with momentum: see
`descent.py`.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from bids_msseg.compilation.jit import cached_jit
from bids_msseg.model import descent
from bids_msseg.model.blocks import Block, fold_blocks, materialize
from bids_msseg.model.deformation import Rest
from bids_msseg.model.descent import Motion, Pace
from bids_msseg.model.location import next_tets, weights_in
from bids_msseg.model.mesh import Mesh, add_rows, barycentric, dot, take

# A voxel that its tetrahedron all but rules out has a huge log-likelihood slope over a negligible distance. Capping
# the slope, per mm, keeps those few voxels from steering the descent.
MAX_SLOPE = 3.0
MAX_STEP_MM = 1.0
MOMENTUM = 0.87


class DataTerm(NamedTuple):
    """All that the data cost of some voxels needs besides the nodes' positions.

    priors: each class's probability at the nodes.
    points, volumes: of the voxels, as in `VoxelSample`.
    likelihoods: of each voxel's intensities under each class.
    """

    priors: Float[Array, "class node"]
    points: Float[Array, "3 point"]
    volumes: Float[Array, " point"]
    likelihoods: Float[Array, "class point"]


@cached_jit()
def data_derivatives(
    mesh: Mesh, data_term: DataTerm, positions: Float[Array, "node 3"], tets: Int[Array, " point"]
) -> tuple[Float[Array, "node 4"], Int[Array, " point"]]:
    """For each node, the data cost's gradient and then its curvature. Also the voxels' new tetrahedra.

    Moving a node carries the atlas past a voxel as if the voxel had moved the other way, times the node's barycentric
    weight. So a node's gradient is a weighted sum of the spatial slopes of its voxels' log likelihoods.

    The voxels are not located anew. Each crosses up to two faces in a call, which keeps up with the mesh.
    """

    def add(state: tuple[Array, Array], block: Block) -> tuple[Array, Array]:
        points, likelihoods = materialize((block.of(data_term.points, 1), block.of(data_term.likelihoods, 1)))
        part = DataTerm(data_term.priors, points, block.of(data_term.volumes) * block.fresh, likelihoods)
        derivatives, new_tets = state
        derivatives, found = _add_derivatives(mesh, positions, part, materialize(block.of(tets)), derivatives)
        return derivatives, block.stored(new_tets, found)

    return fold_blocks(add, (jnp.zeros((len(positions), 4), positions.dtype), jnp.zeros_like(tets)), len(tets))


def _add_derivatives(
    mesh: Mesh,
    positions: Float[Array, "node 3"],
    data_term: DataTerm,
    tets: Int[Array, " point"],
    derivatives: Float[Array, "node 4"],
) -> tuple[Float[Array, "node 4"], Int[Array, " point"]]:
    """Add one block of voxels to the nodes' derivatives."""
    tets = next_tets(mesh, weights_in(mesh, positions, data_term.points, tets), tets)
    nodes = materialize(take(mesh.tetrahedra, tets))
    signed_weights, gradients = barycentric(positions, nodes, data_term.points)
    weights = materialize(jnp.maximum(jnp.stack(signed_weights), 0))
    # What each voxel's likelihood would be if it lay at each corner of its tetrahedron.
    by_corner = materialize(nodes.T)
    corners = materialize(dot([take(priors, by_corner) for priors in data_term.priors], data_term.likelihoods))
    # The likelihood is linear within a tetrahedron, so its slope follows from its rise along the three edges.
    slope = materialize(dot(corners[1:] - corners[0], gradients) / materialize(dot(weights, corners)))
    squared_slope = dot(slope, slope)
    cap = materialize(jnp.minimum(1, MAX_SLOPE * jax.lax.rsqrt(squared_slope + 1e-12)))
    # Each voxel's capped slope, and its curvature, which is the square of that. Both go to the corners in proportion to
    # psi. For the curvature, psi^2 would be right if a node moved alone, but its neighbours move too.
    rows = materialize((data_term.volumes * cap * jnp.vstack([slope, cap * squared_slope])).T)
    derivatives = add_rows(derivatives, by_corner.ravel(), materialize(weights[:, :, None] * rows).reshape(-1, 4))
    return derivatives, next_tets(mesh, signed_weights, tets)


def deform(
    mesh: Mesh,
    rest: Rest,
    data_terms: Sequence[DataTerm],
    start: Motion,
    tets: Sequence[Int[Array, " point"]],
    steps: int,
    rate: float,
) -> tuple[Motion, list[Int[Array, " point"]]]:
    """Lower the sum of the data and deformation costs. `tets` holds each voxel's tetrahedron, before and after.

    `rate` must be well below 1, since the curvatures leave out the kinks at the faces, and the nodes move together.
    """
    followed = list(tets)

    def pull(chunk: int, positions: Float[Array, "node 3"]) -> Float[Array, "node 4"]:
        derivatives, followed[chunk] = data_derivatives(mesh, data_terms[chunk], positions, followed[chunk])
        return derivatives

    pulls = [partial(pull, chunk) for chunk in range(len(data_terms))]
    return descent.descend(mesh, rest, pulls, start, steps, Pace(rate, MOMENTUM, 1.0, MAX_STEP_MM)), followed
