"""The small U-Net that refines the paper's lesions, and finds changes between sessions. This is not in the paper.

It has three levels, at full, half and quarter resolution. It pools within slices only, so one network serves any slice
thickness. An ensemble of such models answers with the mean of their log odds.

`network` is the architecture. `log_odds` runs it on a whole patch, for training, and `tiles.py` on a scan.

Arrays are (batch, slice, x, y, channel).
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Weights = Mapping[str, Array | np.ndarray]
Activations = Float[Array, "batch slice x y channel"]

# A layer's width in a slice, its depth across slices, and its channels in and out. Any number can go into `mix`.
LAYERS = {
    "mix": (1, 1, 0, 16),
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
# What an untrained network answers, since lesions are rare.
FIRST_LOG_ODDS = -4.0


def random_weights(random: np.random.Generator, channel_count: int) -> dict[str, np.ndarray]:
    """Where training starts: He's initialisation, slightly narrower, and a low prior of lesion."""
    weights = {}
    for name, (width, depth, inputs, outputs) in LAYERS.items():
        inputs = channel_count if name == "mix" else inputs
        spread = np.sqrt(1.5 / (width**2 * depth * inputs))
        weights[f"{name}/kernel"] = random.normal(0, spread, (width, width, inputs, depth * outputs)).astype(np.float32)
        weights[f"{name}/bias"] = np.full(outputs, FIRST_LOG_ODDS * (name == "odds"), np.float32)
    return weights


def convolve_planes(
    planes: Float[Array, "plane x y inputs"], kernel: Array, padding: str = "SAME"
) -> Float[Array, "plane x y outputs"]:
    return jax.lax.conv_general_dilated(planes, kernel, (1, 1), padding, dimension_numbers=("NHWC", "HWIO", "NHWC"))


def _terms(weights: Weights, name: str, values: Activations, in_plane: Callable = convolve_planes) -> Activations:
    """A layer's convolution within the slices, for each of its offsets across slices.

    For a depth of 3, the channels hold in turn what each slice adds to the next one, to itself and to the one before.
    Adding those up is several times faster on a CPU than XLA's own 3D convolution.
    """
    kernel = jnp.asarray(weights[f"{name}/kernel"])
    if len(kernel) == 1:
        return values @ kernel[0, 0]
    return in_plane(values.reshape(-1, *values.shape[2:]), kernel).reshape(*values.shape[:4], -1)


def _convolve(weights: Weights, name: str, values: Activations, in_plane: Callable = convolve_planes) -> Activations:
    """One layer on all slices at once, with zeros beyond the first and the last."""
    (_, depth, _, outputs), slices = LAYERS[name], values.shape[1]
    terms = jnp.pad(_terms(weights, name, values, in_plane), [(0, 0), (depth // 2,) * 2, (0, 0), (0, 0), (0, 0)])
    parts = (terms[:, k : k + slices, :, :, k * outputs : (k + 1) * outputs] for k in range(depth))
    return sum(parts, jnp.asarray(weights[f"{name}/bias"]))


def _down(values: Activations) -> Activations:
    rows = values[..., ::2, :, :] + values[..., 1::2, :, :]
    return (rows[..., ::2, :] + rows[..., 1::2, :]) / 4


def _up(values: Activations) -> Activations:
    return values.repeat(2, axis=-3).repeat(2, axis=-2)


class Reader(NamedTuple):
    """How a stage gets at the result of an earlier one: as it is, or convolved with a named layer.

    `pointwise` applies a layer of width 1 to values that the stage already holds.
    """

    plain: Callable[[Activations], Activations]
    convolved: Callable[[str, Activations], Activations]
    pointwise: Callable[[str, Activations], Activations]

    def layer(self, name: str, values: Activations) -> Activations:
        return jax.nn.relu(self.convolved(name, values))


def network(
    stage: Callable[[int, Callable[[Reader], Activations]], Activations], inputs: Activations
) -> Float[Array, "batch slice x y"]:
    """The architecture. `stage` computes one step everywhere, at once or in parts, before the next begins.

    Its first argument says how many slices beyond the answer's the later steps need.
    """
    mixed = stage(3, lambda read: jax.nn.relu(read.pointwise("mix", read.plain(inputs))))
    fine = stage(2, lambda read: read.plain(mixed) + read.layer("fine", mixed))
    halved = stage(2, lambda read: _down(read.plain(fine)))
    first_half = stage(1, lambda read: read.layer("half", halved))
    half = stage(1, lambda read: read.plain(first_half) + read.layer("half_again", first_half))
    quartered = stage(1, lambda read: _down(read.plain(half)))
    quarter = stage(0, lambda read: read.layer("quarter", quartered))
    joined_half = stage(0, lambda read: read.plain(half) + _up(read.layer("quarter_again", quarter)))
    joined = stage(0, lambda read: read.plain(fine) + _up(read.layer("half_up", joined_half)))
    return stage(0, lambda read: read.pointwise("odds", read.plain(joined) + read.layer("fine_up", joined)))[..., 0]


def log_odds(
    weights: Weights, inputs: Activations, in_plane: Callable = convolve_planes
) -> Float[Array, "batch slice x y"]:
    """All slices at once, as in training. A whole scan would need gigabytes."""
    convolve = partial(_convolve, weights, in_plane=in_plane)
    reader = Reader(lambda values: values, convolve, convolve)
    return network(lambda _, compute: compute(reader), inputs)
