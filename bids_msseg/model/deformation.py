"""The topology-preserving deformation prior (Ashburner et al. 2000).

A tetrahedron costs K V (1 + det J) (|J|^2 + |J^-1|^2 - 6), and infinitely much if it folds. J and V are measured in
the head, where `metric`, the linear part of the atlas's placement, takes atlas space.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from bids_msseg.model.blocks import Block, fold_blocks
from bids_msseg.model.mesh import (
    Matrix,
    Mesh,
    add_rows,
    determinant,
    dot,
    edges,
    inverse,
    once,
    product,
    transpose,
)
from bids_msseg.programs.compiling import program

STIFFNESS = 0.1
# No step may leave a tetrahedron with less than this share of its volume.
MAX_SQUEEZE = 0.4


class Rest(NamedTuple):
    """The shape that costs nothing. `scale` is K V."""

    metric: Float[Array, "3 3"]
    inverse_edges: Matrix
    scale: Float[Array, " tet"]
    stiffness: Float[Array, ""]


@program()
def at_rest(
    positions: Float[Array, "node 3"], tetrahedra: Int[Array, "tet 4"], metric: Float[Array, "3 3"], stiffness: float
) -> Rest:
    inverse_edges, volumes = inverse(edges(positions @ metric.T, tetrahedra), tetrahedra)
    return Rest(metric, inverse_edges, stiffness * volumes / 6, jnp.asarray(stiffness))


def _squared_norm(matrix: Matrix) -> Float[Array, " tet"]:
    entries = [matrix[i, j] for i in range(3) for j in range(3)]
    return dot(entries, entries)


@program()
def volume_ratios(
    rest: Rest, positions: Float[Array, "node 3"], tetrahedra: Int[Array, "tet 4"]
) -> Float[Array, " tet"]:
    return determinant(edges(positions @ rest.metric.T, tetrahedra)) * determinant(rest.inverse_edges)


def cost_and_forces(
    rest: Rest, positions: Float[Array, "node 3"], tetrahedra: Int[Array, "tet 4"]
) -> tuple[Float[Array, ""], Float[Array, "node 4"]]:
    """The forces are the gradient, then roughly the second derivative, which soars beside a flat tetrahedron."""
    placed = positions @ rest.metric.T

    def add(sums: tuple[Array, Array], block: Block) -> tuple[Array, Array]:
        own = block.of(tetrahedra)
        costs, rows = _strain(
            edges(placed, own), block.of(rest.inverse_edges, -1), block.of(rest.scale) * block.fresh, own
        )
        return sums[0] + costs, add_rows(sums[1], own.T.ravel(), rows.swapaxes(1, 2).reshape(-1, 4))

    start = (jnp.zeros((), positions.dtype), jnp.zeros((len(positions), 4), positions.dtype))
    cost, totals = fold_blocks(add, start, len(tetrahedra))
    return cost, jnp.column_stack([totals[:, :3] @ rest.metric, totals[:, 3] * jnp.sum(rest.metric**2) / 3])


def _strain(
    edge_matrix: Matrix, inverse_edges: Matrix, scale: Float[Array, " tet"], index: Int[Array, "..."]
) -> tuple[Float[Array, ""], Float[Array, "corner 4 tet"]]:
    stored = partial(once, index=index)
    forward = stored(lambda: product(edge_matrix, inverse_edges))
    backward, ratio = inverse(forward, index)
    squeeze, squared = stored(lambda: (_squared_norm(backward), product(backward, transpose(backward))))
    strain = _squared_norm(forward) + squeeze - 6
    by_volume, by_strain = stored(lambda: (scale * ratio * strain, 2 * scale * (1 + ratio)))
    stress = stored(lambda: by_volume * backward + by_strain * (transpose(forward) - product(squared, backward)))
    gradients = stored(lambda: jnp.concatenate([-sum(inverse_edges)[None], inverse_edges]))  # type: ignore[index]
    pulls, deformed = stored(lambda: (product(gradients, stress), product(gradients, backward)))
    bends = stored(
        lambda: 1.35 * by_strain * sum(gradients[:, k] ** 2 + squeeze / 3 * deformed[:, k] ** 2 for k in range(3))
    )
    cost = jnp.where(ratio > 0, by_strain / 2 * strain, jnp.inf).sum()
    return cost, jnp.concatenate([pulls, bends[:, None]], axis=1)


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

    def volumes(moved: Float[Array, "node 3"], tetrahedra: Int[Array, "tet 4"]) -> Float[Array, " tet"]:
        return determinant(edges(moved, tetrahedra))

    def at_start(least: Array, block: Block) -> Array:
        return block.stored(least, MAX_SQUEEZE * volumes(positions, block.of(mesh.tetrahedra)))

    count = len(mesh.tetrahedra)
    least = fold_blocks(at_start, jnp.zeros(count, positions.dtype), count)

    def squeezing(share: Float[Array, " node"]) -> Bool[Array, " node"]:
        moved = positions + share[:, None] * step

        def mark(hits: Array, block: Block) -> Array:
            own = block.of(mesh.tetrahedra)
            tight = volumes(moved, own) < block.of(least)
            return jax.lax.cond(
                tight.any(), lambda: add_rows(hits, own.ravel(), tight.repeat(4).astype(jnp.int32)), lambda: hits
            )

        return fold_blocks(mark, jnp.zeros_like(share, jnp.int32), count) > 0

    def hold_back(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        turn, share, hit = state
        share = jnp.where(hit & (turn >= 0), jnp.where(turn < 2, 0.4 * share, 0), share)
        return turn + 1, share, squeezing(share)

    start = (jnp.int32(-1), jnp.ones_like(positions[:, 0]), jnp.ones(len(positions), bool))
    _, share, hit = jax.lax.while_loop(lambda state: state[2].any() & (state[0] < turns), hold_back, start)
    return share[:, None], ~hit.any()
