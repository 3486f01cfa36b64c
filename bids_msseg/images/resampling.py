"""Interpolation. Kernels run on tiles of one size and on padded sources, so a cohort shares their compilation."""

import contextlib
import itertools
import math
import mmap
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped
from nibabel.affines import apply_affine, from_matvec

from bids_msseg.compilation.jit import cached_jit
from bids_msseg.images.grid import Grid
from bids_msseg.model.blocks import materialize
from bids_msseg.model.mesh import take
from bids_msseg.threads import each

TILE, SLABS = 64, 32
SMALLEST_SOURCE = 2**19
HUGE_GRID = 2**25


class Raster(NamedTuple):
    """A grid's voxels as rows, with the shape as data so that it is not compiled in."""

    rows: Shaped[Array, "voxel ..."]
    shape: Int[Array, "3"]


def untouched_zeros(shape: tuple[int, ...], dtype: Any, *, sparse: bool = False) -> np.ndarray:
    """Zeros in fresh pages, of which those that are never written cost no memory."""
    count = math.prod(shape)
    pages = mmap.mmap(-1, max(count * np.dtype(dtype).itemsize, 1), mmap.MAP_PRIVATE)
    # Small pages take longer to fault in than to fill. A huge grid is written too sparsely for large ones.
    if hasattr(mmap, "MADV_HUGEPAGE") and not sparse:
        with contextlib.suppress(OSError):
            pages.madvise(mmap.MADV_HUGEPAGE)
    return np.frombuffer(pages, dtype, count).reshape(shape)


def as_raster(data: Shaped[np.ndarray, "x y z ..."], capacity: int = SMALLEST_SOURCE) -> Raster:
    count = data.shape[0] * data.shape[1] * data.shape[2]
    while capacity < count:
        capacity *= 4 if capacity < 2**23 else 2
    # On a CPU, JAX takes over such aligned memory without a copy.
    rows = untouched_zeros((capacity, *data.shape[3:]), data.dtype)
    rows[:count].reshape(data.shape)[...] = data
    return Raster(jax.device_put(rows), jax.device_put(np.array(data.shape[:3], np.int32)))


def corners(shape: Int[Array, "3"], voxels: Float[Array, "3 ..."]) -> Iterator[tuple[Array, Array]]:
    """The row and the trilinear weight of each of a point's eight neighbours. Beyond the edge, the edge repeats."""
    sides = []
    for axis in range(3):
        position = jnp.clip(voxels[axis], 0, shape[axis] - 1)
        below = jnp.floor(position).astype(jnp.int32)
        sides.append(((below, 1 - (position - below)), (jnp.minimum(below + 1, shape[axis] - 1), position - below)))
    for (i, u), (j, v), (k, w) in itertools.product(*sides):
        yield (i * shape[1] + j) * shape[2] + k, u * v * w


def inside(shape: Int[Array, "3"], voxels: Float[Array, "3 ..."]) -> Bool[Array, "..."]:
    x, y, z = ((voxels[axis] >= -0.5) & (voxels[axis] <= shape[axis] - 0.5) for axis in range(3))
    return x & y & z


def interpolate(raster: Raster, voxels: Float[Array, "3 point"]) -> Float[Array, "point channel"]:
    terms = [weight[:, None] * take(raster.rows, row) for row, weight in corners(raster.shape, voxels)]
    return sum(terms[1:], terms[0])


