"""Index tables that confine the shape network to the voxels that could be lesion.

The network's three outer layers at each end hold nearly all its work, and have stride 2 and width 5. Grouping voxels
into cells of 2 x 2 x 2, such a layer links cell c with the 27 sites c - t, t in {0, 1, 2}^3, of the next coarser
layer. Those sites are grouped into cells again for the next layer.
"""

import itertools
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from bids_msseg.atlas.shape_layers import DECODED, DECODED_OFFSET, GRID
from bids_msseg.programs.compiling import blank
from bids_msseg.programs.threads import each

TAPS = np.array(list(itertools.product(range(3), repeat=3)))
PHASES = np.array(list(itertools.product(range(2), repeat=3)))
# Tables are padded so that one program serves nearly every scan, and worked through in blocks up to their true size.
BLOCK = 512
SMALLEST_CAPACITY = 2**16
# Each sparse layer, from the outermost in, has room for this many times fewer cells.
FEWER = (1, 4, 4)


class Links(NamedTuple):
    """Each cell's sites, among the phases of the next layer's cells or else in the dense layer. Past its end: none."""

    sites: Int[Any, "cell 27"]
    used: Int[Any, ""]


class Interpolation(NamedTuple):
    index: Int[Any, "8 row"]
    weights: Float[Any, "8 row"]
    used: Int[Any, ""]


class Plan(NamedTuple):
    """From candidates to the encoder's input cells, and from the decoder's output cells back to candidates."""

    to_network: Interpolation
    encoder: list[Links]
    decoder: list[Links]
    from_network: Interpolation


