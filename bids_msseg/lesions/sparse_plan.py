"""Index tables that confine the VAE to the voxels that could be lesion. They are made once for a scan, by NumPy.

The VAE's three outer layers at each end have a kernel of width 5 and a stride of 2. Each links a fine grid with a
coarse one:

    cell     2 x 2 x 2 voxels of the fine grid
    phase    one of the eight places within a cell
    site     a voxel of the coarse grid
    tap      an offset t in {0, 1, 2}^3. Cell c is linked with the 27 sites c - t.

The sites of one layer are grouped into the cells of the next. Starting from the cells near the candidates, each table
lists the sites that a layer's cells are linked with. The encoder reads the tables inwards, and the decoder outwards.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from bids_msseg.atlas.vae_layers import DECODED, DECODED_OFFSET, GRID
from bids_msseg.images.resampling import untouched_zeros
from bids_msseg.threads import each

TAPS = np.array(list(itertools.product(range(3), repeat=3)), np.int16)
PHASES = np.array(list(itertools.product(range(2), repeat=3)))
# Tables are padded to a capacity, so that a few compiled functions serve nearly every scan.
# A CPU works through them in blocks, up to their true size.
USUAL_CAPACITIES = (2**14, 2**16)
# Each sparse layer, from the outermost in, has room for the capacity divided by this many cells.
CAPACITY_DIVISORS = (1, 2, 8)


class Links(NamedTuple):
    """One layer's table. Its first `used` rows are real, and the others padding.

    A site is numbered 8 c + phase among the next layer's cells c, or by its flat index in the dense layer. A number too
    large for either means that there is no such site.
    """

    sites: Int[Any, "cell 27"]
    used: Int[Any, ""]


class Interpolation(NamedTuple):
    """For each of the first `used` rows, the eight source values to interpolate, and their trilinear weights."""

    index: Int[Any, "8 row"]
    weights: Float[Any, "8 row"]
    used: Int[Any, ""]


class Plan(NamedTuple):
    """All tables for one set of candidates. The lists run from the outermost layer inwards.

    to_vae: from the candidates to the phases of the encoder's first cells.
    from_vae: from the phases of the decoder's last cells to the candidates.
    """

    to_vae: Interpolation
    encoder: list[Links]
    decoder: list[Links]
    from_vae: Interpolation


def coarser(shape: tuple[int, ...]) -> tuple[int, ...]:
    """The shape of a layer's coarse grid, given that of its fine one."""
    return tuple((size - 5) // 2 + 1 for size in shape)


def make_plan(voxels: Int[np.ndarray, "candidate 3"], voxel_to_vae: Float[np.ndarray, "4 4"], least: int = 0) -> Plan:
    """The tables for these voxels of the scan. `voxel_to_vae` takes their indices to those of the VAE's grid.

    `least` is a capacity to reach in any case.
    """
    (to_input, encoder), (from_output, decoder) = each(
        lambda half: half(voxels, voxel_to_vae), (_plan_input, _plan_output)
    )
    needs = [
        divisor * len(table)
        for tables in (encoder, decoder)
        for divisor, table in zip(CAPACITY_DIVISORS, tables, strict=True)
    ]
    largest = max(len(voxels), least, *needs)
    capacity = next((size for size in USUAL_CAPACITIES if size >= largest), 1 << (largest - 1).bit_length())
    return Plan(
        _pad_interpolation(to_input, 8 * capacity),
        _pad_links(encoder, capacity),
        _pad_links(decoder, capacity),
        _pad_interpolation(from_output, capacity),
    )


def _plan_input(voxels: np.ndarray, voxel_to_vae: np.ndarray) -> tuple[Interpolation, list[np.ndarray]]:
    """The encoder's half: the cells that linear interpolation lets a candidate reach, and the links from there."""
    # The number of the candidate at each voxel of a box around them, or -1.
    low = voxels.min(axis=0) - 1
    lookup = np.full(voxels.max(axis=0) - low + 2, -1, np.int32)
    lookup[tuple((voxels - low).T)] = np.arange(len(voxels))

    # Mark every cell within the box that a candidate's interpolation kernel covers.
    reach = np.abs(voxel_to_vae[:3, :3]).sum(axis=1)
    centres = voxels @ voxel_to_vae[:3, :3].T + voxel_to_vae[:3, 3]
    first, last = np.ceil(centres - reach).astype(int) // 2, np.floor(centres + reach).astype(int) // 2
    near = np.zeros([(size + 1) // 2 for size in GRID], bool)
    for offset in itertools.product(*(range(span + 1) for span in (last - first).max(axis=0))):
        cell = np.minimum(first + offset, last)
        near[tuple(cell[_within(cell, near.shape)].T)] = True
    cells = np.argwhere(near)

    # Interpolate at those cells' voxels, and drop the cells that no candidate reaches after all.
    targets = (2 * cells[:, None] + PHASES).reshape(-1, 3)
    vae_to_voxel = np.linalg.inv(voxel_to_vae)
    neighbors, weights = _neighbors(targets @ vae_to_voxel[:3, :3].T + vae_to_voxel[:3, 3] - low)
    index = lookup.ravel()[np.ravel_multi_index(tuple(np.moveaxis(neighbors, -1, 0)), lookup.shape, mode="clip")]
    weights *= (index >= 0) & _within(targets, GRID)
    reached = weights.reshape(8, -1, 8).any(axis=(0, 2))
    kept = np.repeat(reached, 8)
    return Interpolation(np.maximum(index[:, kept], 0), weights[:, kept], kept.sum()), _link(cells[reached], GRID)


def _plan_output(voxels: np.ndarray, voxel_to_vae: np.ndarray) -> tuple[Interpolation, list[np.ndarray]]:
    """The decoder's half: the cells that the candidates are interpolated from, and the links to those."""
    neighbors, weights = _neighbors(voxels @ voxel_to_vae[:3, :3].T + voxel_to_vae[:3, 3] - DECODED_OFFSET)
    cells, slots = _group(neighbors, _within(neighbors, DECODED), DECODED)
    return Interpolation(np.maximum(slots, 0), weights * (slots >= 0), len(voxels)), _link(cells, DECODED)


def _neighbors(points: Float[np.ndarray, "row 3"]) -> tuple[Int[np.ndarray, "8 row 3"], Float[np.ndarray, "8 row"]]:
    """The eight voxels around each point, and their trilinear weights."""
    below = np.floor(points).astype(np.int16)
    x, y, z = (np.stack([1 - fraction, fraction]) for fraction in (points - below).astype(np.float32).T)
    around = np.ascontiguousarray(below.T)[:, None] + PHASES.T.astype(np.int16, order="C")[:, :, None]
    return np.moveaxis(around, 0, -1), (x[:, None, None] * y[:, None] * z).reshape(8, -1)


def _within(sites: Int[np.ndarray, "... 3"], shape: tuple[int, ...]) -> Bool[np.ndarray, "..."]:
    x, y, z = ((sites[..., axis] >= 0) & (sites[..., axis] < shape[axis]) for axis in range(3))
    return x & y & z


def _group(sites: np.ndarray, valid: np.ndarray, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The cells that hold the valid sites, and each site's number 8 c + phase among them, or -1 if it is not valid."""
    x, y, z = np.moveaxis(sites, -1, 0)
    halves = tuple((size + 1) // 2 for size in shape)
    flat = np.ravel_multi_index((x >> 1, y >> 1, z >> 1), halves, mode="clip")
    used = np.zeros(halves, bool)
    used.ravel()[flat[valid]] = True
    slots = 8 * (np.cumsum(used, dtype=np.int32) - 1)[flat] + 4 * (x & 1) + 2 * (y & 1) + (z & 1)
    return np.argwhere(used), np.where(valid, slots, -1)


def _link(cells: Int[np.ndarray, "cell 3"], shape: tuple[int, ...]) -> list[Int[np.ndarray, "cell 27"]]:
    """The table of each sparse layer, starting from these cells of a fine grid of this shape."""
    tables = []
    for _ in CAPACITY_DIVISORS[1:]:
        sites, shape = _sites_of(cells), coarser(shape)
        cells, slots = _group(sites, _within(sites, shape), shape)
        tables.append(slots)
    sites, shape = _sites_of(cells), coarser(shape)
    dense = np.ravel_multi_index(tuple(np.moveaxis(sites, -1, 0)), shape, mode="clip")
    return [*tables, np.where(_within(sites, shape), dense, -1)]


def _sites_of(cells: Int[np.ndarray, "cell 3"]) -> Int[np.ndarray, "cell 27 3"]:
    """Each axis is contiguous in memory, since they are worked on one at a time."""
    return np.moveaxis(cells.T.astype(np.int16, order="C")[:, :, None] - TAPS.T.copy()[:, None], 0, -1)


def _pad_links(tables: list[Int[np.ndarray, "cell 27"]], capacity: int) -> list[Links]:
    links = []
    for divisor, table in zip(CAPACITY_DIVISORS, tables, strict=True):
        padded = np.full((capacity // divisor, 27), np.iinfo(np.int32).max, np.int32)
        np.copyto(padded[: len(table)], table, where=table >= 0, casting="unsafe")
        links.append(Links(padded, np.int32(len(table))))
    return links


def _pad_interpolation(table: Interpolation, size: int) -> Interpolation:
    index, weights = (untouched_zeros((8, size), dtype) for dtype in (np.int32, np.float32))
    index[:, : table.used], weights[:, : table.used] = table.index, table.weights
    return Interpolation(index, weights, np.int32(table.used))
