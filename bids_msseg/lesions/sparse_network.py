"""The shape network on candidate voxels alone, with its outer layers as matrix products. It equals the dense one."""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from bids_msseg.atlas.shape_layers import DECODER, ENCODER, GRID, Layer
from bids_msseg.lesions.network import Weights, activate, decode_through, encode_through, split_phases
from bids_msseg.lesions.sparse_plan import BLOCK, Interpolation, Links, Plan, coarser
from bids_msseg.model.mesh import dot, take


def encode(
    weights: Weights, plan: Plan, lesions: Float[Array, " candidate"]
) -> tuple[Float[Array, "1 5 7 5 16"], Float[Array, "1 5 7 5 16"]]:
    """The mean and standard deviation of the code. Away from lesions each layer is constant, so only changes spread."""
    sparse, shape = len(plan.encoder), coarser(coarser(coarser(GRID)))
    rooms = [*(8 * len(links.sites) for links in plan.encoder[1:]), math.prod(shape)]
    cells, constant = _interpolate(plan.to_network, lesions).reshape(-1, 8), jnp.zeros(1)
    changes: Callable[[Array], Array] = partial(_block, cells)
    for layer, links, room in zip(ENCODER, plan.encoder, rooms, strict=False):
        sums, base = (
            _spread(weights, layer, changes, links, room),
            constant @ weights[f"{layer.name}/kernel"].sum(axis=(0, 1, 2)),
        )
        changes, constant = partial(_changes, weights, layer, sums, base), activate(weights, layer, base)
    values = activate(weights, layer, sums + base).reshape(*shape, -1)
    return encode_through(weights, ENCODER[sparse:], values[None])


def _changes(weights: Weights, layer: Layer, sums: Array, base: Array, start: Array) -> Float[Array, "block phases"]:
    sites = jax.lax.dynamic_slice_in_dim(sums, 8 * start, 8 * BLOCK)
    return (activate(weights, layer, sites + base) - activate(weights, layer, base)).reshape(BLOCK, -1)


def decode(weights: Weights, plan: Plan, code: Float[Array, "1 5 7 5 16"]) -> Float[Array, " candidate"]:
    """The paper's f at each candidate."""
    dense = len(DECODER) - len(plan.decoder)
    values = decode_through(weights, DECODER[:dense], code).reshape(-1, DECODER[dense].inputs)
    for layer, links in zip(DECODER[dense:], reversed(plan.decoder), strict=True):
        values = _collect(weights, layer, values, links)
    return _interpolate(plan.from_network, jax.nn.sigmoid(values[:, 0]))


def _interpolate(table: Interpolation, values: Float[Array, " source"]) -> Float[Array, " row"]:
    rows = 8 * BLOCK

    def update(start: Array, result: Array) -> Array:
        index, weights = (jax.lax.dynamic_slice_in_dim(part, 8 * start, rows, axis=1) for part in table[:2])
        found = dot(weights, [take(values, corner) for corner in index])
        return jax.lax.dynamic_update_slice_in_dim(result, found, 8 * start, 0)

    return _by_blocks((table.used + 7) // 8, update, jnp.zeros(table.index.shape[1]))


def _block(rows: Array, start: Array) -> Array:
    return jax.lax.dynamic_slice_in_dim(rows, start, BLOCK)


def _by_blocks(count: Array, update: Callable[[Array, Array], Array], result: Array) -> Array:
    return jax.lax.fori_loop(0, (count + BLOCK - 1) // BLOCK, lambda block, rows: update(block * BLOCK, rows), result)


def _matrix(weights: Weights, layer: Layer) -> Float[Array, "phases taps"]:
    taps = split_phases(weights[f"{layer.name}/kernel"])
    return jnp.moveaxis(taps, 3, 0).reshape(taps.shape[3], -1)


def _spread(
    weights: Weights, layer: Layer, cells_from: Callable[[Array], Array], links: Links, sites: int
) -> Float[Array, "site channel"]:
    """A strided convolution, as each cell's contribution to its 27 sites."""
    matrix = _matrix(weights, layer)

    def update(start: Array, sums: Array) -> Array:
        contributions = (cells_from(start) @ matrix).reshape(-1, layer.outputs)
        return sums.at[_block(links.sites, start).ravel()].add(contributions, mode="drop", wrap_negative_indices=False)

    return _by_blocks(links.used, update, jnp.zeros((sites, layer.outputs)))


def _collect(
    weights: Weights, layer: Layer, values: Float[Array, "site channel"], links: Links
) -> Float[Array, "phase outputs"]:
    """A transposed convolution, as what each cell receives from its 27 sites."""
    matrix = _matrix(weights, layer).T

    def update(start: Array, result: Array) -> Array:
        sites = values.at[_block(links.sites, start)].get(mode="fill", fill_value=0, wrap_negative_indices=False)
        outputs = activate(weights, layer, (sites.reshape(BLOCK, -1) @ matrix).reshape(-1, layer.outputs))
        return jax.lax.dynamic_update_slice_in_dim(result, outputs, 8 * start, 0)

    return _by_blocks(links.used, update, jnp.zeros((8 * len(links.sites), layer.outputs)))