def values_and_slopes(
    raster: Raster, voxels: Float[Array, "3 point"]
) -> tuple[Float[Array, "channel point"], Float[Array, "3 channel point"]]:
    """As `interpolate`, with the derivative along each axis. That is far quicker than differentiating it."""
    last = raster.shape[:, None] - 1
    places = materialize(jnp.clip(voxels, 0, last))
    below = materialize(places.astype(jnp.int32))
    x, y, z = jnp.minimum(below[:, None] + np.arange(2, dtype=np.int32)[:, None], last[:, None])
    rows = materialize((x[:, None, None] * raster.shape[1] + y[:, None]) * raster.shape[2] + z)
    values = materialize(jnp.moveaxis(materialize(take(raster.rows, rows)), -1, -2))
    slopes: list[Array] = []
    # Each turn joins the two sides of one axis, in the values and in the slopes so far.
    for axis in range(3):
        fraction = places[axis] - below[axis]
        slopes = [each[0] + fraction * (each[1] - each[0]) for each in slopes]
        slopes.append(jnp.where(places[axis] == voxels[axis], values[1] - values[0], 0))
        values = values[0] + fraction * (values[1] - values[0])
    return materialize(values), materialize(jnp.stack(slopes))


def resample(data: Float[np.ndarray, "x y z"], source: Grid, target: Grid, *, gaps: bool = False) -> np.ndarray:
    """Linear interpolation, zero outside the source. With `gaps`, zeros are missing and darken no neighbour."""
    copy = _copy_if_aligned(data, source, target)
    if copy is not None:
        return copy
    return _by_tiles(_linear_tile, (as_raster(data.astype(np.float32, copy=False)), gaps), source, target, np.float32)


def resample_sharp(data: Float[np.ndarray, "x y z"], source: Grid, target: Grid) -> Float[np.ndarray, "u v w"]:
    """Resample an image with gaps. It is first sharpened by as much as linear interpolation blurs on average."""
    copy = _copy_if_aligned(data, source, target)
    if copy is not None:
        return copy
    sharp = data.astype(np.float32)

    def sharpen(lines: Float[np.ndarray, "along across few"]) -> None:
        before, own, after = lines[:-2], lines[1:-1], lines[2:]
        own += np.maximum((2 * own - before - after) / 12, -own / 4) * ((before > 0) & (after > 0) & (own > 0))

    for axis in range(3):
        # A few slices at a time stay in the cache.
        each(sharpen, np.array_split(np.moveaxis(sharp, axis, 0), SLABS, axis=1))
    return resample(sharp, source, target, gaps=True)


def resample_labels(
    labels: Int[np.ndarray, "x y z"], confidence: Float[np.ndarray, "x y z"], source: Grid, target: Grid
) -> Int[np.ndarray, "u v w"]:
    """The label with the greatest interpolated confidence, which gives smooth borders on a finer grid."""
    copy = _copy_if_aligned(labels, source, target)
    if copy is not None:
        return copy
    return _by_tiles(_label_tile, (as_raster(labels), as_raster(confidence)), source, target, labels.dtype)


def warp(
    data: Float[np.ndarray, "x y z"],
    source: Grid,
    places: Float[np.ndarray, "i j k 3"],
    lattice: Grid,
    target: Grid,
    *,
    nearest: bool,
) -> Float[np.ndarray, "u v w"]:
    """Resample through `places`: where each node of a lattice in the target's space lies in the source's."""
    voxels = apply_affine(np.linalg.inv(source.affine), places).astype(np.float32)
    return _by_tiles(
        _warped_tile, (as_raster(data.astype(np.float32)), as_raster(voxels), nearest), lattice, target, np.float32
    )


def _tile_voxels(matrix: Float[Array, "3 4"]) -> Float[Array, "3 tile tile tile"]:
    i, j, k = (jax.lax.broadcasted_iota(jnp.float32, (TILE,) * 3, axis) for axis in range(3))
    return jnp.stack([row[0] * i + row[1] * j + row[2] * k + row[3] for row in matrix])


@cached_jit()
def _linear_tile(raster: Raster, gaps: Bool[Array, ""], matrix: Float[Array, "3 4"]) -> Float[Array, "tile tile tile"]:
    voxels = _tile_voxels(matrix)
    total = known = jnp.zeros(voxels.shape[1:])
    for row, weight in corners(raster.shape, voxels):
        value = take(raster.rows, row)
        total, known = total + weight * value, known + jnp.where(gaps & (value == 0), 0, weight)
    return jnp.where(inside(raster.shape, voxels) & (known >= 0.5), total / known, 0)


