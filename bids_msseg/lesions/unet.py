"""The small U-Net that finds lesions, and their changes. It pools within slices only, to serve any thickness.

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
# A scan streams through a few slices at a time, padded to a multiple of this width so that a cohort shares programs.
SLAB, PADDED_WIDTH = 4, 32
STREAMS = 2
# The deep layers in order, each of which leaves a stream one slice behind, and how coarse their slices are.
DEEP = {"fine": 1, "half": 2, "quarter": 4}


def random_weights(random: np.random.Generator, channel_count: int = CHANNELS) -> dict[str, np.ndarray]:
    weights = {}
    for name, (width, depth, inputs, outputs) in LAYERS.items():
        inputs = channel_count if name == "mix" else inputs
        spread = np.sqrt(1.5 / (width**2 * depth * inputs))
        weights[f"{name}/kernel"] = random.normal(0, spread, (width, width, inputs, depth * outputs)).astype(np.float32)
        weights[f"{name}/bias"] = np.full(outputs, FIRST_LOG_ODDS * (name == "odds"), np.float32)
    return weights


def _terms(weights: Weights, name: str, values: Values) -> Values:
    """Side by side, what each slice adds to the one after it, to itself and to the one before, or only to itself.

    Convolving within the slices is several times faster on a CPU than XLA's own 3D convolution.
    """
    kernel = jnp.asarray(weights[f"{name}/kernel"])
    if len(kernel) == 1:
        return values @ kernel[0, 0]
    planes, order = values.reshape(-1, *values.shape[2:]), ("NHWC", "HWIO", "NHWC")
    terms = jax.lax.conv_general_dilated(planes, kernel, (1, 1), "SAME", dimension_numbers=order)
    return terms.reshape(*values.shape[:4], -1)


def _convolve(weights: Weights, name: str, values: Values) -> Values:
    (_, depth, _, outputs), slices = LAYERS[name], values.shape[1]
    terms = jnp.pad(_terms(weights, name, values), [(0, 0), (depth // 2,) * 2, (0, 0), (0, 0), (0, 0)])
    parts = (terms[:, k : k + slices, :, :, k * outputs : (k + 1) * outputs] for k in range(depth))
    return sum(parts, jnp.asarray(weights[f"{name}/bias"]))


def _down(values: Values) -> Values:
    batch, slices, rows, columns, _ = values.shape
    return values.reshape(batch, slices, rows // 2, 2, columns // 2, 2, -1).mean(axis=(3, 5))


def _up(values: Values) -> Values:
    return values.repeat(2, axis=2).repeat(2, axis=3)


def _network(
    convolve: Callable[[str, Values], Values], delayed: Callable[[str, Values, int], Values], inputs: Values
) -> Float[Array, "batch slice x y"]:
    """`delayed` holds a shortcut back by as many slices as there are deep layers beside it."""

    def layer(name: str, values: Values) -> Values:
        return jax.nn.relu(convolve(name, values))

    mixed = layer("mix", inputs)
    fine = delayed("past fine", mixed, 1) + layer("fine", mixed)
    half = layer("half", _down(fine))
    half += layer("half_again", half)
    quarter = layer("quarter_again", layer("quarter", _down(half)))
    fine = delayed("past half", fine, 2) + _up(layer("half_up", delayed("past quarter", half, 1) + _up(quarter)))
    return convolve("odds", fine + layer("fine_up", fine))[..., 0]


def log_odds(weights: Weights, inputs: Values) -> Float[Array, "batch slice x y"]:
    """All slices at once, as in training. A whole scan would need gigabytes."""
    return _network(partial(_convolve, weights), lambda _, values, __: values, inputs)


@program()
def stream(
    weights: Weights, past: dict[str, Values], inputs: Values, first: int, count: int
) -> tuple[dict[str, Values], Float[Array, "batch slice x y"]]:
    """Take the slices from `first` on, out of `count`. The answers are for those `REACH` slices earlier."""
    kept = {}

    def delayed(name: str, values: Values, slices: int) -> Values:
        joined = jnp.concatenate([past[name], values], axis=1)
        kept[name] = joined[:, -slices:]
        return joined[:, :-slices]

    def convolve(name: str, values: Values) -> Values:
        if name not in DEEP:
            return _convolve(weights, name, values)
        index = (first + jnp.arange(values.shape[1]) - list(DEEP).index(name))[:, None, None, None]
        terms = _terms(weights, name, jnp.where((index >= 0) & (index < count), values, 0))
        early, middle, late = jnp.split(terms, 3, axis=-1)
        return delayed(f"{name} 2", early, 2) + delayed(f"{name} 1", middle, 1) + late + weights[f"{name}/bias"]

    return kept, _network(convolve, delayed, inputs)


def _no_past(rows: int, columns: int) -> dict[str, np.ndarray]:
    sizes = {f"{name} {slices}": (slices, name) for name in DEEP for slices in (1, 2)}
    sizes |= {"past fine": (1, "fine"), "past half": (2, "fine"), "past quarter": (1, "half")}
    return {
        name: np.zeros((1, slices, rows // DEEP[layer], columns // DEEP[layer], LAYERS[layer][3]), np.float32)
        for name, (slices, layer) in sizes.items()
    }


def predict(
    members: Sequence[Weights],
    inputs_of: Callable[[slice], Float[np.ndarray, "slice x y channel"]],
    shape: tuple[int, ...],
) -> Float[np.ndarray, "slice x y"]:
    """The members' mean log odds at every voxel. `inputs_of` gives the channels of a range of slices."""
    (count, rows, columns), members = shape, jax.device_put(members)
    more_rows, more_columns = -rows % PADDED_WIDTH, -columns % PADDED_WIDTH

    def part(ends: tuple[int, int]) -> Float[np.ndarray, "slice x y"]:
        pasts: Any = [_no_past(rows + more_rows, columns + more_columns)] * len(members)
        start, answers = max(ends[0] - REACH, 0), []
        for first in range(start, ends[1] + REACH, SLAB):
            inputs = inputs_of(slice(first, first + SLAB))
            padding = [(0, more) for more in (SLAB - len(inputs), more_rows, more_columns, 0)]
            slab = np.pad(inputs, padding)[None]
            steps = [stream(weights, past, slab, first, count) for weights, past in zip(members, pasts, strict=True)]
            pasts, odds = zip(*steps, strict=True)
            answers.append(np.mean(odds, axis=0)[0, :, :rows, :columns])
        return np.concatenate(answers)[ends[0] + REACH - start : ends[1] + REACH - start]

    return np.concatenate(each(part, pairwise(count * index // STREAMS for index in range(STREAMS + 1))))


def as_probability(odds: Float[np.ndarray, "slice x y"]) -> Float[np.ndarray, "slice x y"]:
    return np.clip((expit(odds) - FLOOR) / (1 - 2 * FLOOR), 0, 1)


def refine(
    members: Sequence[Weights], view: View, paper: Float[np.ndarray, "slice x y"]
) -> Float[np.ndarray, "slice x y"]:
    """The probability of lesion. Where the view shows none of the network's contrasts, the paper's stands."""
    odds = predict(members, lambda slab: channels(view.window((slab,))), view.sampled.shape)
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
