"""The VAE, evaluated only around the candidate voxels. It gives the same numbers as `vae.py` on the whole grid.

The VAE's grid has 8.7 million voxels, and the sampler runs it in every sweep. But the encoder's input is zero away from
lesions, and the decoder's output is needed only at the candidates. So the three outer layers at each end, which hold
nearly all the work, run on lists of cells. `sparse_plan.py` makes those lists, and explains the words cell, phase and
site.
"""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from bids_msseg.atlas.vae_layers import DECODER, ENCODER, GRID, Layer
from bids_msseg.lesions.sparse_plan import BLOCK, Interpolation, Links, Plan, coarser
from bids_msseg.lesions.vae import Weights, activate, decode_through, encode_through, split_phases
from bids_msseg.model.mesh import dot, take


def encode(
    weights: Weights, plan: Plan, lesions: Float[Array, " candidate"]
) -> tuple[Float[Array, "1 5 7 5 16"], Float[Array, "1 5 7 5 16"]]:
    """The mean and standard deviation of the code h, given the lesion map at the candidates.

    Away from lesions, a layer's output is one constant for each channel. Only the deviations from that constant are
    passed on.
    """
    dense_shape = coarser(coarser(coarser(GRID)))
    # A layer's sites are the eight phases of each of the next layer's cells. Those of the last are a dense grid.
    site_counts = [*(8 * len(links.sites) for links in plan.encoder[1:]), math.prod(dense_shape)]
    inputs_from: Callable[[Array], Array] = partial(_block, _interpolate(plan.to_vae, lesions).reshape(-1, 8))
    constant_input = jnp.zeros(1)
    for layer, links, site_count in zip(ENCODER, plan.encoder, site_counts, strict=False):
        sums = _scatter(weights, layer, inputs_from, links, site_count)
        constant_sum = constant_input @ weights[f"{layer.name}/kernel"].sum(axis=(0, 1, 2))
        inputs_from = partial(_deviations, weights, layer, sums, constant_sum)
        constant_input = activate(weights, layer, constant_sum)
    values = activate(weights, layer, sums + constant_sum).reshape(*dense_shape, -1)
    return encode_through(weights, ENCODER[len(plan.encoder) :], values[None])


def _deviations(
    weights: Weights, layer: Layer, sums: Array, constant: Array, start: Array
) -> Float[Array, "block phases"]:
    """A layer's output less its constant, for one block of the next layer's cells."""
    sites = jax.lax.dynamic_slice_in_dim(sums, 8 * start, 8 * BLOCK)
    return (activate(weights, layer, sites + constant) - activate(weights, layer, constant)).reshape(BLOCK, -1)


def decode(weights: Weights, plan: Plan, code: Float[Array, "1 5 7 5 16"]) -> Float[Array, " candidate"]:
    """The paper's f_i(h) at each candidate."""
    dense_layers = len(DECODER) - len(plan.decoder)
    values = decode_through(weights, DECODER[:dense_layers], code).reshape(-1, DECODER[dense_layers].inputs)
    for layer, links in zip(DECODER[dense_layers:], reversed(plan.decoder), strict=True):
        values = _gather(weights, layer, values, links)
    return _interpolate(plan.from_vae, jax.nn.sigmoid(values[:, 0]))


def _interpolate(table: Interpolation, values: Float[Array, " source"]) -> Float[Array, " row"]:
    """Trilinear interpolation between the scan's candidates and the VAE's grid."""
    rows = 8 * BLOCK

    def update(start: Array, result: Array) -> Array:
        index, weights = (jax.lax.dynamic_slice_in_dim(part, 8 * start, rows, axis=1) for part in table[:2])
        found = dot(weights, [take(values, corner) for corner in index])
        return jax.lax.dynamic_update_slice_in_dim(result, found, 8 * start, 0)

    return _by_blocks((table.used + 7) // 8, update, jnp.zeros(table.index.shape[1]))


def _block(rows: Array, start: Array) -> Array:
    return jax.lax.dynamic_slice_in_dim(rows, start, BLOCK)


def _by_blocks(count: Array, update: Callable[[Array, Array], Array], result: Array) -> Array:
    """Call `update(start, result)` for each block of the first `count` rows. The padding beyond costs no time."""
    return jax.lax.fori_loop(0, (count + BLOCK - 1) // BLOCK, lambda block, rows: update(block * BLOCK, rows), result)


def _matrix(weights: Weights, layer: Layer) -> Float[Array, "phases taps"]:
    """A layer's kernel as one matrix, from a cell's phases to the channels of its 27 sites."""
    taps = split_phases(weights[f"{layer.name}/kernel"])
    return jnp.moveaxis(taps, 3, 0).reshape(taps.shape[3], -1)


def _scatter(
    weights: Weights, layer: Layer, cells_from: Callable[[Array], Array], links: Links, sites: int
) -> Float[Array, "site channel"]:
    """A strided convolution without its bias, as each cell's contribution to its 27 sites.

    `cells_from(start)` gives the input of one block of cells, so that the whole input is never held at once.
    """
    matrix = _matrix(weights, layer)

    def update(start: Array, sums: Array) -> Array:
        contributions = (cells_from(start) @ matrix).reshape(-1, layer.outputs)
        return sums.at[_block(links.sites, start).ravel()].add(contributions, mode="drop", wrap_negative_indices=False)

    return _by_blocks(links.used, update, jnp.zeros((sites, layer.outputs)))


def _gather(
    weights: Weights, layer: Layer, values: Float[Array, "site channel"], links: Links
) -> Float[Array, "phase outputs"]:
    """A transposed convolution, as what each cell receives from its 27 sites."""
    matrix = _matrix(weights, layer).T

    def update(start: Array, result: Array) -> Array:
        sites = values.at[_block(links.sites, start)].get(mode="fill", fill_value=0, wrap_negative_indices=False)
        outputs = activate(weights, layer, (sites.reshape(BLOCK, -1) @ matrix).reshape(-1, layer.outputs))
        return jax.lax.dynamic_update_slice_in_dim(result, outputs, 8 * start, 0)

    return _by_blocks(links.used, update, jnp.zeros((8 * len(links.sites), layer.outputs)))