@cached_jit()
def _label_tile(labels: Raster, confidence: Raster, matrix: Float[Array, "3 4"]) -> Int[Array, "tile tile tile"]:
    voxels = _tile_voxels(matrix)
    votes = [
        (take(labels.rows, row), weight * take(confidence.rows, row)) for row, weight in corners(labels.shape, voxels)
    ]
    winner, most = votes[0][0], jnp.zeros(voxels.shape[1:])
    for label, _ in votes:
        support = sum(jnp.where(other == label, weight, 0) for other, weight in votes)
        winner, most = jnp.where(support > most, label, winner), jnp.maximum(support, most)
    return jnp.where(inside(labels.shape, voxels), winner, 0)


@cached_jit()
def _warped_tile(
    image: Raster, places: Raster, nearest: Bool[Array, ""], matrix: Float[Array, "3 4"]
) -> Float[Array, "tile tile tile"]:
    voxels = interpolate(places, _tile_voxels(matrix).reshape(3, -1)).T
    voxels = jnp.where(nearest, jnp.floor(voxels + 0.5), voxels)
    total = sum(weight * take(image.rows, row) for row, weight in corners(image.shape, voxels))
    return jnp.where(inside(image.shape, voxels), total, 0).reshape((TILE,) * 3)


def _result(target: Grid, dtype: Any) -> np.ndarray:
    """Fresh pages are slower than the heap's, and pay only where most of a grid is air."""
    huge = math.prod(target.shape) > HUGE_GRID
    return untouched_zeros(target.shape, dtype, sparse=True) if huge else np.zeros(target.shape, dtype)


def _by_tiles(kernel: Callable[..., Array], arguments: tuple, source: Grid, target: Grid, dtype: Any) -> np.ndarray:
    result = _result(target, dtype)
    matrix = target.voxels_in(source)
    tile_corners = Grid((TILE,) * 3, np.eye(4)).corners()

    def fill(origin: tuple[int, ...]) -> None:
        reach = apply_affine(matrix, tile_corners + origin)
        if (reach.max(axis=0) >= -1).all() and (reach.min(axis=0) <= source.shape).all():
            tile = kernel(*arguments, (matrix @ from_matvec(np.eye(3), origin))[:3].astype(np.float32))
            window = result[tuple(slice(first, first + TILE) for first in origin)]
            window[...] = np.asarray(tile)[tuple(slice(size) for size in window.shape)]

    each(fill, itertools.product(*(range(0, size, TILE) for size in target.shape)))
    return result


def is_aligned(source: Grid, target: Grid) -> bool:
    """Whether the grids share their voxels, in any axis order."""
    matrix = target.voxels_in(source)[:3]
    drift = np.abs(matrix - np.rint(matrix)) @ [*target.shape, 1]
    return bool(drift.max() <= 0.02 and (np.abs(np.rint(matrix[:, :3])).sum(axis=0) == 1).all())


def _copy_if_aligned(data: np.ndarray, source: Grid, target: Grid) -> np.ndarray | None:
    if not is_aligned(source, target):
        return None
    whole = np.rint(target.voxels_in(source)[:3]).astype(int)
    axes = np.abs(whole[:, :3]).argmax(axis=0)
    view, result = data.transpose(axes), _result(target, data.dtype)
    window = []
    for axis, source_axis in enumerate(axes):
        offset = whole[source_axis, 3]
        if whole[source_axis, axis] < 0:
            view, offset = np.flip(view, axis), view.shape[axis] - 1 - offset
        first = max(-offset, 0)
        last = max(min(target.shape[axis], view.shape[axis] - offset), first)
        view = view[(slice(None),) * axis + (slice(first + offset, last + offset),)]
        window.append(slice(first, last))
    result[tuple(window)] = view
    return result
