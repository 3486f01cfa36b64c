"""The U-Net on a whole scan, computed only where there is brain.

Half of the box around a brain is empty. So each slice is cut into square tiles, and those that hold any brain are
listed. Each layer runs through the list, and reads its rim from the tiles around. One compiled function then serves
scans of any shape. All tiles without brain share one entry, which holds the network's answer to empty space.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

from bids_msseg.compilation.jit import cached_jit
from bids_msseg.images.resampling import untouched_zeros
from bids_msseg.lesions import unet
from bids_msseg.lesions.unet import LAYERS, REACH, Weights
from bids_msseg.model.blocks import Block, block_size, map_blocks, materialize, on_cpu
from bids_msseg.model.mesh import take
from bids_msseg.threads import each

# Voxels along a tile's side, the tiles of one call, and those of one block on a CPU and on a GPU.
TILE, CAPACITY = 8, 8192
CPU_TILES, GPU_TILES = 32, 8192
# A CPU's convolution is much slower with fewer outputs than this.
WIDE = 32
# The channels of this many voxels are made at a time, and the table has room for at least so many.
CHUNK, LEAST_ROWS = 2**15, 2**21
# The first two tiles, and the first two rows of a table: beyond the box, where all is zero, and empty space within it.
BEYOND, EMPTY = 0, 1

Tiles = Float[Array, "tile x y channel"]
Rows = Int[np.ndarray, "slice x y"]
# The channels at the voxels whose three indices are given.
ChannelsAt = Callable[[tuple[np.ndarray, ...]], Float[np.ndarray, "1 1 voxel channel"]]


class Inputs(NamedTuple):
    """A box of voxels: `rows` gives each one's row of `table`, which holds the network's channels."""

    table: Float[Array, "row channel"]
    rows: Rows


class _Part(NamedTuple):
    """Some slices as a list of tiles, padded to a capacity. `neighbors` has the 3 x 3 x 3 around each.

    The tiles that are to be answered for come first. The first `used[n]` are those within n slices of them.
    """

    rows: Int[Any, "tile x y"]
    neighbors: Int[Any, "tile 27"]
    used: Int[np.ndarray, " reach"]


def tabulate(channels_at: ChannelsAt, filled: Bool[np.ndarray, "slice x y"]) -> Inputs:
    """The inputs of a box whose voxels are all alike but for the `filled` ones."""
    voxels = np.concatenate([[filled.argmin()], np.flatnonzero(filled)])
    rows = np.full(filled.shape, EMPTY, np.int32)
    rows[filled] = np.arange(EMPTY + 1, EMPTY + len(voxels))

    def channels(flat: Int[np.ndarray, " voxel"]) -> Float[np.ndarray, "voxel channel"]:
        return channels_at(np.unravel_index(flat[None, None], filled.shape))[0, 0]

    def fill(first: int) -> None:
        own = voxels[first : first + CHUNK]
        table[EMPTY + first :][: len(own)] = channels(own)

    room = max(LEAST_ROWS, 1 << len(voxels).bit_length())
    table = untouched_zeros((room, channels(voxels[:1]).shape[1]), np.float32)
    each(fill, range(0, len(voxels), CHUNK))
    return Inputs(jax.device_put(table), rows)


def at_voxels(box: Float[np.ndarray, "... slice x y"], voxels: tuple) -> np.ndarray:
    """`box[..., *voxels]`, which is several times faster through flat indices where the array allows it."""
    if not box.flags.c_contiguous:
        return box[..., *voxels]
    return box.reshape(*box.shape[:-3], -1).take(np.ravel_multi_index(voxels, box.shape[-3:]), axis=-1)


def in_box(values: Shaped[np.ndarray, "... 1 1 row"], rows: Rows | None) -> Shaped[np.ndarray, "... slice x y"]:
    """A list of voxels as a box, in which `rows` gives each voxel's row. Without `rows`, it is a box already.

    The list has the axes of a box, so code that treats each voxel alone takes either. Its first row is empty space.
    """
    return values if rows is None else values[..., 0, 0, :].take(rows, axis=-1, mode="clip")


def predict(
    ensemble: Sequence[Weights], inputs: Inputs, views: Sequence[Callable] = ()
) -> Float[np.ndarray, "slice x y"]:
    """The ensemble's mean log odds at every voxel. With `views`, each model looks at the box through its own."""
    views = views or [lambda box: box] * len(ensemble)
    answers, tasks = np.empty((len(ensemble), *inputs.rows.shape), np.float32), []
    for weights, answer, view in zip(jax.device_put(ensemble), answers, views, strict=True):
        tiled = _tiled(view(inputs.rows))
        listed = (tiled > EMPTY).any(axis=(3, 4))
        tasks += [(weights, view(answer), tiled, listed, slices) for slices in _ranges(listed.sum(axis=(1, 2)))]

    def run(task: tuple) -> None:
        weights, answer, tiled, listed, slices = task
        part, numbers = _part(tiled, listed, slices)
        odds = np.asarray(_log_odds(weights, inputs.table, part))[numbers].swapaxes(2, 3)
        answer[slices] = odds.reshape(len(odds), -1, odds.shape[3] * TILE)[:, : answer.shape[1], : answer.shape[2]]

    each(run, tasks)
    return answers.mean(axis=0)


