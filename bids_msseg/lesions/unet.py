"""The small U-Net that finds lesions, and their changes. It pools within slices only, to serve any thickness.

Arrays are (batch, slice, x, y, channel).
"""

from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import ndimage
from scipy.special import expit

from bids_msseg.lesions.view import CHANNELS, CONTRASTS, View, channels
from bids_msseg.programs.compiling import program
from bids_msseg.programs.threads import each

Weights = Mapping[str, Array | np.ndarray]
Values = Float[Array, "batch slice x y channel"]

# Each layer's width within a slice, its depth across slices, and its channels in and out.
LAYERS = {
    "mix": (1, 1, CHANNELS, 16),
    "fine": (3, 3, 16, 16),
    "half": (3, 3, 16, 32),
    "half_again": (3, 1, 32, 32),
    "quarter": (3, 3, 32, 32),
    "quarter_again": (3, 1, 32, 32),
    "half_up": (3, 1, 32, 16),
    "fine_up": (3, 1, 16, 16),
    "odds": (1, 1, 16, 1),
}
# An answer depends on this many slices either side.
REACH = sum(depth // 2 for _, depth, _, _ in LAYERS.values())
FIRST_LOG_ODDS = -4.0
# A million healthy voxels with a slight probability each would add up to millilitres, so this much is cut off each end.
FLOOR = 0.15
LEAST_PEAK = 0.95
# The sampler has fitted this scan's own lesions, so it gets a vote in log odds. Thick slices mislead it.
SAMPLER_VOTE = 2.5
# Without a FLAIR the sampler finds only the cores of lesions, and the network little alone. So it looks near them.
CORE_VOTE, CORE_MM = 7.0, 1.5
# A scan goes through in slabs, padded to a multiple of this width so that a cohort shares a few compilations.
SLAB, PADDED_WIDTH = 22, 32
LARGE_PLANE = 2**16


def random_weights(random: np.random.Generator, channel_count: int = CHANNELS) -> dict[str, np.ndarray]:
    weights = {}
    for name, (width, depth, inputs, outputs) in LAYERS.items():
        inputs = channel_count if name == "mix" else inputs
        spread = np.sqrt(1.5 / (width**2 * depth * inputs))
        weights[f"{name}/kernel"] = random.normal(0, spread, (width, width, inputs, depth * outputs)).astype(np.float32)
        weights[f"{name}/bias"] = np.full(outputs, FIRST_LOG_ODDS * (name == "odds"), np.float32)
    return weights


def _convolve(weights: Weights, name: str, values: Values) -> Values:
    """A convolution within the slices makes the terms for each neighbouring slice, which are then added.

    That is several times faster on a CPU than XLA's own 3D convolution.
    """
    width, depth, _, outputs = LAYERS[name]
    kernel, slices = weights[f"{name}/kernel"], values.shape[1]
    if width == 1:
        terms = values @ kernel[0, 0]
    else:
        planes, order = values.reshape(-1, *values.shape[2:]), ("NHWC", "HWIO", "NHWC")

        def within(plane: Array) -> Array:
            return jax.lax.conv_general_dilated(plane[None], kernel, (1, 1), "SAME", dimension_numbers=order)[0]

        # The convolution unfolds its input ninefold, which for a whole slab is hundreds of MB.
        few = planes[0].size > LARGE_PLANE
        terms = jax.lax.map(within, planes, batch_size=2) if few else jax.vmap(within)(planes)
    terms = jnp.pad(terms.reshape(*values.shape[:4], -1), [(0, 0), (depth // 2,) * 2, (0, 0), (0, 0), (0, 0)])
    parts = (terms[:, k : k + slices, :, :, k * outputs : (k + 1) * outputs] for k in range(depth))
    return sum(parts, weights[f"{name}/bias"])


def _down(values: Values) -> Values:
    batch, slices, rows, columns, _ = values.shape
    return values.reshape(batch, slices, rows // 2, 2, columns // 2, 2, -1).mean(axis=(3, 5))


def _up(values: Values) -> Values:
    return values.repeat(2, axis=2).repeat(2, axis=3)


@program()
def log_odds(weights: Weights, inputs: Values) -> Float[Array, "batch slice x y"]:
    def layer(name: str, values: Values) -> Values:
        return jax.nn.relu(_convolve(weights, name, values))

    mixed = layer("mix", inputs)
    fine = mixed + layer("fine", mixed)
    half = layer("half", _down(fine))
    half += layer("half_again", half)
    quarter = layer("quarter_again", layer("quarter", _down(half)))
    fine += _up(layer("half_up", half + _up(quarter)))
    return _convolve(weights, "odds", fine + layer("fine_up", fine))[..., 0]


def predict(
    weights: Weights, inputs_of: Callable[[slice], Float[np.ndarray, "slice x y channel"]], shape: tuple[int, ...]
) -> Float[np.ndarray, "slice x y"]:
    """The log odds at every voxel. `inputs_of` gives the channels of a range of slices."""
    slices, rows, columns = shape
    result = np.empty(shape, np.float32)

    def fill(first: int) -> None:
        low = max(first - REACH, 0)
        inputs = inputs_of(slice(low, first + SLAB + REACH))
        padding = (SLAB + 2 * REACH - len(inputs), -rows % PADDED_WIDTH, -columns % PADDED_WIDTH, 0)
        odds = np.asarray(log_odds(weights, np.pad(inputs, [(0, more) for more in padding])[None]))[0]
        result[first : first + SLAB] = odds[first - low : min(first + SLAB, slices) - low, :rows, :columns]

    each(fill, range(0, slices, SLAB))
    return result


def as_probability(odds: Float[np.ndarray, "slice x y"]) -> Float[np.ndarray, "slice x y"]:
    return np.clip((expit(odds) - FLOOR) / (1 - 2 * FLOOR), 0, 1)


def refine(weights: Weights, view: View, paper: Float[np.ndarray, "slice x y"]) -> Float[np.ndarray, "slice x y"]:
    """The probability of lesion. Where the view shows none of the network's contrasts, the paper's stands."""
    odds = predict(weights, lambda slab: channels(view.window((slab,))), view.sampled.shape)
    odds += SAMPLER_VOTE / max(view.thickness_mm, 1) * view.sampled
    if not view.images[..., CONTRASTS.index("FLAIR")].any():
        near = ndimage.gaussian_filter(paper, CORE_MM / np.array([view.thickness_mm, 1, 1]))
        odds += CORE_VOTE * np.sqrt(near) - 1
    return np.where(view.images.any(axis=-1), without_faint_blobs(as_probability(odds)), paper)


def without_faint_blobs(probability: Float[np.ndarray, "slice x y"]) -> Float[np.ndarray, "slice x y"]:
    """A blob of which no voxel is nearly certain is seldom a lesion, so its probability is halved."""
    blobs, count = ndimage.label(probability > 0.5, np.ones((3, 3, 3)))
    faint = np.bincount(blobs[probability > LEAST_PEAK], minlength=count + 1) == 0
    faint[0] = False
    return np.where(faint[blobs], probability / 2, probability)
