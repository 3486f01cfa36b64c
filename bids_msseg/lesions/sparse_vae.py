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
from bids_msseg.lesions.sparse_plan import Interpolation, Links, Plan, coarser
from bids_msseg.lesions.vae import Weights, activate, decode_through, encode_through, split_phases
from bids_msseg.model.blocks import Block, block_size, fold_blocks, map_blocks, materialize
from bids_msseg.model.mesh import dot, take

# The cells of one block. A GPU computes the padding too, so its blocks only bound the memory.
CPU_CELLS, GPU_CELLS = 256, 2**15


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
    inputs_from: Callable[[Block], Array] = partial(Block.of, values=_interpolate(plan.to_vae, lesions).reshape(-1, 8))
    constant_input = jnp.zeros(1)
    for layer, links, site_count in zip(ENCODER, plan.encoder, site_counts, strict=False):
        sums = _scatter(weights, layer, inputs_from, links, site_count)
        constant_sum = constant_input @ weights[f"{layer.name}/kernel"].sum(axis=(0, 1, 2))
        inputs_from = partial(_deviations, weights, layer, sums, constant_sum)
        constant_input = activate(weights, layer, constant_sum)
    values = activate(weights, layer, sums + constant_sum).reshape(*dense_shape, -1)
    return encode_through(weights, ENCODER[len(plan.encoder) :], values[None])


def _deviations(
    weights: Weights, layer: Layer, sums: Array, constant: Array, block: Block
) -> Float[Array, "block phases"]:
    """A layer's output less its constant, for one block of the next layer's cells."""
    sites = block.of(sums.reshape(-1, 8, layer.outputs))
    deviations = materialize(activate(weights, layer, sites + constant) - activate(weights, layer, constant))
    return deviations.reshape(len(sites), -1)


def decode(weights: Weights, plan: Plan, code: Float[Array, "1 5 7 5 16"]) -> Float[Array, " candidate"]:
    """The paper's f_i(h) at each candidate."""
    dense_layers = len(DECODER) - len(plan.decoder)
    values = decode_through(weights, DECODER[:dense_layers], code).reshape(-1, DECODER[dense_layers].inputs)
    for layer, links in zip(DECODER[dense_layers:], reversed(plan.decoder), strict=True):
        values = _gather(weights, layer, values, links)
    return _interpolate(plan.from_vae, values[:, 0], jax.nn.sigmoid)


def _interpolate(
    table: Interpolation, values: Float[Array, " source"], transform: Callable[[Array], Array] = jnp.asarray
) -> Float[Array, " row"]:
    """Trilinear interpolation of the transformed values, between the scan's candidates and the VAE's grid."""

    def of_block(block: Block) -> Float[Array, " row"]:
        return dot(block.of(table.weights, 1), materialize(transform(take(values, block.of(table.index, 1)))))

    return map_blocks(of_block, table.index.shape[1], 0, (0, table.used))


def _matrix(weights: Weights, layer: Layer) -> Float[Array, "phases taps"]:
    """A layer's kernel as one matrix, from a cell's phases to the channels of its 27 sites."""
    taps = split_phases(weights[f"{layer.name}/kernel"])
    return materialize(jnp.moveaxis(taps, 3, 0).reshape(taps.shape[3], -1))


def _scatter(
    weights: Weights, layer: Layer, cells_from: Callable[[Block], Array], links: Links, sites: int
) -> Float[Array, "site channel"]:
    """A strided convolution without its bias, as each cell's contribution to its 27 sites.

    `cells_from(block)` gives the input of one block of cells, so that the whole input is never held at once.
    """
    matrix = _matrix(weights, layer)

    def update(sums: Array, block: Block) -> Array:
        contributions = (cells_from(block) @ matrix).reshape(-1, layer.outputs)
        targets = jnp.where(block.fresh[:, None], block.of(links.sites), sites)
        return sums.at[targets.ravel()].add(contributions, mode="drop", wrap_negative_indices=False)

    count = len(links.sites)
    size = block_size(count, CPU_CELLS, GPU_CELLS)
    return fold_blocks(update, jnp.zeros((sites, layer.outputs)), count, (0, links.used), size)


def _gather(
    weights: Weights, layer: Layer, values: Float[Array, "site channel"], links: Links
) -> Float[Array, "phase outputs"]:
    """A transposed convolution, as what each cell receives from its 27 sites."""
    matrix = materialize(_matrix(weights, layer).T)

    def of_block(block: Block) -> Float[Array, "cell 8 outputs"]:
        numbers = materialize(block.of(links.sites))
        sites = materialize(
            jnp.where(numbers[..., None] < len(values), take(values, jnp.minimum(numbers, len(values) - 1)), 0)
        )
        sums = materialize(sites.reshape(len(sites), -1) @ matrix)
        return activate(weights, layer, sums.reshape(len(sites), 8, layer.outputs))

    count = len(links.sites)
    size = block_size(count, CPU_CELLS, GPU_CELLS)
    return map_blocks(of_block, count, 0, (0, links.used), size).reshape(-1, layer.outputs)
