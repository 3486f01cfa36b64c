"""Cutting a patch out of an example, for either network."""

from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from bids_msseg.training.examples import Example

PATCH = (10, 32, 32)
THIN_MM = 2.0
# How often a patch is centred on each kind of place, relative to the others that its example has.
PLACE_CHANCES = {"lesion": 0.35, "mimic": 0.2, "wall": 0.15, "bright": 0.15, "deep": 0.1, "brain": 0.2}

Truth = Float[np.ndarray, "slice x y"]


def draw_place(random: np.random.Generator, example: Example) -> str:
    names = [name for name in PLACE_CHANCES if name in example.places]
    weights = np.array([PLACE_CHANCES[name] for name in names])
    return random.choice(names, p=weights / weights.sum())


def cutter(
    random: np.random.Generator, example: Example, place: str, merged: int, axes: Sequence[int] = (0, 1, 2)
) -> Callable[[np.ndarray], np.ndarray]:
    """A function that cuts one box, near a place of that kind, out of any of the example's arrays.

    The box has `merged` times as many slices as a patch. Its axes are these `axes` of the example.
    """
    size, centre = (np.array(PATCH) * [merged, 1, 1])[np.argsort(axes)], random.choice(example.places[place])
    first = np.maximum(np.minimum(centre - random.integers(size // 4, size - size // 4), example.truth.shape - size), 0)

    def cut(array: np.ndarray) -> np.ndarray:
        part = array[tuple(map(slice, first, first + size))]
        if (lacking := size - part.shape[:3]).any():
            part = np.pad(part, [*((0, more) for more in lacking), *[(0, 0)] * (part.ndim - 3)])
        return part.transpose(*axes, *range(3, part.ndim)).astype(np.float32, order="C")

    return cut


def merge(array: np.ndarray, slices: int, axis: int = 0) -> np.ndarray:
    """Thicker slices, each the mean of so many."""
    axis %= array.ndim
    return array.reshape(*array.shape[:axis], -1, slices, *array.shape[axis + 1 :]).mean(axis=axis + 1)


def as_marked(share: Truth) -> Truth:
    """A rater outlines a lesion at half its peak, also where it is too small to fill a thick slice."""
    peak = np.maximum(ndimage.maximum_filter(share, (3, 5, 5)), 0.4)
    return np.clip((share / peak - 0.35) / 0.4, 0, 1)


def turned(
    random: np.random.Generator, inputs: Float[np.ndarray, "slice x y channel"], truth: Truth
) -> tuple[Float[np.ndarray, "slice x y channel"], Truth]:
    flips, order = tuple(np.flatnonzero(random.random(3) < 0.5).tolist()), (0, *(1 + random.permutation(2)))
    return np.flip(inputs, flips).transpose(*order, 3), np.flip(truth, flips).transpose(order)
