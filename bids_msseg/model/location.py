"""Finding the tetrahedron that holds each point, which the paper's psi_j^i needs.

A point starts in a nearby tetrahedron. If one of its barycentric weights there is negative, it lies beyond the face
opposite that corner, and it walks to the neighbour across that face. Most points arrive within four steps, so only
those that still move are kept in a queue.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from bids_msseg.compilation.jit import cached_jit
from bids_msseg.model.mesh import Frames, Location, Mesh, barycentric, frames, put, take

# Rounding can put a point on a shared face slightly outside both tetrahedra.
SLACK = 1e-4
MAX_STEPS = 200
# A point's distance beyond a favoured face counts this many times.
FAVOR = 100
# A CPU wants batches that fit its cache, and a GPU wants few launches.
CPU_BATCH = 1024
GPU_BATCH = 65536
HINT_BOXES = 64


class Locator(NamedTuple):
    """A deformed mesh made ready for queries.

    `hints` is a regular grid over the mesh's box, which names a tetrahedron near each of its boxes to start walking
    from.
    """

    frames: Frames
    hints: Int[Array, "64 64 64"]


def next_tets(
    mesh: Mesh, weights: list[Array], tets: Int[Array, " point"], favored: Array | int = -1
) -> Int[Array, " point"]:
    """One step of the walk: cross the face that the point is furthest beyond.

    A point stays if it is inside its tetrahedron, or beyond the border of the mesh. If it is beyond the face numbered
    `favored` at all, it nearly always takes that one.
    """
    face, worst = jnp.zeros_like(tets), jnp.zeros_like(weights[0])
    for j, weight in enumerate(weights):
        beyond = (weight + SLACK) * jnp.where(favored == j, FAVOR, 1)
        face, worst = jnp.where(beyond < worst, j, face), jnp.minimum(beyond, worst)
    return jnp.where(worst < 0, take(mesh.neighbors.ravel(), 4 * tets + face), tets)


def _weights(tables: Frames, points: Float[Array, "3 point"], tets: Int[Array, " point"]) -> list[Array]:
    return barycentric(take(tables, tets).T, points)


class _Queue(NamedTuple):
    """The points that are still walking, as a ring buffer from `head` to `tail`. `tets` has every point's
    tetrahedron.

    Compiled code needs arrays of fixed size, so points that are not queued are written to a spare last slot.
    """

    tets: Int[Array, " point"]
    ring: Int[Array, " slot"]
    head: Int[Array, ""]
    tail: Int[Array, ""]
    turn: Int[Array, ""]


def _push(queue: _Queue, points: Int[Array, " batch"], wanted: Bool[Array, " batch"]) -> _Queue:
    """Append the wanted points to the queue."""
    size, rank = len(queue.ring) - 1, jnp.cumsum(wanted, dtype=jnp.int32)
    slots = jnp.where(wanted, (queue.tail + rank - 1) % size, size)
    return queue._replace(ring=put(queue.ring, slots, points), tail=queue.tail + rank[-1])


def _drain(mesh: Mesh, tables: Frames, points: Array, queue: _Queue, batch: int) -> Int[Array, " point"]:
    """Walk the queued points, a batch and a step at a time, until all have arrived."""
    count = points.shape[1]

    def advance(queue: _Queue) -> _Queue:
        places = queue.head + jnp.arange(batch, dtype=jnp.int32)
        waiting = places < queue.tail
        index = take(queue.ring, jnp.where(waiting, places, queue.head) % count)
        current = take(queue.tets, index)
        # The mesh is not Delaunay, so a walk can go in a circle. Once less than a batch is left, the faces are
        # favoured in an irregular order, which breaks circles. The values 4 to 6 favour none.
        favored = jnp.where(waiting[-1], -1, (queue.turn * queue.turn // 3) % 7)
        weights = _weights(tables, jnp.stack([take(axis, index) for axis in points]), current)
        following = next_tets(mesh, weights, current, favored)
        queue = _Queue(
            put(queue.tets, index, following),
            queue.ring,
            queue.head + waiting.sum(dtype=jnp.int32),
            queue.tail,
            queue.turn + 1,
        )
        return _push(queue, index, waiting & (following != current))

    limit = MAX_STEPS * (count // batch + 1)
    return jax.lax.while_loop(lambda queue: (queue.head < queue.tail) & (queue.turn < limit), advance, queue).tets


def walk(
    mesh: Mesh, tables: Frames, points: Float[Array, "3 point"], tets: Int[Array, " point"]
) -> Int[Array, " point"]:
    """Each point's tetrahedron, starting from `tets`. Only the points that had to move take further steps."""
    count, zero = len(tets), jnp.int32(0)
    stepped = next_tets(mesh, _weights(tables, points, tets), tets)
    queue = _Queue(stepped, jnp.zeros(count + 1, jnp.int32), zero, zero, zero)
    queue = _push(queue, jnp.arange(count, dtype=jnp.int32), stepped != tets)
    return jax.lax.platform_dependent(
        cpu=lambda: _drain(mesh, tables, points, queue, CPU_BATCH),
        default=lambda: _drain(mesh, tables, points, queue, GPU_BATCH),
    )


def _hint_box(mesh: Mesh, points: Float[Array, "point 3"]) -> Int[Array, "point 3"]:
    low, high = mesh.nodes.min(axis=0), mesh.nodes.max(axis=0)
    return jnp.clip((points - low) / (high - low) * HINT_BOXES, 0, HINT_BOXES - 1).astype(jnp.int32)


@cached_jit()
def prepare(mesh: Mesh, positions: Float[Array, "node 3"]) -> Locator:
    """What `locate` needs of the mesh with its nodes at `positions`."""
    boxes = _hint_box(mesh, take(positions, mesh.tetrahedra).mean(axis=1))
    # Where tetrahedra are large, a box holds no centroid and borrows from a coarser grid.
    hints = jnp.zeros((1, 1, 1), jnp.int32)
    for size in (8, 16, HINT_BOXES):
        for axis in range(3):
            hints = jnp.repeat(hints, size // hints.shape[axis], axis)
        own = (
            jnp.full_like(hints, -1)
            .at[tuple(boxes.T // (HINT_BOXES // size))]
            .max(jnp.arange(len(boxes), dtype=jnp.int32))
        )
        hints = jnp.where(own < 0, hints, own)
    return Locator(frames(positions, mesh.tetrahedra), hints)


@cached_jit()
def locate(mesh: Mesh, locator: Locator, points: Float[Array, "3 point"]) -> Location:
    """Each point's tetrahedron and barycentric weights. Points beyond the mesh's box count as on its surface."""
    points = jnp.clip(points, mesh.nodes.min(axis=0)[:, None], mesh.nodes.max(axis=0)[:, None])
    tets = walk(mesh, locator.frames, points, locator.hints[tuple(_hint_box(mesh, points.T).T)])
    weights = jnp.maximum(jnp.stack(_weights(locator.frames, points, tets), axis=1), 0)
    return Location(tets, weights / weights.sum(axis=1, keepdims=True))