def coarser(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple((size - 5) // 2 + 1 for size in shape)


def make_plan(voxels: Int[np.ndarray, "candidate 3"], to_network: Float[np.ndarray, "4 4"]) -> Plan:
    """`to_network` takes the candidates' voxel indices to those of the network's grid."""
    (to_input, encoder), (from_output, decoder) = each(
        lambda half: half(voxels, to_network), (_plan_input, _plan_output)
    )
    needs = [fewer * len(table) for tables in (encoder, decoder) for fewer, table in zip(FEWER, tables, strict=True)]
    largest = max(len(voxels) // 4 + 1, *needs)
    capacity = max(SMALLEST_CAPACITY, 1 << largest.bit_length())
    return Plan(
        _pad_interpolation(to_input, 8 * capacity),
        _pad_links(encoder, capacity),
        _pad_links(decoder, capacity),
        _pad_interpolation(from_output, 4 * capacity),
    )


def blank_plan(size: int) -> Plan:
    """The shapes of a plan of this capacity."""
    whole = partial(blank, dtype=np.int32)
    links = [Links(whole(size // fewer, 27), whole()) for fewer in FEWER]
    to_network, from_network = (Interpolation(whole(8, rows), blank(8, rows), whole()) for rows in (8 * size, 4 * size))
    return Plan(to_network, links, links, from_network)


def _plan_input(voxels: np.ndarray, to_network: np.ndarray) -> tuple[Interpolation, list[np.ndarray]]:
    """The network's cells that linear interpolation lets a candidate reach."""
    low = voxels.min(axis=0) - 1
    lookup = np.full(voxels.max(axis=0) - low + 2, -1, np.int32)
    lookup[tuple((voxels - low).T)] = np.arange(len(voxels))

    reach = np.abs(to_network[:3, :3]).sum(axis=1)
    centres = voxels @ to_network[:3, :3].T + to_network[:3, 3]
    first, last = np.ceil(centres - reach).astype(int) // 2, np.floor(centres + reach).astype(int) // 2
    near = np.zeros([(size + 1) // 2 for size in GRID], bool)
    for offset in itertools.product(*(range(span + 1) for span in (last - first).max(axis=0))):
        cell = np.minimum(first + offset, last)
        near[tuple(cell[_within(cell, near.shape)].T)] = True
    cells = np.argwhere(near)

    targets = (2 * cells[:, None] + PHASES).reshape(-1, 3)
    from_network = np.linalg.inv(to_network)
    neighbors, weights = _neighbors(targets @ from_network[:3, :3].T + from_network[:3, 3] - low)
    index = lookup.ravel()[np.ravel_multi_index(tuple(np.moveaxis(neighbors, -1, 0)), lookup.shape, mode="clip")]
    weights *= (index >= 0) & _within(targets, GRID)
    reached = weights.reshape(8, -1, 8).any(axis=(0, 2))
    kept = np.repeat(reached, 8)
    return Interpolation(np.maximum(index[:, kept], 0), weights[:, kept], kept.sum()), _link(cells[reached], GRID)


def _plan_output(voxels: np.ndarray, to_network: np.ndarray) -> tuple[Interpolation, list[np.ndarray]]:
    neighbors, weights = _neighbors(voxels @ to_network[:3, :3].T + to_network[:3, 3] - DECODED_OFFSET)
    cells, slots = _group(neighbors, _within(neighbors, DECODED), DECODED)
    return Interpolation(np.maximum(slots, 0), weights * (slots >= 0), len(voxels)), _link(cells, DECODED)


def _neighbors(points: Float[np.ndarray, "row 3"]) -> tuple[Int[np.ndarray, "8 row 3"], Float[np.ndarray, "8 row"]]:
    below = np.floor(points).astype(np.int16)
    x, y, z = (np.stack([1 - fraction, fraction]) for fraction in (points - below).astype(np.float32).T)
    return below + PHASES[:, None].astype(np.int16), (x[:, None, None] * y[:, None] * z).reshape(8, -1)


def _within(sites: Int[np.ndarray, "... 3"], shape: tuple[int, ...]) -> Bool[np.ndarray, "..."]:
    x, y, z = ((sites[..., axis] >= 0) & (sites[..., axis] < shape[axis]) for axis in range(3))
    return x & y & z


def _group(sites: np.ndarray, valid: np.ndarray, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The cells that hold the valid sites, and each site's slot among their phases, or -1."""
    x, y, z = np.moveaxis(sites, -1, 0)
    halves = tuple((size + 1) // 2 for size in shape)
    flat = np.ravel_multi_index((x >> 1, y >> 1, z >> 1), halves, mode="clip")
    used = np.zeros(halves, bool)
    used.ravel()[flat[valid]] = True
    slots = 8 * (np.cumsum(used, dtype=np.int32) - 1)[flat] + 4 * (x & 1) + 2 * (y & 1) + (z & 1)
    return np.argwhere(used), np.where(valid, slots, -1)


def _link(cells: Int[np.ndarray, "cell 3"], shape: tuple[int, ...]) -> list[Int[np.ndarray, "cell 27"]]:
    tables = []
    for _ in FEWER[1:]:
        sites, shape = cells[:, None] - TAPS, coarser(shape)
        cells, slots = _group(sites, _within(sites, shape), shape)
        tables.append(slots)
    sites, shape = cells[:, None] - TAPS, coarser(shape)
    dense = np.ravel_multi_index(tuple(np.moveaxis(sites, -1, 0)), shape, mode="clip")
    return [*tables, np.where(_within(sites, shape), dense, -1)]


def _pad_links(tables: list[Int[np.ndarray, "cell 27"]], capacity: int) -> list[Links]:
    links = []
    for fewer, table in zip(FEWER, tables, strict=True):
        padded = np.full((capacity // fewer, 27), np.iinfo(np.int32).max, np.int32)
        np.copyto(padded[: len(table)], table, where=table >= 0, casting="unsafe")
        links.append(Links(padded, np.int32(len(table))))
    return links


def _pad_interpolation(table: Interpolation, size: int) -> Interpolation:
    padding = [(0, 0), (0, size - table.index.shape[1])]
    return Interpolation(
        np.pad(table.index.astype(np.int32), padding), np.pad(table.weights, padding), np.int32(table.used)
    )