def _tiled(rows: Rows) -> Int[np.ndarray, "slice tile_x tile_y x y"]:
    whole = np.pad(rows, [(0, 0), *((0, -size % TILE) for size in rows.shape[1:])], constant_values=BEYOND)
    return whole.reshape(len(whole), -1, TILE, whole.shape[2] // TILE, TILE).swapaxes(2, 3)


def _ranges(counts: Int[np.ndarray, " slice"]) -> Iterator[slice]:
    """As few ranges of slices as fit the capacity, with the slices that they reach. Their sizes are about equal."""
    room = max(CAPACITY - EMPTY - 1 - (2 * REACH + 1) * counts.max(), counts.max(), 1)
    shares = np.linspace(0, counts.sum(), -(-counts.sum() // room) + 1)[1:-1]
    ends = np.unique([0, *np.searchsorted(np.cumsum(counts), shares), len(counts)])
    return map(slice, ends[:-1], ends[1:])


def _part(
    tiled: Int[np.ndarray, "slice tile_x tile_y x y"], listed: Bool[np.ndarray, "slice tile_x tile_y"], slices: slice
) -> tuple[_Part, Int[np.ndarray, "slice tile_x tile_y"]]:
    """What it takes to answer for these slices, and the number in it of each of their tiles."""
    first = max(slices.start - REACH, 0)
    own = listed[first : slices.stop + REACH]
    which = np.argwhere(own)
    distances = np.maximum(np.maximum(slices.start - first - which[:, 0], which[:, 0] + first + 1 - slices.stop), 0)
    tiles, used = tuple(which[np.argsort(distances, kind="stable")].T), EMPTY + 1 + len(which)
    numbers = np.full(own.shape, EMPTY, np.int32)
    numbers[tiles] = np.arange(EMPTY + 1, used)
    around = np.lib.stride_tricks.sliding_window_view(np.pad(numbers, 1, constant_values=BEYOND), (3, 3, 3))

    room, within = -(-used // CAPACITY) * CAPACITY, EMPTY + 1 + np.cumsum(np.bincount(distances, minlength=REACH + 1))
    rows, neighbors = (np.full((room, *shape), BEYOND, np.int32) for shape in ((TILE, TILE), (27,)))
    part = _Part(rows, neighbors, within.astype(np.int32))
    part.rows[EMPTY], part.neighbors[EMPTY] = EMPTY, EMPTY
    part.rows[EMPTY + 1 : used] = tiled[first:][tiles]
    part.neighbors[EMPTY + 1 : used] = around[tiles].reshape(-1, 27)
    return part, numbers[slices.start - first : slices.stop - first]


def _with_rim(values: Tiles, neighbors: Int[Array, "block 27"], depth: int) -> Float[Array, "block x+2 y+2 channels"]:
    """Each tile with one voxel of the tiles around it, and with the channels of `depth` slices side by side."""
    size = values.shape[1]
    side, within = np.divmod(np.arange(size - 1, 2 * size + 1, dtype=np.int32), size)
    slices = np.arange(depth, dtype=np.int32) + (depth == 1)
    which = 9 * slices + 3 * side[:, None, None] + side[:, None]
    rows = neighbors[:, which] * size**2 + (within[:, None, None] * size + within[:, None])
    found = materialize(take(values.reshape(-1, values.shape[-1]), materialize(rows)))
    return found.reshape(*found.shape[:3], -1)


@cached_jit()
def _log_odds(weights: Weights, table: Float[Array, "row channel"], part: _Part) -> Float[Array, "tile x y"]:
    count, stages = len(part.rows), itertools.count()

    def stage(reach: int, compute: Callable[[unet.Reader], Tiles]) -> Tiles:
        def of_block(block: Block) -> Tiles:
            def read(values: Tiles) -> Tiles:
                return materialize(take(table, block.of(part.rows))) if values is table else block.of(values)

            def convolve(name: str, values: Tiles) -> Tiles:
                rimmed = _with_rim(values, block.of(part.neighbors), LAYERS[name][1])
                return _convolved(rimmed, kernels[name]) + weights[f"{name}/bias"]

            def pointwise(name: str, own: Tiles) -> Tiles:
                return materialize(materialize(own) @ kernels[name][0, 0]) + weights[f"{name}/bias"]

            result = compute(unet.Reader(read, convolve, pointwise))
            return jnp.where((block.first + jnp.arange(len(result)) == BEYOND)[:, None, None, None], 0, result)

        size = block_size(count, CPU_TILES, GPU_TILES)
        return map_blocks(of_block, count, 0, (0, part.used[reach]), size, fill=next(stages))

    kernels = {name: _by_slice(weights, name) for name in LAYERS}
    return unet.network(stage, table)


def _by_slice(weights: Weights, name: str) -> Float[Array, "x y inputs outputs"]:
    """A layer's kernel for the channels of the slices side by side."""
    kernel, (_, depth, _, outputs) = jnp.asarray(weights[f"{name}/kernel"]), LAYERS[name]
    by_depth = kernel.reshape(*kernel.shape[:3], depth, outputs).swapaxes(2, 3)
    kernel = by_depth.reshape(*kernel.shape[:2], -1, outputs)
    if len(kernel) > 1 and outputs < WIDE and on_cpu():
        # Two voxels side by side become the channels of one. The kernel then spans two such pairs.
        shifted = [jnp.pad(kernel, [(0, 0), (shift, 1 - shift), (0, 0), (0, 0)]) for shift in range(2)]
        kernel = jnp.concatenate(shifted, axis=3).reshape(3, 2, -1, 2 * outputs)
    return materialize(kernel)


def _convolved(rimmed: Tiles, kernel: Float[Array, "x y inputs outputs"]) -> Tiles:
    count, size = len(rimmed), rimmed.shape[1] - 2
    grouped = rimmed.reshape(count, size + 2, -1, kernel.shape[2])
    return materialize(unet.convolve_planes(grouped, kernel, "VALID")).reshape(count, size, size, -1)
