"""The tetrahedral mesh, and barycentric interpolation within it.

Small matrices are stacked along their last axis, which XLA turns into vector instructions.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from bids_msseg.model.blocks import Block, fold_blocks

Matrix = Float[Array, "3 3 tet"]
# The inverse edge matrix, whose rows are the gradients of weights 1 to 3, then the first corner.
Frames = Float[Array, "tet 12"]
Result = TypeVar("Result")


class Mesh(NamedTuple):
    """The undeformed mesh in atlas mm. `neighbors[t, j]` lies opposite corner j, and is t itself at the border."""

    nodes: Float[Array, "node 3"]
    tetrahedra: Int[Array, "tet 4"]
    neighbors: Int[Array, "tet 4"]
    mobile: Bool[Array, "node 3"]


class Location(NamedTuple):
    """Each point's tetrahedron, and its barycentric weights there: the paper's psi."""

    cells: Int[Array, " point"]
    weights: Float[Array, "point 4"]


def take(rows: Array, index: Array) -> Array:
    return rows.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def put(rows: Array, index: Array, values: Array) -> Array:
    return rows.at[index].set(values, mode="promise_in_bounds", wrap_negative_indices=False)


def add_rows(totals: Array, index: Array, rows: Array) -> Array:
    return totals.at[index].add(rows, mode="promise_in_bounds", wrap_negative_indices=False)


def once(compute: Callable[[], Result], index: Int[Array, "..."]) -> Result:
    """Store a result that XLA would compute anew in each use. The branch, on any `index` array, is always taken."""
    shapes = jax.eval_shape(compute)
    return jax.lax.cond(index.ravel()[0] >= 0, compute, lambda: jax.tree.map(jnp.zeros_like, shapes))


def dot(a: Iterable[Array], b: Iterable[Array]) -> Array:
    terms = [x * y for x, y in zip(a, b, strict=True)]
    return sum(terms[1:], terms[0])


def transpose(a: Matrix) -> Matrix:
    return a.swapaxes(0, 1)


def product(a: Float[Array, "row 3 tet"], b: Matrix) -> Float[Array, "row 3 tet"]:
    return dot([a[:, k, None] for k in range(3)], b)


def determinant(a: Matrix) -> Float[Array, " tet"]:
    return dot(a[0], [a[1, j - 2] * a[2, j - 1] - a[1, j - 1] * a[2, j - 2] for j in range(3)])


def inverse(a: Matrix, index: Int[Array, "..."]) -> tuple[Matrix, Float[Array, " tet"]]:
    """With the determinant. `index` is for `once`."""
    around, scale = once(lambda: (jnp.pad(a, [(0, 2), (0, 2), (0, 0)], "wrap"), determinant(a)), index)
    cofactors = around[1:4, 1:4] * around[2:, 2:] - around[1:4, 2:] * around[2:, 1:4]
    return once(lambda: transpose(cofactors) / scale, index), scale


def edges(positions: Float[Array, "node 3"], tetrahedra: Int[Array, "tet 4"]) -> Matrix:
    """Its columns lead from each tetrahedron's first corner to the other three."""
    corners = take(positions, tetrahedra.T)
    return once(lambda: (corners[1:] - corners[:1]).transpose(2, 0, 1), tetrahedra)


def frames(positions: Float[Array, "node 3"], tetrahedra: Int[Array, "tet 4"]) -> Frames:
    def fill(table: Frames, block: Block) -> Frames:
        own = block.of(tetrahedra)
        gradients = inverse(edges(positions, own), own)[0]
        return block.stored(table, jnp.hstack([gradients.reshape(9, -1).T, take(positions, own[:, 0])]))

    return fold_blocks(fill, jnp.zeros((len(tetrahedra), 12), positions.dtype), len(tetrahedra))


def barycentric(frame: Float[Array, "12 point"], points: Float[Array, "3 point"]) -> list[Array]:
    offset = [points[axis] - frame[9 + axis] for axis in range(3)]
    u, v, w = (dot(frame[3 * j : 3 * j + 3], offset) for j in range(3))
    return [1 - u - v - w, u, v, w]


def interpolate(
    values: Float[Array, "node channel"], tetrahedra: Int[Array, "tet 4"], location: Location
) -> Float[Array, "point channel"]:
    """The paper's equation 1."""
    nodes = take(tetrahedra, location.cells)
    return dot([location.weights[:, j, None] for j in range(4)], [take(values, nodes[:, j]) for j in range(4)])
