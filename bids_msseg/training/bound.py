"""The variational lower bound of the shape model, on whole masks or on crops.

The network's receptive field is 125 voxels wide, so it cannot simply be run on a small crop. Nearly all its work is in
the two outer layers at each end, though. A crop is a cube of the quarter-resolution sites where those meet the inner
layers: the outer layers run on that cube, and the inner ones on the whole grid, as if the mask were empty elsewhere.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from bids_msseg.lesions.architecture import (
    BATCH_NORM_EPSILON,
    CODE_MEAN,
    CODE_SPREAD,
    DECODED,
    DECODED_OFFSET,
    DECODER,
    ENCODER,
    Layer,
)
from bids_msseg.lesions.network import Weights, activate
from bids_msseg.training.convolution import decoder_sums, encoder_sums

# A run of n sites sees SITE_STEP * n + SITE_REACH voxels, and alone decides SITE_STEP * n - SITE_REACH of the output.
SITE_STEP, SITE_REACH = 4, 9
SITES = tuple((size - SITE_REACH) // SITE_STEP for size in DECODED)


class Batch(NamedTuple):
    """Whole masks on the network's grid, or crops with the first site of each."""

    masks: Bool[Array, "batch x y z"]
    origins: Int[Array, "batch 3"] | None = None


def lower_bound(
    weights: Weights, batch: Batch, key: PRNGKeyArray, batch_share: Float[Array, ""] | None = None
) -> tuple[Float[Array, " batch"], Weights]:
    """Each example's bound in nats from one reparameterised draw, and the weights with the moments that were used.

    Batch norm takes `batch_share` of its moments from this batch and the rest from the stored ones; None takes none.
    """
    mean, spread, weights = encode(weights, batch, batch_share)
    code = mean + spread * jax.random.normal(key, mean.shape)
    logits, weights = decode(weights, code, batch, batch_share)
    log_likelihood = jax.nn.log_sigmoid(jnp.where(scored_part(batch), logits, -logits)).sum(axis=(1, 2, 3))
    return log_likelihood - divergence(mean, spread), weights


def divergence(mean: Float[Array, "batch *code"], spread: Float[Array, "batch *code"]) -> Float[Array, " batch"]:
    """The Kullback-Leibler divergence of the approximate posterior from the standard normal prior."""
    return (0.5 * (mean**2 + spread**2 - 1) - jnp.log(spread)).reshape(len(mean), -1).sum(axis=1)


def constant_rate_bound(lesion_voxels: float, rate: float) -> float:
    """The log probability of a whole mask if every voxel is lesion with the same chance."""
    return lesion_voxels * math.log(rate) + (math.prod(DECODED) - lesion_voxels) * math.log1p(-rate)


def scored_part(batch: Batch) -> Bool[Array, "batch u v w"]:
    """The voxels that the decoder's output stands for."""
    margin = 0 if batch.origins is None else SITE_REACH
    shape = DECODED if batch.origins is None else [size - 2 * margin for size in batch.masks.shape[1:]]
    window = (slice(first + margin, first + margin + size) for first, size in zip(DECODED_OFFSET, shape, strict=True))
    return batch.masks[:, *window]


def encode(weights: Weights, batch: Batch, batch_share: Array | None) -> tuple[Array, Array, Weights]:
    """The code's mean and standard deviation."""
    values = batch.masks[:, *map(slice, DECODED), None].astype(jnp.float32)
    for layer in ENCODER:
        values, weights = _normalise(weights, layer, encoder_sums(weights, layer, values), batch_share)
        if layer == ENCODER[1] and batch.origins is not None:
            values = _surround(weights, values, batch.origins)
    mean, spread = (
        activate(weights, layer, encoder_sums(weights, layer, values)) for layer in (CODE_MEAN, CODE_SPREAD)
    )
    return mean, jax.nn.softplus(spread), weights


def decode(
    weights: Weights, code: Float[Array, "batch 5 7 5 16"], batch: Batch, batch_share: Array | None
) -> tuple[Float[Array, "batch u v w"], Weights]:
    """The logits of the batch's scored part."""
    values = code
    for layer in DECODER:
        if layer == DECODER[-2] and batch.origins is not None:
            values = _cut(values, batch.origins, (batch.masks.shape[1] - SITE_REACH) // SITE_STEP)
        sums = decoder_sums(weights, layer, values)
        if layer in DECODER[-2:] and batch.origins is not None:
            # The rim lacks what the sites beyond the crop would add.
            sums = sums[:, 3:-3, 3:-3, 3:-3]
        values, weights = _normalise(weights, layer, sums, batch_share)
    return values[..., 0], weights


def _normalise(weights: Weights, layer: Layer, sums: Array, batch_share: Array | None) -> tuple[Array, Weights]:
    """A layer's output. Whatever the share, the gradient is that of batch norm (batch renormalisation, Ioffe 2017)."""
    if layer.norm is not None and batch_share is not None:
        names = f"{layer.norm}/moving_mean", f"{layer.norm}/moving_variance"
        values = activate(weights, layer._replace(norm=None), sums).reshape(-1, layer.outputs)
        mean, variance = values.mean(axis=0), values.var(axis=0)
        gap = (1 - batch_share) * (weights[names[0]] - mean)
        pooled = (1 - batch_share) * weights[names[1]] + batch_share * (variance + gap * (weights[names[0]] - mean))
        ratio = jax.lax.stop_gradient((pooled + BATCH_NORM_EPSILON) / (variance + BATCH_NORM_EPSILON))
        moments = mean + jax.lax.stop_gradient(gap), (variance + BATCH_NORM_EPSILON) * ratio - BATCH_NORM_EPSILON
        weights = {**weights, **dict(zip(names, moments, strict=True))}
    return activate(weights, layer, sums), weights


def _surround(weights: Weights, crops: Float[Array, "batch n n n channel"], origins: Int[Array, "batch 3"]) -> Array:
    """The crops' sites in place, among those of an empty mask."""
    first, second = ENCODER[:2]
    empty = activate(weights, first, jnp.zeros(first.outputs))
    empty = activate(weights, second, empty @ weights[f"{second.name}/kernel"].sum(axis=(0, 1, 2)))
    grid = jnp.broadcast_to(empty, (*SITES, second.outputs))
    return jnp.stack([jax.lax.dynamic_update_slice(grid, crops[i], (*origins[i], 0)) for i in range(len(crops))])


def _cut(sites: Float[Array, "batch x y z channel"], origins: Int[Array, "batch 3"], side: int) -> Array:
    shape = (side, side, side, sites.shape[-1])
    return jnp.stack([jax.lax.dynamic_slice(sites[i], (*origins[i], 0), shape) for i in range(len(sites))])
