"""The small U-Net that refines the paper's lesions, and finds changes between sessions. This is not in the paper.

It has three levels, at full, half and quarter resolution. It pools within slices only, so one network serves any slice
thickness. An ensemble of such models answers with the mean of their log odds.

`_network` is the architecture. `log_odds` runs it on a whole patch, for training. A whole scan would need gigabytes
that way, so `predict` passes it through a few slices at a time, with the same result.

Arrays are (batch, slice, x, y, channel).
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bids_msseg.compilation.jit import cached_jit
from bids_msseg.threads import each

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
# A scan streams through a few slices at a time, padded to a multiple of this width so that a cohort shares one
# compiled function. It is cut into `STREAMS` ranges of slices, which run side by side.
SLAB, PADDED_WIDTH = 4, 32
STREAMS = 2
# The layers that reach across slices, in order, and by what factor each one's slices are downsampled.
ACROSS_SLICES = {"fine": 1, "half": 2, "quarter": 4}


def random_weights(random: np.random.Generator, channel_count: int) -> dict[str, np.ndarray]:
    """Where training starts: He's initialisation, slightly narrower, and a low prior of lesion."""
    weights = {}
    for name, (width, depth, inputs, outputs) in LAYERS.items():
        inputs = channel_count if name == "mix" else inputs
        spread = np.sqrt(1.5 / (width**2 * depth * inputs))
        weights[f"{name}/kernel"] = random.normal(0, spread, (width, width, inputs, depth * outputs)).astype(np.float32)
        weights[f"{name}/bias"] = np.full(outputs, FIRST_LOG_ODDS * (name == "odds"), np.float32)
    return weights


def convolve_planes(planes: Float[Array, "plane x y inputs"], kernel: Array) -> Float[Array, "plane x y outputs"]:
    return jax.lax.conv_general_dilated(planes, kernel, (1, 1), "SAME", dimension_numbers=("NHWC", "HWIO", "NHWC"))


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
    batch, slices, rows, columns, _ = values.shape
    return values.reshape(batch, slices, rows // 2, 2, columns // 2, 2, -1).mean(axis=(3, 5))


def _up(values: Activations) -> Activations:
    return values.repeat(2, axis=2).repeat(2, axis=3)


def _network(
    convolve: Callable[[str, Activations], Activations],
    delayed: Callable[[str, Activations, int], Activations],
    inputs: Activations,
) -> Float[Array, "batch slice x y"]:
    """The architecture, given how to convolve with a named layer.

    When slices are streamed, each layer of depth 3 answers one slice late. `delayed(name, values, slices)` holds a skip
    connection back by as many slices, so that it meets the same slice again.
    """

    def layer(name: str, values: Activations) -> Activations:
        return jax.nn.relu(convolve(name, values))

    mixed = layer("mix", inputs)
    fine = delayed("skip mix", mixed, 1) + layer("fine", mixed)
    half = layer("half", _down(fine))
    half += layer("half_again", half)
    quarter = layer("quarter_again", layer("quarter", _down(half)))
    fine = delayed("skip fine", fine, 2) + _up(layer("half_up", delayed("skip half", half, 1) + _up(quarter)))
    return convolve("odds", fine + layer("fine_up", fine))[..., 0]


def log_odds(
    weights: Weights, inputs: Activations, in_plane: Callable = convolve_planes
) -> Float[Array, "batch slice x y"]:
    """All slices at once, as in training. A whole scan would need gigabytes."""
    return _network(partial(_convolve, weights, in_plane=in_plane), lambda _, values, __: values, inputs)


@cached_jit()
def stream(
    weights: Weights, past: dict[str, Activations], inputs: Activations, first: int, count: int
) -> tuple[dict[str, Activations], Float[Array, "batch slice x y"]]:
    """One slab of slices, which starts at slice `first` of a scan that has `count`.

    `past` is what the call before kept of its last slices. Returns the same for the next call, and the log odds of the
    slices that lie `REACH` before those of the slab.
    """
    kept = {}

    def delayed(name: str, values: Activations, slices: int) -> Activations:
        joined = jnp.concatenate([past[name], values], axis=1)
        kept[name] = joined[:, -slices:]
        return joined[:, :-slices]

    def convolve(name: str, values: Activations) -> Activations:
        if name not in ACROSS_SLICES:
            return _convolve(weights, name, values)
        # The number of each slice as it reaches this layer. Those outside the scan are zero, as in `_convolve`.
        index = (first + jnp.arange(values.shape[1]) - list(ACROSS_SLICES).index(name))[:, None, None, None]
        terms = _terms(weights, name, jnp.where((index >= 0) & (index < count), values, 0))
        early, middle, late = jnp.split(terms, 3, axis=-1)
        return delayed(f"{name} 2", early, 2) + delayed(f"{name} 1", middle, 1) + late + weights[f"{name}/bias"]

    return kept, _network(convolve, delayed, inputs)


def _no_past(rows: int, columns: int) -> dict[str, np.ndarray]:
    """The `past` of a stream's first slab: zeros, under the names that `stream` and `_network` give to `delayed`."""
    sizes = {f"{name} {slices}": (slices, name) for name in ACROSS_SLICES for slices in (1, 2)}
    sizes |= {"skip mix": (1, "fine"), "skip fine": (2, "fine"), "skip half": (1, "half")}
    return {
        name: np.zeros(
            (1, slices, rows // ACROSS_SLICES[layer], columns // ACROSS_SLICES[layer], LAYERS[layer][3]), np.float32
        )
        for name, (slices, layer) in sizes.items()
    }


def predict(
    ensemble: Sequence[Weights],
    inputs_of: Callable[[slice], Float[np.ndarray, "slice x y channel"]],
    shape: tuple[int, ...],
) -> Float[np.ndarray, "slice x y"]:
    """The ensemble's mean log odds at every voxel. `inputs_of` gives the channels of a range of slices."""
    (count, rows, columns), ensemble = shape, jax.device_put(ensemble)
    more_rows, more_columns = -rows % PADDED_WIDTH, -columns % PADDED_WIDTH

    def part(ends: tuple[int, int]) -> Float[np.ndarray, "slice x y"]:
        """The log odds of one range of slices. The stream starts early and ends late, by its reach."""
        pasts: Any = [_no_past(rows + more_rows, columns + more_columns)] * len(ensemble)
        start, answers = max(ends[0] - REACH, 0), []
        for first in range(start, ends[1] + REACH, SLAB):
            inputs = inputs_of(slice(first, first + SLAB))
            padding = [(0, more) for more in (SLAB - len(inputs), more_rows, more_columns, 0)]
            slab = np.pad(inputs, padding)[None]
            steps = [stream(weights, past, slab, first, count) for weights, past in zip(ensemble, pasts, strict=True)]
            pasts, logits = zip(*steps, strict=True)
            answers.append(np.mean(logits, axis=0)[0, :, :rows, :columns])
        return np.concatenate(answers)[ends[0] + REACH - start : ends[1] + REACH - start]

    return np.concatenate(each(part, pairwise(count * index // STREAMS for index in range(STREAMS + 1))))
