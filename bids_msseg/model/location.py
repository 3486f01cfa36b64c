"""Finding the tetrahedron that holds each point, which the paper's psi_j^i needs.

A point starts in a nearby tetrahedron. If one of its barycentric weights there is negative, it lies beyond the face
opposite that corner, and it walks to the neighbour across that face. Most points arrive within four steps, so only
those that still move are kept in a queue.
"""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from bids_msseg.compilation.jit import cached_jit
from bids_msseg.model.blocks import Block, block_size, map_blocks, materialize
from bids_msseg.model.mesh import Location, Mesh, barycentric, put, take

# Rounding can put a point on a shared face slightly outside both tetrahedra.
SLACK = 1e-4
MAX_STEPS = 200
# A point's distance beyond a favoured face counts this many times.
FAVOR = 100
HINT_BOXES = 64


class Locator(NamedTuple):
    """A deformed mesh made ready for queries.

    `hints` is a regular grid over the mesh's box, from `low` to `high`. It names a tetrahedron near each of its boxes
    to start walking from.
    """

    positions: Float[Array, "node 3"]
    hints: Int[Array, "64 64 64"]
    low: Float[Array, "3 1"]
    high: Float[Array, "3 1"]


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
    # One array holds the face, and whether to cross it.
    exits = materialize(jnp.where(worst < 0, 4 * tets + face, -1))
    return materialize(jnp.where(exits < 0, tets, take(mesh.neighbors.ravel(), jnp.maximum(exits, 0))))


def weights_in(
    mesh: Mesh, positions: Float[Array, "node 3"], points: Float[Array, "3 point"], tets: Int[Array, " point"]
) -> list[Float[Array, " point"]]:
    return barycentric(positions, materialize(take(mesh.tetrahedra, tets)), points)[0]


class _Queue(NamedTuple):
    """The points that are still walking, as a ring buffer from `head` to `tail`. `tets` has every point's tetrahedron.

    Compiled code needs arrays of fixed size, so points that are not queued are written to a spare last slot.
    """

    tets: Int[Array, " point"]
    ring: Int[Array, " slot"]
    head: Int[Array, ""]
    tail: Int[Array, ""]
    turn: Int[Array, ""]


def walk(
    mesh: Mesh,
    positions: Float[Array, "node 3"],
    points: Float[Array, "3 point"],
    tets: Int[Array, " point"],
    used: int,
) -> Int[Array, " point"]:
    """The tetrahedra of the first `used` points, starting from `tets`. They walk a batch and a step at a time."""
    count, batch = len(tets), block_size(len(tets))

    def advance(queue: _Queue) -> _Queue:
        places = queue.head + jnp.arange(batch, dtype=jnp.int32)
        waiting = places < queue.tail
        index = materialize(take(queue.ring, jnp.where(waiting, places, queue.head) % count))
        current, own = materialize((take(queue.tets, index), jnp.stack([take(axis, index) for axis in points])))
        # The mesh is not Delaunay, so a walk can go in a circle. Once less than a batch is left, the faces are
        # favoured in an irregular order, which breaks circles. The values 4 to 6 favour none.
        favored = materialize(jnp.where(waiting[-1], -1, (queue.turn * queue.turn // 3) % 7))
        following = next_tets(mesh, weights_in(mesh, positions, own, current), current, favored)
        moved = waiting & (following != current)
        rank = jnp.cumsum(moved, dtype=jnp.int32)
        ring = put(queue.ring, jnp.where(moved, (queue.tail + rank - 1) % count, count), index)
        head = jnp.minimum(queue.head + batch, queue.tail)
        return _Queue(put(queue.tets, index, following), ring, head, queue.tail + rank[-1], queue.turn + 1)

    limit = MAX_STEPS * (count // batch + 1)
    start = _Queue(tets, jnp.arange(count + 1, dtype=jnp.int32), jnp.int32(0), jnp.int32(used), jnp.int32(0))
    return jax.lax.while_loop(lambda queue: (queue.head < queue.tail) & (queue.turn < limit), advance, start).tets


def _box(mesh: Mesh) -> tuple[Float[Array, "3 1"], Float[Array, "3 1"]]:
    return materialize((mesh.nodes.min(axis=0)[:, None], mesh.nodes.max(axis=0)[:, None]))


def _hint_box(low: Array, high: Array, points: Float[Array, "3 point"]) -> Int[Array, " point"]:
    x, y, z = jnp.clip((points - low) / (high - low) * HINT_BOXES, 0, HINT_BOXES - 1).astype(jnp.int32)
    return (x * HINT_BOXES + y) * HINT_BOXES + z


@cached_jit()
def prepare(mesh: Mesh, positions: Float[Array, "node 3"]) -> Locator:
    """What `locate` needs of the mesh with its nodes at `positions`."""
    low, high = _box(mesh)
    centroids = materialize(reduce(jnp.add, [take(positions, corner) for corner in mesh.tetrahedra.T]) / 4)
    numbers = jnp.arange(len(mesh.tetrahedra), dtype=jnp.int32)
    own = jnp.full(HINT_BOXES**3, -1, jnp.int32).at[_hint_box(low, high, centroids.T)]
    hints = own.max(jnp.where(numbers < mesh.used, numbers, -1), mode="promise_in_bounds")
    # Where tetrahedra are large, a box holds no centroid and borrows from a larger box.
    for width in (4, 8):
        boxes = hints.reshape((HINT_BOXES // width, width) * 3)
        hints = jnp.where(boxes < 0, boxes.max(axis=(1, 3, 5), keepdims=True), boxes)
    return Locator(positions, jnp.maximum(hints, 0).reshape((HINT_BOXES,) * 3), low, high)


def locate(mesh: Mesh, locator: Locator, points: Float[ArrayLike, "3 point"], used: int) -> Location:
    """Where the first `used` points lie. Points beyond the mesh's box count as on its surface."""
    return locate_from(mesh, locator.positions, points, _hinted(locator, points), used)


@cached_jit()
def _hinted(locator: Locator, points: Float[Array, "3 point"]) -> Int[Array, " point"]:
    return take(locator.hints.ravel(), _hint_box(locator.low, locator.high, points))


@cached_jit()
def locate_from(
    mesh: Mesh,
    positions: Float[Array, "node 3"],
    points: Float[Array, "3 point"],
    near: Int[Array, " point"],
    used: int,
) -> Location:
    """As `locate`, for points that are known to lie in or `near` these tetrahedra."""
    points = jnp.clip(points, *_box(mesh))
    tets = walk(mesh, positions, points, near, used)

    def weights(block: Block) -> Float[Array, "4 point"]:
        own = jnp.maximum(jnp.stack(weights_in(mesh, positions, block.of(points, 1), block.of(tets))), 0)
        return own / sum(own)

    return Location(tets, map_blocks(weights, len(tets), 1, (0, used)).T)
