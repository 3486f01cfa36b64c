"""The shape network on candidate voxels alone, with its outer layers as matrix products. It equals the dense one."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bids_msseg.atlas.shape_layers import DECODER, ENCODER, GRID, Layer
from bids_msseg.lesions.network import Weights, activate, decode_through, encode_through, split_phases
from bids_msseg.lesions.sparse_plan import BLOCK, Interpolation, Plan, coarser
from bids_msseg.model.mesh import take


def encode(
    weights: Weights, plan: Plan, lesions: Float[Array, " candidate"]
) -> tuple[Float[Array, "1 5 7 5 16"], Float[Array, "1 5 7 5 16"]]:
    """The mean and standard deviation of the code. Away from lesions each layer is constant, so only changes spread."""
    first, second = ENCODER[:2]
    links, shape = plan.encoder, coarser(coarser(GRID))
    cells = _interpolate(plan.to_network, lesions).reshape(-1, 8)
    sums = _spread(weights, first, lambda start: _block(cells, start), links.outer, links.outer_count, 8 * len(cells))

    constant = activate(weights, first, jnp.zeros(first.outputs))

    def changes(start: Array) -> Float[Array, "block phases"]:
        sites = jax.lax.dynamic_slice_in_dim(sums, 8 * start, 8 * BLOCK)
        return (activate(weights, first, sites) - constant).reshape(BLOCK, -1)

    values = _spread(weights, second, changes, links.inner, links.inner_count, math.prod(shape))
    values += constant @ weights[f"{second.name}/kernel"].sum(axis=(0, 1, 2))
    values = activate(weights, second, values).reshape(*shape, -1)
    for layer in ENCODER[2:4]:
        values = _by_planes(weights, layer, values)
    return encode_through(weights, ENCODER[4:], values[None])


def decode(weights: Weights, plan: Plan, code: Float[Array, "1 5 7 5 16"]) -> Float[Array, " candidate"]:
    """The paper's f at each candidate."""
    inner, outer = DECODER[-2:]
    links = plan.decoder
    values = decode_through(weights, DECODER[:-2], code).reshape(-1, inner.inputs)
    values = _collect(weights, inner, values, links.inner, links.inner_count)
    logits = _collect(weights, outer, values, links.outer, links.outer_count)
    return _interpolate(plan.from_network, jax.nn.sigmoid(logits[:, 0]))


def _interpolate(table: Interpolation, values: Float[Array, " source"]) -> Float[Array, " row"]:
    terms = [weight * take(values, index) for index, weight in zip(*table, strict=True)]
    return sum(terms[1:], terms[0])


def _block(rows: Array, start: Array) -> Array:
    return jax.lax.dynamic_slice_in_dim(rows, start, BLOCK)


def _by_blocks(count: Array, update: Callable[[Array, Array], Array], result: Array) -> Array:
    return jax.lax.fori_loop(0, (count + BLOCK - 1) // BLOCK, lambda block, rows: update(block * BLOCK, rows), result)


def _matrix(weights: Weights, layer: Layer) -> Float[Array, "phases taps"]:
    taps = split_phases(weights[f"{layer.name}/kernel"])
    return jnp.moveaxis(taps, 3, 0).reshape(taps.shape[3], -1)


def _spread(
    weights: Weights, layer: Layer, cells_from: Callable[[Array], Array], links: Array, count: Array, sites: int
) -> Float[Array, "site channel"]:
    """A strided convolution, as each cell's contribution to its 27 sites."""
    matrix = _matrix(weights, layer)

    def update(start: Array, sums: Array) -> Array:
        contributions = (cells_from(start) @ matrix).reshape(-1, layer.outputs)
        return sums.at[_block(links, start).ravel()].add(contributions, mode="drop", wrap_negative_indices=False)

    return _by_blocks(count, update, jnp.zeros((sites, layer.outputs)))


def _by_planes(weights: Weights, layer: Layer, values: Float[Array, "x y z inputs"]) -> Float[Array, "u v w outputs"]:
    """A dense strided layer, one plane of windows at a time. XLA's own convolution is several times slower on a CPU."""
    shape, rows = coarser(values.shape[:3]), values.reshape(-1, layer.inputs)
    strides = np.array([values.shape[1] * values.shape[2], values.shape[2], 1])
    corners = 2 * strides[1:] @ np.indices(shape[1:]).reshape(2, -1)
    windows = (corners[:, None] + strides @ np.indices((layer.width,) * 3).reshape(3, -1)).astype(np.int32)
    kernel = weights[f"{layer.name}/kernel"].reshape(-1, layer.outputs)

    def plane(x: Array) -> Float[Array, "site outputs"]:
        return take(rows, windows + 2 * int(strides[0]) * x).reshape(len(windows), -1) @ kernel

    return activate(weights, layer, jax.lax.map(plane, jnp.arange(shape[0]))).reshape(*shape, -1)


def _collect(
    weights: Weights, layer: Layer, values: Float[Array, "site channel"], links: Array, count: Array
) -> Float[Array, "phase outputs"]:
    """A transposed convolution, as what each cell receives from its 27 sites."""
    matrix = _matrix(weights, layer).T

    def update(start: Array, result: Array) -> Array:
        sites = values.at[_block(links, start)].get(mode="fill", fill_value=0, wrap_negative_indices=False)
        outputs = activate(weights, layer, (sites.reshape(BLOCK, -1) @ matrix).reshape(-1, layer.outputs))
        return jax.lax.dynamic_update_slice_in_dim(result, outputs, 8 * start, 0)

    return _by_blocks(count, update, jnp.zeros((8 * len(links), layer.outputs)))
