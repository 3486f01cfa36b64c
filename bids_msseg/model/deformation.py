"""The prior on the mesh's deformation, p(theta_l), which keeps it from tearing or folding (Ashburner et al. 2000).

Minus its log is a sum over the tetrahedra. With J the Jacobian of the map from a tetrahedron's shape at rest to its
deformed shape, V its volume at rest and K the stiffness, one costs

    K V (1 + det J) (|J|^2 + |J^-1|^2 - 6)

in Frobenius norms, and infinitely much if it folds (det J <= 0). These three letters mean other things in the paper.
J and V are measured in the head's mm, after the atlas has been affinely placed. The gradient is written out by hand,
since the estimate of the curvature shares its terms.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from bids_msseg.compilation.jit import cached_jit
from bids_msseg.model.blocks import Block, fold_blocks
from bids_msseg.model.mesh import (
    Matrices,
    Mesh,
    add_rows,
    determinant,
    dot,
    edges,
    inverse,
    materialize,
    product,
    transpose,
)

# K. The paper does not give it, and this is the value of its authors' software.
STIFFNESS = 0.1
# A step squeezes a tetrahedron if it leaves it with less than this share of its volume.
LEAST_VOLUME_SHARE = 0.4
# A node that squeezes a tetrahedron has its step cut to this share, twice at most. After that it stays where it is.
HOLD_BACK = 0.4
MOST_TURNS = 30


class Rest(NamedTuple):
    """The shape of the mesh that costs nothing.

    atlas_to_head: the linear map from the atlas's mm to the head's, from the affine registration.
    inverse_edges: the inverse of each tetrahedron's edge matrix. A deformed edge matrix times this is J.
    scale: K V of each tetrahedron.
    """

    atlas_to_head: Float[Array, "3 3"]
    inverse_edges: Matrices
    scale: Float[Array, " tet"]
    stiffness: Float[Array, ""]


@cached_jit()
def at_rest(
    positions: Float[Array, "node 3"],
    tetrahedra: Int[Array, "tet 4"],
    atlas_to_head: Float[Array, "3 3"],
    stiffness: float,
) -> Rest:
    """Take the mesh with its nodes at `positions` as the shape that costs nothing."""
    # The determinant of the edge matrix is six times the volume.
    inverse_edges, determinants = inverse(edges(positions @ atlas_to_head.T, tetrahedra), tetrahedra)
    return Rest(atlas_to_head, inverse_edges, stiffness * determinants / 6, jnp.asarray(stiffness))


def _squared_norm(matrix: Matrices) -> Float[Array, " tet"]:
    entries = [matrix[i, j] for i in range(3) for j in range(3)]
    return dot(entries, entries)


@cached_jit()
def volume_ratios(
    rest: Rest, positions: Float[Array, "node 3"], tetrahedra: Int[Array, "tet 4"]
) -> Float[Array, " tet"]:
    """det J: each tetrahedron's volume over its volume at rest."""
    return determinant(edges(positions @ rest.atlas_to_head.T, tetrahedra)) * determinant(rest.inverse_edges)


def cost_and_derivatives(
    rest: Rest, positions: Float[Array, "node 3"], tetrahedra: Int[Array, "tet 4"]
) -> tuple[Float[Array, ""], Float[Array, "node 4"]]:
    """The deformation cost, and for each node a row of four numbers.

    The first three are the cost's gradient. The fourth estimates its second derivative, which is very large beside a
    nearly flat tetrahedron. The optimisers divide by it to get each node's step.
    """
    placed = positions @ rest.atlas_to_head.T

    def add(sums: tuple[Array, Array], block: Block) -> tuple[Array, Array]:
        cost, totals = sums
        corners, scale = block.of(tetrahedra), block.of(rest.scale) * block.fresh
        block_cost, derivatives = _strain(edges(placed, corners), block.of(rest.inverse_edges, -1), scale, corners)
        return cost + block_cost, add_rows(totals, corners.T.ravel(), derivatives.swapaxes(1, 2).reshape(-1, 4))

    start = (jnp.zeros((), positions.dtype), jnp.zeros((len(positions), 4), positions.dtype))
    cost, totals = fold_blocks(add, start, len(tetrahedra))
    # The chain rule takes both from the head's mm back to the atlas's.
    return cost, jnp.column_stack(
        [totals[:, :3] @ rest.atlas_to_head, totals[:, 3] * jnp.sum(rest.atlas_to_head**2) / 3]
    )


