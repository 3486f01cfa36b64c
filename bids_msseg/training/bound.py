"""The variational lower bound of the shape model, on whole masks or on crops.

The network's receptive field is 125 voxels wide, so it cannot simply be run on a small crop. Nearly all its work is in
the two outer layers at each end, though. A crop is a cube of the quarter-resolution sites where those meet the inner
layers. The decoder's outer layers run only on that cube, and the encoder's have a gradient only there. The code still
comes from the whole mask, as it does in segmentation.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from bids_msseg.atlas.vae_layers import (
    CODE_MEAN,
    CODE_SPREAD,
    DECODED,
    DECODED_OFFSET,
    DECODER,
    ENCODER,
    Layer,
)
from bids_msseg.lesions.vae import Weights, activate
from bids_msseg.training.convolution import decoder_sums, encoder_sums

# A run of n sites sees SITE_STEP * n + SITE_REACH voxels, and alone decides SITE_STEP * n - SITE_REACH of the output.
SITE_STEP, SITE_REACH = 4, 9
SITES = tuple((size - SITE_REACH) // SITE_STEP for size in DECODED)


class Crops(NamedTuple):
    """A cube of each mask, and its first site."""

    masks: Bool[Array, "batch n n n"]
    origins: Int[Array, "batch 3"]


class Batch(NamedTuple):
    """Whole masks on the network's grid."""

    masks: Bool[Array, "batch x y z"]
    crops: Crops | None = None


def lower_bound(
    weights: Weights, batch: Batch, key: PRNGKeyArray, measure: bool = False
) -> tuple[Float[Array, " batch"], Weights]:
    """Each example's bound in nats from one reparameterised draw, and the weights with the moments that were used.

    A crop's voxels stand for all those of its mask. With `measure`, which needs whole masks, batch norm takes its
    moments from this batch.
    """
    mean, spread, weights = encode(weights, batch, measure)
    code = mean + spread * jax.random.normal(key, mean.shape)
    logits, weights = decode(weights, code, batch, measure)
    per_voxel = jax.nn.log_sigmoid(jnp.where(scored_part(batch), logits, -logits)).mean(axis=(1, 2, 3))
    return math.prod(DECODED) * per_voxel - divergence(mean, spread), weights


def divergence(mean: Float[Array, "batch *code"], spread: Float[Array, "batch *code"]) -> Float[Array, " batch"]:
    """The Kullback-Leibler divergence of the approximate posterior from the standard normal prior."""
    return (0.5 * (mean**2 + spread**2 - 1) - jnp.log(spread)).reshape(len(mean), -1).sum(axis=1)


def constant_rate_bound(lesion_voxels: float, rate: float) -> float:
    """The log probability of a whole mask if every voxel is lesion with the same chance."""
    return lesion_voxels * math.log(rate) + (math.prod(DECODED) - lesion_voxels) * math.log1p(-rate)


def scored_part(batch: Batch) -> Bool[Array, "batch u v w"]:
    """The voxels that the decoder's output stands for."""
    masks, margin = (batch.masks, 0) if batch.crops is None else (batch.crops.masks, SITE_REACH)
    shape = DECODED if batch.crops is None else [size - 2 * margin for size in masks.shape[1:]]
    window = (slice(first + margin, first + margin + size) for first, size in zip(DECODED_OFFSET, shape, strict=True))
    return masks[:, *window]


def encode(weights: Weights, batch: Batch, measure: bool) -> tuple[Array, Array, Weights]:
    """The code's mean and standard deviation."""
    outer = weights if batch.crops is None else jax.lax.stop_gradient(weights)
    values, used = _encode_through(outer, ENCODER[:2], batch.masks[:, *map(slice, DECODED), None], measure)
    if batch.crops is None:
        weights = used
    else:
        # These equal the values that they replace, but carry a gradient.
        sites, _ = _encode_through(weights, ENCODER[:2], batch.crops.masks[..., None], False)
        values = _paste(values, sites, batch.crops.origins)
    values, weights = _encode_through(weights, ENCODER[2:], values, measure)
    mean, spread = (
        activate(weights, layer, encoder_sums(weights, layer, values)) for layer in (CODE_MEAN, CODE_SPREAD)
    )
    return mean, jax.nn.softplus(spread), weights


def _encode_through(weights: Weights, layers: Sequence[Layer], values: Array, measure: bool) -> tuple[Array, Weights]:
    values = values.astype(jnp.float32)
    for layer in layers:
        values, weights = _normalise(weights, layer, encoder_sums(weights, layer, values), measure)
    return values, weights


def decode(
    weights: Weights, code: Float[Array, "batch 5 7 5 16"], batch: Batch, measure: bool
) -> tuple[Float[Array, "batch u v w"], Weights]:
    """The logits of the batch's scored part."""
    values = code
    for layer in DECODER:
        if layer == DECODER[-2] and batch.crops is not None:
            values = _cut(values, batch.crops.origins, (batch.crops.masks.shape[1] - SITE_REACH) // SITE_STEP)
        sums = decoder_sums(weights, layer, values)
        if layer in DECODER[-2:] and batch.crops is not None:
            # The rim lacks what the sites beyond the crop would add.
            sums = sums[:, 3:-3, 3:-3, 3:-3]
        values, weights = _normalise(weights, layer, sums, measure)
    return values[..., 0], weights


def _normalise(weights: Weights, layer: Layer, sums: Array, measure: bool) -> tuple[Array, Weights]:
    """A layer's output, and the weights with the moments that were used."""
    if layer.norm is not None and measure:
        values = activate(weights, layer._replace(norm=None), sums).reshape(-1, layer.outputs)
        moments = {
            f"{layer.norm}/moving_mean": values.mean(axis=0),
            f"{layer.norm}/moving_variance": values.var(axis=0),
        }
        weights = {**weights, **moments}
    return activate(weights, layer, sums), weights


def _paste(
    sites: Float[Array, "batch x y z channel"],
    crops: Float[Array, "batch n n n channel"],
    origins: Int[Array, "batch 3"],
) -> Array:
    return jnp.stack([jax.lax.dynamic_update_slice(sites[i], crops[i], (*origins[i], 0)) for i in range(len(crops))])


def _cut(sites: Float[Array, "batch x y z channel"], origins: Int[Array, "batch 3"], side: int) -> Array:
    shape = (side, side, side, sites.shape[-1])
    return jnp.stack([jax.lax.dynamic_slice(sites[i], (*origins[i], 0), shape) for i in range(len(sites))])
