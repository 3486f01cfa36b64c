"""The tetrahedral mesh, and barycentric interpolation within it.

Small matrices are nested lists of long arrays, which XLA turns into vector instructions.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

Matrix = Sequence[Sequence[Array]]
# Twelve columns: the inverse edge matrix, whose rows are the gradients of weights 1 to 3, then the first corner.
Frames = list[Array]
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
    return list(zip(*a, strict=True))


def product(a: Matrix, b: Matrix) -> Matrix:
    return [[dot(row, column) for column in transpose(b)] for row in a]


def flatten(a: Matrix) -> list[Array]:
    return [entry for row in a for entry in row]


def inverse(a: Matrix) -> tuple[Matrix, Array]:
    """The inverse of a 3 x 3 matrix, and its determinant."""
    adjugate = [
        [a[j - 2][i - 2] * a[j - 1][i - 1] - a[j - 2][i - 1] * a[j - 1][i - 2] for j in range(3)] for i in range(3)
    ]
    determinant = dot(a[0], transpose(adjugate)[0])
    reciprocal = 1 / determinant
    return [[entry * reciprocal for entry in row] for row in adjugate], determinant


def edges(positions: Float[Array, "node 3"], tetrahedra: Int[Array, "tet 4"]) -> tuple[list[Array], Matrix]:
    """Each tetrahedron's first corner, and the matrix whose columns lead from there to the other three."""
    corners = take(positions, tetrahedra)
    origin = [corners[:, 0, axis] for axis in range(3)]
    return origin, [[corners[:, j, axis] - origin[axis] for j in range(1, 4)] for axis in range(3)]


def frames(positions: Float[Array, "node 3"], tetrahedra: Int[Array, "tet 4"]) -> Frames:
    origin, matrix = once(lambda: edges(positions, tetrahedra), tetrahedra)
    return [*flatten(once(lambda: inverse(matrix)[0], tetrahedra)), *origin]


def barycentric(frame: Frames, points: Float[Array, "3 point"]) -> list[Array]:
    offset = [points[axis] - frame[9 + axis] for axis in range(3)]
    u, v, w = (dot(frame[3 * j : 3 * j + 3], offset) for j in range(3))
    return [1 - u - v - w, u, v, w]


def interpolate(
    values: Float[Array, "node channel"], tetrahedra: Int[Array, "tet 4"], location: Location
) -> Float[Array, "point channel"]:
    """The paper's equation 1."""
    nodes = take(tetrahedra, location.cells)
    return dot([location.weights[:, j, None] for j in range(4)], [take(values, nodes[:, j]) for j in range(4)])
