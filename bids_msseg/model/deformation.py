"""The prior on the mesh's deformation, p(theta_l), which keeps it from tearing or folding (Ashburner et al. 2000).

Minus its log is a sum over the tetrahedra. With J the Jacobian of the map from a tetrahedron's shape at rest to its
deformed shape, V its volume at rest and K the stiffness, one costs

    K V (1 + det J) (|J|^2 + |J^-1|^2 - 6)

in Frobenius norms, and infinitely much if it folds (det J <= 0). These three letters mean other things in the paper.
J and V are measured in the head's mm, after the atlas has been affinely placed. The gradient is written out by hand,
since the estimate of the curvature shares its terms.
"""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from bids_msseg.compilation.jit import cached_jit
from bids_msseg.model.blocks import Block, Span, fold_blocks, materialize, only_if, parts_of
from bids_msseg.model.mesh import (
    Matrices,
    Mesh,
    add_rows,
    determinant,
    dot,
    edges,
    inverse,
    product,
    take,
    transpose,
)
from bids_msseg.threads import each

# K. The paper does not give it, and this is the value of its authors' software.
STIFFNESS = 0.1
# A step squeezes a tetrahedron if it leaves it with less than this share of its volume.
LEAST_VOLUME_SHARE = 0.4
# A node that squeezes a tetrahedron has its step cut to this share, twice at most. After that it stays where it is.
HOLD_BACK = 0.4
MOST_TURNS = 30
# How each of the three edges changes when each of the four corners moves.
CORNER_EDGES = np.array([[-1, -1, -1], [1, 0, 0], [0, 1, 0], [0, 0, 1]], np.float32)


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
    mesh: Mesh, positions: Float[Array, "node 3"], atlas_to_head: Float[Array, "3 3"], stiffness: float
) -> Rest:
    """Take the mesh with its nodes at `positions` as the shape that costs nothing."""
    # The determinant of the edge matrix is six times the volume.
    inverse_edges, determinants = inverse(edges(positions @ atlas_to_head.T, mesh.tetrahedra))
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


@cached_jit()
def derivatives(mesh: Mesh, rest: Rest, positions: Float[Array, "node 3"], span: Span) -> Float[Array, "node 4"]:
    """For each node, four numbers from the cost of the tetrahedra in `span`.

    The first three are the cost's gradient. The fourth estimates its second derivative, which is very large beside a
    nearly flat tetrahedron. The descent divides by it to get each node's step.
    """
    placed = materialize(dot(positions.T[:, :, None], rest.atlas_to_head.T))

    def add(totals: Array, block: Block) -> Array:
        corners, scale = block.of(mesh.tetrahedra), block.of(rest.scale) * block.fresh
        rows = _strain(edges(placed, corners), materialize(block.of(rest.inverse_edges, -1)), materialize(scale))
        return add_rows(totals, materialize(corners.T).ravel(), materialize(rows.swapaxes(1, 2)).reshape(-1, 4))

    totals = fold_blocks(add, jnp.zeros((len(positions), 4), positions.dtype), len(mesh.tetrahedra), span)
    # The chain rule takes both from the head's mm back to the atlas's.
    return totals @ jax.scipy.linalg.block_diag(rest.atlas_to_head, jnp.sum(rest.atlas_to_head**2) / 3)


def _strain(
    edge_matrix: Matrices, inverse_edges: Matrices, scale: Float[Array, " tet"]
) -> Float[Array, "corner 4 tet"]:
    """The derivatives of each tetrahedron's cost on its corners."""
    jacobian = materialize(product(edge_matrix, inverse_edges))
    inverted, volume_ratio = inverse(jacobian)
    inverted_norm, inverted_gram = materialize((_squared_norm(inverted), product(inverted, transpose(inverted))))
    strain = _squared_norm(jacobian) + inverted_norm - 6

    # The cost's derivative by J, transposed: one term through det J, and one through the two norms.
    by_volume, by_strain = materialize((scale * volume_ratio * strain, 2 * scale * (1 + volume_ratio)))
    stress = materialize(by_volume * inverted + by_strain * (transpose(jacobian) - product(inverted_gram, inverted)))
    # How J changes when each corner moves. These rows are the gradients of the barycentric weights at rest.
    rest_gradients = materialize(dot(CORNER_EDGES.T[:, :, None, None], inverse_edges))
    gradients, deformed_gradients = materialize((product(rest_gradients, stress), product(rest_gradients, inverted)))
    # Moving a corner changes J in proportion to its gradient at rest, and J^-1 to its deformed gradient times |J^-1|.
    squares = sum(rest_gradients[:, k] ** 2 + inverted_norm / 3 * deformed_gradients[:, k] ** 2 for k in range(3))
    return materialize(jnp.concatenate([gradients, materialize(by_strain * squares)[:, None]], axis=1))


def restrained_share(
    mesh: Mesh, positions: Float[Array, "node 3"], step: Float[ArrayLike, "node 3"]
) -> tuple[Float[Array, "node 1"], Bool[Array, ""]]:
    """The share of its step that each node may take, from 0 to 1, and whether no tetrahedron is then squeezed.

    Only the corners of squeezed tetrahedra are held back, since one sliver would otherwise shorten the step of the
    whole mesh. That can squeeze their neighbours, so it is repeated up to `MOST_TURNS` times. The first look is the
    slowest, so the parts of the mesh get it side by side.
    """
    hits = each(lambda span: _squeezing(mesh, positions, step, span, None), parts_of(int(mesh.used)))
    return _hold_back(mesh, positions, step, hits)


@cached_jit()
def _squeezing(
    mesh: Mesh,
    positions: Float[Array, "node 3"],
    step: Float[Array, "node 3"],
    span: Span,
    suspects: Bool[Array, " node"] | None,
) -> Bool[Array, " node"]:
    """The corners of the tetrahedra that the step would squeeze. It may be known that each has one of `suspects`."""
    moved = materialize(positions + step)

    def mark(hits: Array, block: Block) -> Array:
        own = materialize(block.of(mesh.tetrahedra))

        def squeezed() -> Bool[Array, " tet"]:
            before, after = (determinant(edges(places, own)) for places in (positions, moved))
            return (after < LEAST_VOLUME_SHARE * before) & block.fresh

        if suspects is None:
            tight = squeezed()
        else:
            tight = only_if(take(suspects, own.ravel()).any(), squeezed, jnp.zeros_like(block.fresh))
        return only_if(tight.any(), lambda: add_rows(hits, own.ravel(), tight.repeat(4).astype(jnp.int32)), hits)

    return fold_blocks(mark, jnp.zeros(len(positions), jnp.int32), len(mesh.tetrahedra), span) > 0


@cached_jit()
def _hold_back(
    mesh: Mesh, positions: Float[Array, "node 3"], step: Float[Array, "node 3"], hits: list[Bool[Array, " node"]]
) -> tuple[Float[Array, "node 1"], Bool[Array, ""]]:
    def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        turn, share, hit = state
        share = jnp.where(hit[:, None], jnp.where(turn < 2, HOLD_BACK * share, 0), share)
        return turn + 1, share, _squeezing(mesh, positions, share * step, (0, mesh.used), hit)

    start = (jnp.int32(0), jnp.ones_like(positions[:, :1]), reduce(jnp.logical_or, hits))
    _, share, hit = jax.lax.while_loop(lambda state: state[2].any() & (state[0] < MOST_TURNS), advance, start)
    return share, ~hit.any()
