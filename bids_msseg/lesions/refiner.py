"""The refining network, and how its answer is combined with the paper's."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy import ndimage

from bids_msseg.model.queries import chunks, padded

# The sampler keeps this share of the vote. It steadies the network on scans unlike the few that it learned from.
SAMPLER_SHARE = 0.25
# A blob above RIM whose best voxel stays under CORE is marked down.
RIM = 0.25
CORE = 0.65


class Network(NamedTuple):
    """One hidden layer beside a linear path."""

    hidden: Float[Array, "feature unit"]
    hidden_bias: Float[Array, " unit"]
    output: Float[Array, " unit"]
    direct: Float[Array, " feature"]
    bias: Float[Array, ""]


class Refiner(NamedTuple):
    """The network, with its features' names and the moments that standardise them."""

    names: tuple[str, ...]
    means: Float[np.ndarray, " feature"]
    spreads: Float[np.ndarray, " feature"]
    network: Network


@jax.jit
def log_odds(network: Network, features: Float[Array, "point feature"]) -> Float[Array, " point"]:
    hidden = jnp.tanh(features @ network.hidden + network.hidden_bias)
    return hidden @ network.output + features @ network.direct + network.bias


def predict(refiner: Refiner, features: Mapping[str, Float[np.ndarray, " point"]]) -> Float[np.ndarray, " point"]:
    table = (np.stack([features[name] for name in refiner.names]) - refiner.means[:, None]) / refiner.spreads[:, None]
    result = np.empty(table.shape[1], np.float32)
    for chunk in chunks(len(result)):
        odds = log_odds(refiner.network, padded(table[:, chunk]).T.astype(np.float32))
        result[chunk] = np.asarray(jax.nn.sigmoid(odds))[: chunk.stop - chunk.start]
    return result


def blend(predicted: Float[np.ndarray, " point"], sampled: Float[np.ndarray, " point"]) -> Float[np.ndarray, " point"]:
    return (1 - SAMPLER_SHARE) * predicted + SAMPLER_SHARE * sampled


def require_core(
    probability: Float[np.ndarray, " point"], voxels: Int[np.ndarray, "3 point"]
) -> Float[np.ndarray, " point"]:
    """A confident core supports its rim, and a faint blob without one fades."""
    best, likely = probability.copy(), probability > RIM
    if likely.any():
        where = voxels[:, likely] - voxels[:, likely].min(axis=1, keepdims=True)
        image = np.zeros(where.max(axis=1) + 1, bool)
        image[tuple(where)] = True
        blobs = ndimage.label(image, np.ones((3, 3, 3)))[0][tuple(where)]
        peaks = np.zeros(blobs.max() + 1, probability.dtype)
        np.maximum.at(peaks, blobs, probability[likely])
        best[likely] = peaks[blobs]
    return probability * np.minimum(best / CORE, 1) ** 2
