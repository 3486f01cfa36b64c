"""Finding the tetrahedron that holds each point, by walking from a nearby one."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from bids_msseg.model.mesh import Location, Mesh, barycentric, frames, take

# Rounding can put a point on a shared face slightly outside both tetrahedra.
SLACK = 1e-4
MAX_STEPS = 200
BATCH = 512
HINT_CELLS = 64


class Locator(NamedTuple):
    """A deformed mesh made ready for queries. `hints` names a tetrahedron near each cell of a grid over its box."""

    frames: Float[Array, "tet 12"]
    hints: Int[Array, "64 64 64"]


def _step(
    mesh: Mesh, tables: Float[Array, "tet 12"], points: Float[Array, "3 point"], cells: Int[Array, " point"], turn: Array
) -> Int[Array, " point"]:
    """Cross the face that the point is furthest beyond. A point that is home, or beyond the border, stays."""
    weights = barycentric(take(tables, cells), points)
    face, worst = jnp.zeros_like(cells), jnp.zeros_like(weights[0])
    for j, weight in enumerate(weights):
        # The mesh is not Delaunay, so a long walk may be circling. Favouring other faces in turn breaks the circle.
        favor = jnp.where((turn > 8) & ((turn * turn // 3 + j) % 4 == 0), 100, 1)
        beyond = (weight + SLACK) * favor
        face, worst = jnp.where(beyond < worst, j, face), jnp.minimum(beyond, worst)
    return jnp.where(worst < 0, take(mesh.neighbors.ravel(), 4 * cells + face), cells)


def walk(
    mesh: Mesh, tables: Float[Array, "tet 12"], points: Float[Array, "3 point"], cells: Int[Array, " point"]
) -> Int[Array, " point"]:
    """Each point's tetrahedron, starting from `cells`. Only the points that had to move take further steps."""
    count = len(cells)
    stepped = _step(mesh, tables, points, cells, jnp.int32(0))
    moved = stepped != cells
    rank = jnp.cumsum(moved, dtype=jnp.int32)
    stragglers = jnp.zeros(count + BATCH, jnp.int32).at[jnp.where(moved, rank - 1, count + BATCH - 1)]
    queue = stragglers.set(jnp.arange(count, dtype=jnp.int32), mode="promise_in_bounds")

    def finish(batch: Array, found: Array) -> Array:
        index = jax.lax.dynamic_slice(queue, (batch * BATCH,), (BATCH,))
        few = points[:, index]

        def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            turn, current, _ = state
            following = _step(mesh, tables, few, current, turn)
            return turn + 1, following, (following != current).any()

        start = (jnp.int32(1), take(stepped, index), jnp.array(True))
        _, home, _ = jax.lax.while_loop(lambda state: state[2] & (state[0] < MAX_STEPS), advance, start)
        return jax.lax.dynamic_update_slice(found, home, (batch * BATCH,))

    found = jax.lax.fori_loop(0, (rank[-1] + BATCH - 1) // BATCH, finish, jnp.zeros_like(queue))
    return jnp.where(moved, take(found, jnp.maximum(rank - 1, 0)), cells)


def _hint_cell(mesh: Mesh, points: Float[Array, "point 3"]) -> Int[Array, "point 3"]:
    low, high = mesh.nodes.min(axis=0), mesh.nodes.max(axis=0)
    return jnp.clip((points - low) / (high - low) * HINT_CELLS, 0, HINT_CELLS - 1).astype(jnp.int32)


@jax.jit
def prepare(mesh: Mesh, positions: Float[Array, "node 3"]) -> Locator:
    cell = _hint_cell(mesh, take(positions, mesh.tetrahedra).mean(axis=1))
    # Where tetrahedra are large, a cell holds no centroid and borrows from a coarser grid.
    hints = jnp.zeros((1, 1, 1), jnp.int32)
    for size in (8, 16, HINT_CELLS):
        for axis in range(3):
            hints = jnp.repeat(hints, size // hints.shape[axis], axis)
        own = jnp.full_like(hints, -1).at[tuple(cell.T // (HINT_CELLS // size))].max(jnp.arange(len(cell), dtype=jnp.int32))
        hints = jnp.where(own < 0, hints, own)
    return Locator(frames(positions, mesh.tetrahedra), hints)


@jax.jit
def locate(mesh: Mesh, locator: Locator, points: Float[Array, "3 point"]) -> Location:
    """Points beyond the mesh's box count as on its surface."""
    points = jnp.clip(points, mesh.nodes.min(axis=0)[:, None], mesh.nodes.max(axis=0)[:, None])
    cells = walk(mesh, locator.frames, points, locator.hints[tuple(_hint_cell(mesh, points.T).T)])
    weights = jnp.maximum(jnp.stack(barycentric(take(locator.frames, cells), points), axis=1), 0)
    return Location(cells, weights / weights.sum(axis=1, keepdims=True))


def box(mesh: Mesh) -> tuple[Float[np.ndarray, "3"], Float[np.ndarray, "3"]]:
    nodes = np.asarray(mesh.nodes)
    return nodes.min(axis=0), nodes.max(axis=0)
