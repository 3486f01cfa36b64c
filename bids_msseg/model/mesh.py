"""The atlas's tetrahedral mesh, and barycentric interpolation within it (the paper's equation 1).

The paper's vertices are called nodes here, and a point's `tet` is the number of the tetrahedron that holds it.

There is a 3 x 3 matrix for each of 300,000 tetrahedra. They are stacked along the last axis, and their products and
inverses are written out term by term, because XLA turns that into vector instructions.
"""

from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from bids_msseg.model.blocks import materialize

Matrices = Float[Array, "3 3 tet"]


class Mesh(NamedTuple):
    """The undeformed mesh, in the atlas's mm.

    tetrahedra: the four nodes at each one's corners.
    neighbors: [t, j] is the tetrahedron across the face opposite corner j, and t itself at the border.
    mobile: along which axes each node may move. Those on the mesh's surface slide within it.
    used: the number of tetrahedra. Any after those are padding: see `AtlasLevel.mesh`.
    """

    nodes: Float[Array, "node 3"]
    tetrahedra: Int[Array, "tet 4"]
    neighbors: Int[Array, "tet 4"]
    mobile: Bool[Array, "node 3"]
    used: Int[Array, ""]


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


def adjugate(a: Matrices) -> Matrices:
    """The inverses times the determinants, by Cramer's rule."""
    rows, columns = np.indices((3, 3), np.int32)

    def shifted(down: int, right: int) -> Matrices:
        return take(a.reshape(9, -1), jnp.asarray((columns + down) % 3 * 3 + (rows + right) % 3))

    return materialize(shifted(1, 1) * shifted(2, 2) - shifted(1, 2) * shifted(2, 1))


def inverse(a: Matrices) -> tuple[Matrices, Float[Array, " tet"]]:
    """The inverses, and the determinants."""
    scaled = adjugate(a)
    scale = materialize(dot(scaled[0], a[:, 0]))
    return materialize(scaled / scale), scale


def edges(positions: Float[Array, "node 3"], tetrahedra: Int[Array, "tet 4"]) -> Matrices:
    """Each tetrahedron's edge matrix, whose columns lead from its first corner to the other three."""
    corners = take(positions, tetrahedra.T)
    return materialize((corners[1:] - corners[:1]).transpose(2, 0, 1))


def barycentric(
    positions: Float[Array, "node 3"], corners: Int[Array, "point 4"], points: Float[Array, "3 point"]
) -> tuple[list[Float[Array, " point"]], Float[Array, "3 3 point"]]:
    """Each point's weights of its four corners, and the gradients of the last three weights.

    The weights sum to one, and one is negative if the point is outside.
    """
    gradients, _ = inverse(edges(positions, corners))
    u, v, w = materialize(
        dot(transpose(gradients), materialize(points - materialize(take(positions, corners[:, 0])).T))
    )
    return [1 - u - v - w, u, v, w], gradients


def interpolate(
    values: Float[Array, "node channel"], tetrahedra: Int[Array, "tet 4"], location: Location
) -> Float[Array, "point channel"]:
    """The paper's equation 1: values at the nodes, such as alpha, interpolated at the located points."""
    nodes = take(tetrahedra, location.tets)
    return dot([location.weights[:, j, None] for j in range(4)], [take(values, nodes[:, j]) for j in range(4)])