def _strain(
    edge_matrix: Matrices, inverse_edges: Matrices, scale: Float[Array, " tet"], index: Int[Array, "..."]
) -> tuple[Float[Array, ""], Float[Array, "corner 4 tet"]]:
    """The cost of a block of tetrahedra, and the derivatives on their corners. `index` is only for `materialize`."""
    stored = partial(materialize, index=index)
    jacobian = stored(lambda: product(edge_matrix, inverse_edges))
    inverted, volume_ratio = inverse(jacobian, index)
    inverted_norm, inverted_gram = stored(lambda: (_squared_norm(inverted), product(inverted, transpose(inverted))))
    strain = _squared_norm(jacobian) + inverted_norm - 6

    # The cost's derivative by J, transposed: one term through det J, and one through the two norms.
    by_volume, by_strain = stored(lambda: (scale * volume_ratio * strain, 2 * scale * (1 + volume_ratio)))
    stress = stored(lambda: by_volume * inverted + by_strain * (transpose(jacobian) - product(inverted_gram, inverted)))
    # How J changes when each corner moves. These rows are the gradients of the barycentric weights at rest.
    rest_gradients = stored(lambda: jnp.concatenate([-sum(inverse_edges)[None], inverse_edges]))  # type: ignore[index]
    gradients, deformed_gradients = stored(lambda: (product(rest_gradients, stress), product(rest_gradients, inverted)))
    # Moving a corner changes J in proportion to its gradient at rest, and J^-1 to its deformed gradient times |J^-1|.
    curvatures = stored(
        lambda: (
            by_strain
            * sum(rest_gradients[:, k] ** 2 + inverted_norm / 3 * deformed_gradients[:, k] ** 2 for k in range(3))
        )
    )
    cost = jnp.where(volume_ratio > 0, by_strain / 2 * strain, jnp.inf).sum()
    return cost, jnp.concatenate([gradients, curvatures[:, None]], axis=1)


def safe_share(mesh: Mesh, positions: Float[Array, "node 3"], step: Float[Array, "node 3"]) -> Float[Array, "node 1"]:
    """The share of its step, from 0 to 1, that each node may take so that no tetrahedron is squeezed.

    If holding back single nodes does not achieve that, no node moves.
    """
    share, settled = restrained_share(mesh, positions, step)
    return share * settled


def restrained_share(
    mesh: Mesh, positions: Float[Array, "node 3"], step: Float[Array, "node 3"]
) -> tuple[Float[Array, "node 1"], Bool[Array, ""]]:
    """The share of its step that each node may take, and whether no tetrahedron is then squeezed too much.

    Only the corners of squeezed tetrahedra are held back, since one sliver would otherwise shorten the step of the
    whole mesh. That can squeeze their neighbours, so it is repeated up to `MOST_TURNS` times.
    """

    def volumes(moved: Float[Array, "node 3"], tetrahedra: Int[Array, "tet 4"]) -> Float[Array, " tet"]:
        return determinant(edges(moved, tetrahedra))

    def at_start(least: Array, block: Block) -> Array:
        return block.stored(least, LEAST_VOLUME_SHARE * volumes(positions, block.of(mesh.tetrahedra)))

    count = len(mesh.tetrahedra)
    least = fold_blocks(at_start, jnp.zeros(count, positions.dtype), count)

    def squeezing(share: Float[Array, " node"]) -> Bool[Array, " node"]:
        """Which nodes are corners of a tetrahedron that these shares would squeeze."""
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
        share = jnp.where(hit & (turn >= 0), jnp.where(turn < 2, HOLD_BACK * share, 0), share)
        return turn + 1, share, squeezing(share)

    # Turn -1 holds nothing back. It only finds the nodes that the whole step would squeeze.
    start = (jnp.int32(-1), jnp.ones_like(positions[:, 0]), jnp.ones(len(positions), bool))
    _, share, hit = jax.lax.while_loop(lambda state: state[2].any() & (state[0] < MOST_TURNS), hold_back, start)
    return share[:, None], ~hit.any()
