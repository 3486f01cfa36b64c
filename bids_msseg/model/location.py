"""Finding the tetrahedron that holds each point, by walking from a nearby one."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from bids_msseg.model.mesh import Frames, Location, Mesh, barycentric, frames, put, take
from bids_msseg.programs.compiling import program

# Rounding can put a point on a shared face slightly outside both tetrahedra.
SLACK = 1e-4
MAX_STEPS = 200
# A CPU wants batches that fit its cache, and a GPU wants few launches.
CPU_BATCH = 1024
GPU_BATCH = 65536
HINT_CELLS = 64


class Locator(NamedTuple):
    """A deformed mesh made ready for queries. `hints` names a tetrahedron near each cell of a grid over its box."""

    frames: Frames
    hints: Int[Array, "64 64 64"]


def next_cells(
    mesh: Mesh, weights: list[Array], cells: Int[Array, " point"], favored: Array | int = -1
) -> Int[Array, " point"]:
    """Cross the face that the point is furthest beyond. A point that is home, or beyond the border, stays."""
    face, worst = jnp.zeros_like(cells), jnp.zeros_like(weights[0])
    for j, weight in enumerate(weights):
        beyond = (weight + SLACK) * jnp.where(favored == j, 100, 1)
        face, worst = jnp.where(beyond < worst, j, face), jnp.minimum(beyond, worst)
    return jnp.where(worst < 0, take(mesh.neighbors.ravel(), 4 * cells + face), cells)


def _weights(tables: Frames, points: Float[Array, "3 point"], cells: Int[Array, " point"]) -> list[Array]:
    return barycentric(take(tables, cells).T, points)


class _Queue(NamedTuple):
    """A ring of the points that are still walking. Its last slot takes the writes that mean nothing."""

    cells: Int[Array, " point"]
    ring: Int[Array, " slot"]
    head: Int[Array, ""]
    tail: Int[Array, ""]
    turn: Int[Array, ""]


def _push(queue: _Queue, points: Int[Array, " batch"], wanted: Bool[Array, " batch"]) -> _Queue:
    size, rank = len(queue.ring) - 1, jnp.cumsum(wanted, dtype=jnp.int32)
    slots = jnp.where(wanted, (queue.tail + rank - 1) % size, size)
    return queue._replace(ring=put(queue.ring, slots, points), tail=queue.tail + rank[-1])


def _drain(mesh: Mesh, tables: Frames, points: Array, queue: _Queue, batch: int) -> Int[Array, " point"]:
    count = points.shape[1]

    def advance(queue: _Queue) -> _Queue:
        places = queue.head + jnp.arange(batch, dtype=jnp.int32)
        waiting = places < queue.tail
        index = take(queue.ring, jnp.where(waiting, places, queue.head) % count)
        current = take(queue.cells, index)
        # The mesh is not Delaunay, so the last few walks may be circling. Favouring each face in turn breaks circles.
        favored = jnp.where(waiting[-1], -1, (queue.turn * queue.turn // 3) % 7)
        weights = _weights(tables, jnp.stack([take(axis, index) for axis in points]), current)
        following = next_cells(mesh, weights, current, favored)
        queue = _Queue(
            put(queue.cells, index, following),
            queue.ring,
            queue.head + waiting.sum(dtype=jnp.int32),
            queue.tail,
            queue.turn + 1,
        )
        return _push(queue, index, waiting & (following != current))

    limit = MAX_STEPS * (count // batch + 1)
    return jax.lax.while_loop(lambda queue: (queue.head < queue.tail) & (queue.turn < limit), advance, queue).cells


def walk(
    mesh: Mesh, tables: Frames, points: Float[Array, "3 point"], cells: Int[Array, " point"]
) -> Int[Array, " point"]:
    """Each point's tetrahedron, starting from `cells`. Only the points that had to move take further steps."""
    count, zero = len(cells), jnp.int32(0)
    stepped = next_cells(mesh, _weights(tables, points, cells), cells)
    queue = _Queue(stepped, jnp.zeros(count + 1, jnp.int32), zero, zero, zero)
    queue = _push(queue, jnp.arange(count, dtype=jnp.int32), stepped != cells)
    return jax.lax.platform_dependent(
        cpu=lambda: _drain(mesh, tables, points, queue, CPU_BATCH),
        default=lambda: _drain(mesh, tables, points, queue, GPU_BATCH),
    )


def _hint_cell(mesh: Mesh, points: Float[Array, "point 3"]) -> Int[Array, "point 3"]:
    low, high = mesh.nodes.min(axis=0), mesh.nodes.max(axis=0)
    return jnp.clip((points - low) / (high - low) * HINT_CELLS, 0, HINT_CELLS - 1).astype(jnp.int32)


@program()
def prepare(mesh: Mesh, positions: Float[Array, "node 3"]) -> Locator:
    cell = _hint_cell(mesh, take(positions, mesh.tetrahedra).mean(axis=1))
    # Where tetrahedra are large, a cell holds no centroid and borrows from a coarser grid.
    hints = jnp.zeros((1, 1, 1), jnp.int32)
    for size in (8, 16, HINT_CELLS):
        for axis in range(3):
            hints = jnp.repeat(hints, size // hints.shape[axis], axis)
        own = (
            jnp.full_like(hints, -1)
            .at[tuple(cell.T // (HINT_CELLS // size))]
            .max(jnp.arange(len(cell), dtype=jnp.int32))
        )
        hints = jnp.where(own < 0, hints, own)
    return Locator(frames(positions, mesh.tetrahedra), hints)


@program()
def locate(mesh: Mesh, locator: Locator, points: Float[Array, "3 point"]) -> Location:
    """Points beyond the mesh's box count as on its surface."""
    points = jnp.clip(points, mesh.nodes.min(axis=0)[:, None], mesh.nodes.max(axis=0)[:, None])
    cells = walk(mesh, locator.frames, points, locator.hints[tuple(_hint_cell(mesh, points.T).T)])
    weights = jnp.maximum(jnp.stack(_weights(locator.frames, points, cells), axis=1), 0)
    return Location(cells, weights / weights.sum(axis=1, keepdims=True))
