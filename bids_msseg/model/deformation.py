"""The topology-preserving deformation prior (Ashburner et al. 2000).

A tetrahedron costs K V (1 + det J) (|J|^2 + |J^-1|^2 - 6), and infinitely much if it folds. J and V are measured in
the head, where `metric`, the linear part of the atlas's placement, takes atlas space.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from bids_msseg.model.mesh import Matrix, Mesh, add_rows, dot, edges, flatten, inverse, product, transpose

STIFFNESS = 0.1
# No step may leave a tetrahedron with less than this share of its volume.
MAX_SQUEEZE = 0.4


class Rest(NamedTuple):
    """The shape that costs nothing. `scale` is K V."""

    metric: Float[Array, "3 3"]
    inverse_edges: Matrix
    scale: Float[Array, " tet"]
    stiffness: Float[Array, ""]


@jax.jit
def at_rest(
    positions: Float[Array, "node 3"], tetrahedra: Int[Array, "tet 4"], metric: Float[Array, "3 3"], stiffness: float
) -> Rest:
    inverse_edges, determinant = inverse(edges(positions @ metric.T, tetrahedra)[1])
    return Rest(metric, inverse_edges, stiffness * determinant / 6, jnp.asarray(stiffness))


def _jacobians(rest: Rest, positions: Float[Array, "node 3"], tetrahedra: Int[Array, "tet 4"]) -> Matrix:
    return product(edges(positions @ rest.metric.T, tetrahedra)[1], rest.inverse_edges)


def _squared_norm(matrix: Matrix) -> Array:
    return dot(flatten(matrix), flatten(matrix))


@jax.jit
def volume_ratios(
    rest: Rest, positions: Float[Array, "node 3"], tetrahedra: Int[Array, "tet 4"]
) -> Float[Array, " tet"]:
    return inverse(_jacobians(rest, positions, tetrahedra))[1]


def cost_and_gradient(
    rest: Rest, positions: Float[Array, "node 3"], tetrahedra: Int[Array, "tet 4"]
) -> tuple[Float[Array, ""], Float[Array, "node 3"]]:
    forward = _jacobians(rest, positions, tetrahedra)
    backward, ratio = inverse(forward)
    strain = _squared_norm(forward) + _squared_norm(backward) - 6
    cost = jnp.where(ratio > 0, rest.scale * (1 + ratio) * strain, jnp.inf).sum()
    return cost, forces(rest, positions, tetrahedra)[:, :3]


def forces(rest: Rest, positions: Float[Array, "node 3"], tetrahedra: Int[Array, "tet 4"]) -> Float[Array, "node 4"]:
    """The cost's gradient, then roughly its second derivative in each node, which soars beside a flat tetrahedron."""
    forward = _jacobians(rest, positions, tetrahedra)
    backward, ratio = inverse(forward)
    strain = _squared_norm(forward) + _squared_norm(backward) - 6
    cubed = product(product(backward, transpose(backward)), backward)
    by_volume, by_strain = rest.scale * ratio * strain, 2 * rest.scale * (1 + ratio)
    stress = [
        [by_volume * backward[j][i] + by_strain * (forward[i][j] - cubed[j][i]) for j in range(3)] for i in range(3)
    ]
    pulls, gradients = _by_corner(product(rest.inverse_edges, transpose(stress))), _by_corner(rest.inverse_edges)
    squeeze = _squared_norm(backward) / 3
    bends = [dot(g, g) + squeeze * dot(h, h) for g, h in zip(gradients, product(gradients, backward), strict=True)]
    rows = jnp.stack(
        flatten([[*pull, 1.35 * by_strain * bend] for pull, bend in zip(pulls, bends, strict=True)]), axis=1
    )
    totals = add_rows(jnp.zeros((len(positions), 4), positions.dtype), tetrahedra.ravel(), rows.reshape(-1, 4))
    return jnp.column_stack([totals[:, :3] @ rest.metric, totals[:, 3] * jnp.sum(rest.metric**2) / 3])


def _by_corner(by_edge: Matrix) -> Matrix:
    return [[-(x + y + z) for x, y, z in transpose(by_edge)], *by_edge]


def safe_share(mesh: Mesh, positions: Float[Array, "node 3"], step: Float[Array, "node 3"]) -> Float[Array, "node 1"]:
    """A share of each node's step that folds nothing."""
    share, settled = restrained_share(mesh, positions, step, 30)
    return share * settled


def restrained_share(
    mesh: Mesh, positions: Float[Array, "node 3"], step: Float[Array, "node 3"], turns: int
) -> tuple[Float[Array, "node 1"], Bool[Array, ""]]:
    """How much of its step each node may take, and whether that is known to squeeze nothing after so many turns.

    One sliver would otherwise shorten the step of the whole mesh.
    """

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
    _, share, tight = jax.lax.while_loop(lambda state: state[2].any() & (state[0] < turns), hold_back, start)
    return share[:, None], ~tight.any()
