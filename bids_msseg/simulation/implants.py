"""Lesions of real shapes, and images of any contrast, drawn into a box of labelled anatomy.

Intensities are multiples of white matter's, for T1w, FLAIR and T2w in that order.
"""

from collections.abc import Iterable, Sequence
from enum import IntEnum

import numpy as np
from jaxtyping import Bool, Float, Int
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


def texture(
    random: np.random.Generator, shape: tuple[int, ...], width: float | Sequence[float]
) -> Float[np.ndarray, "x y z"]:
    noise = ndimage.gaussian_filter(random.standard_normal(shape, np.float32), width, mode="wrap", truncate=2.5)
    return noise / noise.std()


def draw_lesions(
    random: np.random.Generator, shapes: Sequence[LesionShape], kinds: Int[np.ndarray, "x y z"], prior: np.ndarray
) -> tuple[Float[np.ndarray, "x y z"], Float[np.ndarray, "x y z"]]:
    """A few lesions in a box of 1 mm voxels: the share of each voxel that they take, and how severe they are there."""
    white, deep = kinds == Kind.WHITE, (kinds == Kind.THALAMUS) | (kinds == Kind.NUCLEUS)
    beside_cortex = white & ndimage.maximum_filter(kinds == Kind.CORTEX, 3)
    places = [
        each for each in (white * prior, white * prior, white, beside_cortex, kinds == Kind.THALAMUS) if each.any()
    ]
    share, severity = np.zeros((2, *kinds.shape), np.float32)
    for _ in range(random.integers(1, 4) if places else 0):
        weights = np.cumsum(places[random.integers(len(places))], dtype=float)
        centre = np.unravel_index(np.searchsorted(weights, random.random() * weights[-1]), kinds.shape)
        shape = shapes[int(len(shapes) * random.random() ** 0.7)].transpose(random.permutation(3))
        shape = np.flip(shape, tuple(np.flatnonzero(random.random(3) < 0.5)))
        voxels = np.argwhere(shape)
        voxels += centre - voxels[random.integers(len(voxels))]
        own = np.zeros(kinds.shape, np.float32)
        own[tuple(voxels[((voxels >= 0) & (voxels < kinds.shape)).all(axis=1)].T)] = 1
        own *= white | deep | ((kinds == Kind.CORTEX) & (random.random() < 0.2))
        # The rim fades over a millimetre or two, and a rater draws most of it.
        drawn = np.minimum(1.15 * ndimage.gaussian_filter(own, 0.6), 1)
        share = np.maximum(share, drawn)
        profile = ndimage.gaussian_filter(own, random.uniform(0.4, 1.1))
        severity = np.maximum(severity, profile / max(profile.max(), 0.4) * random.uniform(0.25, 1))
    return share, severity * (1 + 0.12 * texture(random, kinds.shape, 1.5))


def lesion_offsets(random: np.random.Generator, csf: Float[np.ndarray, "3"]) -> Float[np.ndarray, "3"]:
    """What the most severe lesion adds to each contrast."""
    t1w, _, t2w = (csf - 1) * [random.uniform(0.15, 0.7), 0, random.uniform(0.3, 0.8)]
    return np.array([t1w, random.uniform(0.55, 1.1), t2w], np.float32)


def draw_healthy(
    random: np.random.Generator, kinds: Int[np.ndarray, "x y z"]
) -> tuple[Float[np.ndarray, "x y z 3"], Float[np.ndarray, "3"], Float[np.ndarray, "3"]]:
    """Images without lesions, of a protocol of their own, with the levels of gray matter and CSF."""
    csf = random.uniform([0.1, 0.05, 1.9], [0.45, 0.35, 3.6])
    gray = random.uniform([0.6, 1.05, 1.15], [0.87, 1.35, 1.5])
    nucleus, thalamus = (1 + (gray - 1) * random.uniform(*span) for span in ((0.4, 1), (0.1, 0.6)))
    pallidum = random.uniform([0.92, 0.65, 0.6], [1.05, 0.95, 0.95])
    levels = np.array([csf, np.ones(3), gray, nucleus, thalamus, pallidum, csf], np.float32)
    # Tracts are a little brighter in FLAIR and T2w.
    glow = random.uniform(0, 0.04) * texture(random, kinds.shape, 3.0)
    images = levels[kinds] + (glow * (kinds == Kind.WHITE))[..., None] * np.array([-0.3, 1, 1], np.float32)
    images = ndimage.gaussian_filter(images, random.uniform(0.4, 0.9), axes=(0, 1, 2))
    images += random.standard_normal(images.shape, np.float32) * random.uniform(0.01, 0.05, 3).astype(np.float32)
    return np.abs(images) * (kinds != Kind.OUTSIDE)[..., None], gray, csf


def draw_lining(
    random: np.random.Generator, kinds: Int[np.ndarray, "x y z"], ventricle: np.ndarray
) -> Float[np.ndarray, "x y z"]:
    """The share of each 1 mm voxel that is the ventricles' normal bright lining, with caps on the horns."""
    csf = (kinds == Kind.CSF) & (ventricle > 0.3)
    if not csf.any():
        return np.zeros(kinds.shape, np.float32)
    # Little CSF lies around the tip of a horn.
    tip = np.clip(1 - 3 * ndimage.uniform_filter(csf.astype(np.float32), 9), 0, 1)
    width = (random.uniform(0.8, 2.5) + random.uniform(0, 3) * tip**2) * np.exp(0.2 * texture(random, kinds.shape, 4.0))
    depth = ndimage.distance_transform_edt(~csf)
    return (np.clip((width - depth) / 1.5 + 1, 0, 1) * np.where(kinds == Kind.WHITE, 1, 0.3 * ~csf)).astype(np.float32)
