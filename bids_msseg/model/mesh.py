"""The atlas's tetrahedral mesh, and barycentric interpolation within it (the paper's equation 1).

The paper's vertices are called nodes here, and a point's `tet` is the number of the tetrahedron that holds it.

There is a 3 x 3 matrix for each of 300,000 tetrahedra. They are stacked along the last axis, and their products and
inverses are written out term by term, because XLA turns that into vector instructions.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from bids_msseg.model.blocks import Block, fold_blocks

Matrices = Float[Array, "3 3 tet"]
# The inverse edge matrix, whose rows are the gradients of weights 1 to 3, then the first corner.
Frames = Float[Array, "tet 12"]
Result = TypeVar("Result")


class Mesh(NamedTuple):
    """The undeformed mesh, in the atlas's mm.

    tetrahedra: the four nodes at each one's corners.
    neighbors: [t, j] is the tetrahedron across the face opposite corner j, and t itself at the border.
    mobile: along which axes each node may move. Those on the mesh's surface slide within it.
    """

    nodes: Float[Array, "node 3"]
    tetrahedra: Int[Array, "tet 4"]
    neighbors: Int[Array, "tet 4"]
    mobile: Bool[Array, "node 3"]


class Location(NamedTuple):
    """Each point's tetrahedron, and its barycentric weights there: the paper's psi."""

    tets: Int[Array, " point"]
    weights: Float[Array, "point 4"]


def take(rows: Array, index: Array) -> Array:
    """`rows[index]`, without the time that checking the index would take."""
    return rows.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def put(rows: Array, index: Array, values: Array) -> Array:
    """`rows.at[index].set(values)`, likewise."""
    return rows.at[index].set(values, mode="promise_in_bounds", wrap_negative_indices=False)


def add_rows(totals: Array, index: Array, rows: Array) -> Array:
    """`totals.at[index].add(rows)`, likewise."""
    return totals.at[index].add(rows, mode="promise_in_bounds", wrap_negative_indices=False)


def materialize(compute: Callable[[], Result], index: Int[Array, "..."]) -> Result:
    """`compute()`, stored in memory. This is for speed alone: read `materialize(lambda: x, index)` as `x`.

    XLA fuses a chain of operations into each place that uses its result, and so computes it several times. It does not
    fuse across a conditional. `index` is any array of indices: as they are never negative, the branch is always taken,
    but XLA cannot know that.
    """
    shapes = jax.eval_shape(compute)
    return jax.lax.cond(index.ravel()[0] >= 0, compute, lambda: jax.tree.map(jnp.zeros_like, shapes))


def dot(a: Iterable[Array], b: Iterable[Array]) -> Array:
    """The sum of a[k] * b[k], written out."""
    terms = [x * y for x, y in zip(a, b, strict=True)]
    return sum(terms[1:], terms[0])


def transpose(a: Matrices) -> Matrices:
    return a.swapaxes(0, 1)


def product(a: Float[Array, "row 3 tet"], b: Matrices) -> Float[Array, "row 3 tet"]:
    """Each tetrahedron's matrix product a @ b."""
    return dot([a[:, k, None] for k in range(3)], b)


def determinant(a: Matrices) -> Float[Array, " tet"]:
    return dot(a[0], [a[1, j - 2] * a[2, j - 1] - a[1, j - 1] * a[2, j - 2] for j in range(3)])


def inverse(a: Matrices, index: Int[Array, "..."]) -> tuple[Matrices, Float[Array, " tet"]]:
    """The inverses, by Cramer's rule, and the determinants. `index` is only for `materialize`."""
    # With the first two rows and columns repeated at the end, each cofactor is a difference of shifted slices.
    around, scale = materialize(lambda: (jnp.pad(a, [(0, 2), (0, 2), (0, 0)], "wrap"), determinant(a)), index)
    cofactors = around[1:4, 1:4] * around[2:, 2:] - around[1:4, 2:] * around[2:, 1:4]
    return materialize(lambda: transpose(cofactors) / scale, index), scale


def edges(positions: Float[Array, "node 3"], tetrahedra: Int[Array, "tet 4"]) -> Matrices:
    """Each tetrahedron's edge matrix, whose columns lead from its first corner to the other three."""
    corners = take(positions, tetrahedra.T)
    return materialize(lambda: (corners[1:] - corners[:1]).transpose(2, 0, 1), tetrahedra)


def frames(positions: Float[Array, "node 3"], tetrahedra: Int[Array, "tet 4"]) -> Frames:
    """For each tetrahedron, the twelve numbers that turn a point into barycentric weights."""

    def fill(table: Frames, block: Block) -> Frames:
        own = block.of(tetrahedra)
        gradients = inverse(edges(positions, own), own)[0]
        return block.stored(table, jnp.hstack([gradients.reshape(9, -1).T, take(positions, own[:, 0])]))

    return fold_blocks(fill, jnp.zeros((len(tetrahedra), 12), positions.dtype), len(tetrahedra))


def barycentric(frame: Float[Array, "12 point"], points: Float[Array, "3 point"]) -> list[Array]:
    """The weights of the four corners. They sum to one, and one is negative if the point is outside."""
    offset = [points[axis] - frame[9 + axis] for axis in range(3)]
    u, v, w = (dot(frame[3 * j : 3 * j + 3], offset) for j in range(3))
    return [1 - u - v - w, u, v, w]


def interpolate(
    values: Float[Array, "node channel"], tetrahedra: Int[Array, "tet 4"], location: Location
) -> Float[Array, "point channel"]:
    """The paper's equation 1: values at the nodes, such as alpha, interpolated at the located points."""
    nodes = take(tetrahedra, location.tets)
    return dot([location.weights[:, j, None] for j in range(4)], [take(values, nodes[:, j]) for j in range(4)])
