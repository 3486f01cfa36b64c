"""Lesions of real shapes, and the normal lining of the ventricles, drawn into a box of labelled anatomy.

Intensities are multiples of white matter's, for T1w, FLAIR and T2w in that order.
"""

from collections.abc import Iterable, Sequence
from enum import IntEnum

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike
from scipy import ndimage

LesionShape = Bool[np.ndarray, "x y z"]
SMALLEST_SHAPE_MM3 = 6


class Kind(IntEnum):
    OUTSIDE, WHITE, CORTEX, NUCLEUS, THALAMUS, PALLIDUM, CSF = range(7)


def lesion_shapes(masks: Iterable[LesionShape]) -> list[LesionShape]:
    """The separate lesions of masks of 1 mm voxels, from the smallest to the largest."""
    shapes = []
    for mask in masks:
        numbers, _ = ndimage.label(mask, np.ones((3, 3, 3)))
        shapes += [numbers[box] == number for number, box in enumerate(ndimage.find_objects(numbers), start=1)]
    return sorted((shape for shape in shapes if shape.sum() >= SMALLEST_SHAPE_MM3), key=np.count_nonzero)


def soften(box: Float[np.ndarray, "... x y z"], width: ArrayLike) -> Float[np.ndarray, "... x y z"]:
    """A Gaussian blur of the last three axes. On a small box, matrix products are several times faster than SciPy."""
    (x, y, z), box = box.shape[-3:], box.astype(np.float32, copy=False)
    first, second, third = map(_blur_matrix, (x, y, z), np.broadcast_to(width, 3))
    across = (first @ box.reshape(-1, x, y * z)).reshape(-1, y, z)
    return ((second @ across).reshape(-1, z) @ third.T).reshape(box.shape)


def _blur_matrix(size: int, width: float) -> Float[np.ndarray, "size size"]:
    distance = np.abs(np.subtract.outer(*[np.arange(size, dtype=np.float32)] * 2)) / np.float32(max(width, 1e-3))
    weights = np.exp(-(np.minimum(distance, 4) ** 2) / 2) * (distance < 4)
    return weights / weights.sum(axis=1, keepdims=True)


def texture(random: np.random.Generator, shape: tuple[int, ...], width: ArrayLike) -> Float[np.ndarray, "... x y z"]:
    """Smooth noise with a standard deviation of 1."""
    noise = soften(random.random(shape, np.float32) - 0.5, width)
    return noise / noise.std()


def draw_lesions(
    random: np.random.Generator,
    shapes: Sequence[LesionShape],
    kinds: Int[np.ndarray, "x y z"],
    prior: np.ndarray,
    thickness_mm: float = 1.0,
) -> tuple[Float[np.ndarray, "x y z"], Float[np.ndarray, "x y z"]]:
    """A few lesions in a box whose slices run along the first axis: where a rater would draw them, and their severity.

    A lesion that fills only part of a thick slice is made brighter, since the others are never seen.
    """
    parts = max(round(thickness_mm), 1)
    white, deep = kinds == Kind.WHITE, (kinds == Kind.THALAMUS) | (kinds == Kind.NUCLEUS)
    beside_cortex = white & ndimage.maximum_filter(kinds == Kind.CORTEX, 3)
    places = [
        each for each in (white * prior, white * prior, white, beside_cortex, kinds == Kind.THALAMUS) if each.any()
    ]
    share, severity = np.zeros((2, *kinds.shape), np.float32)
    for _ in range(random.integers(1, 5) if places else 0):
        weights = np.cumsum(places[random.integers(len(places))], dtype=float)
        centre = np.unravel_index(np.searchsorted(weights, random.random() * weights[-1]), kinds.shape)
        shape = shapes[int(len(shapes) * random.random())].transpose(random.permutation(3))
        shape = np.flip(shape, tuple(np.flatnonzero(random.random(3) < 0.5)))
        voxels = np.argwhere(shape)
        voxels += np.array([centre[0] * parts + random.integers(parts), *centre[1:]]) - random.choice(voxels)
        voxels[:, 0] //= parts
        own = np.zeros(kinds.shape, np.float32)
        np.add.at(own, tuple(voxels[((voxels >= 0) & (voxels < kinds.shape)).all(axis=1)].T), np.float32(1 / parts))
        own *= white | deep | ((kinds == Kind.CORTEX) & (random.random() < 0.3))
        # The rim fades over a millimetre or two, and a rater draws most of it.
        drawn, profile = (soften(own, (mm / parts, mm, mm)) for mm in (0.6, random.uniform(0.3, 1.1)))
        share = np.maximum(share, np.minimum(1.15 * drawn / max(drawn.max(), 0.1), 1))
        severity = np.maximum(severity, profile / max(profile.max(), 0.1) * random.uniform(0.3, 1))
    return share, severity * (1 + 0.12 * texture(random, kinds.shape, (1.5 / parts, 1.5, 1.5)))


def lesion_offsets(random: np.random.Generator, csf: Float[np.ndarray, "3"]) -> Float[np.ndarray, "3"]:
    """What the most severe lesion adds to each contrast."""
    t1w, _, t2w = (csf - 1) * [random.uniform(0.15, 0.7), 0, random.uniform(0.3, 0.8)]
    return np.array([t1w, random.uniform(0.55, 1.1), t2w], np.float32)


def draw_lining(
    random: np.random.Generator, kinds: Int[np.ndarray, "x y z"], ventricle: np.ndarray, thickness_mm: float
) -> Float[np.ndarray, "x y z"]:
    """The share of each voxel that is the ventricles' normal bright lining, with caps on the horns."""
    csf = (kinds == Kind.CSF) & (ventricle > 0.3)
    if not csf.any():
        return np.zeros(kinds.shape, np.float32)
    spacing = np.array([thickness_mm, 1, 1])
    # Little CSF lies around the tip of a horn.
    tip = np.clip(1 - 3 * soften(csf, 2.6 / spacing), 0, 1)
    width = (random.uniform(0.8, 2.5) + random.uniform(0, 3) * tip**2) * np.exp(
        0.2 * texture(random, kinds.shape, 4 / spacing)
    )
    depth = ndimage.distance_transform_edt(~csf, spacing)
    return (np.clip((width - depth) / 1.5 + 1, 0, 1) * np.where(kinds == Kind.WHITE, 1, 0.3 * ~csf)).astype(np.float32)
