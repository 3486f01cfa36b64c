"""Lesion filling, so that other morphometry tools do not take lesions for gray matter.

Each lesion voxel gets the smoothly interpolated intensity of the white matter around it, plus noise that has that white
matter's strength and grain.
"""

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import ndimage

from bids_msseg.images.blurring import blur
from bids_msseg.images.intensities import SD_PER_MAD

# White matter this near sets a lesion's level, and what varies over less than this is its texture.
NEAR_MM = 3.0
# Only the box around the lesions, with this margin, is worked on.
MARGIN_MM = 12.0
# So few voxels of white matter give no estimate of its level.
FEWEST_VOXELS = 10
# Where white matter is less than about this share of the neighbourhood, the wider estimate takes over.
FALLBACK_WEIGHT = 0.01
# Neighbours that correlate more would ask for a blur without end.
MOST_CORRELATION = 0.9


def fill_lesions(
    image: Float[np.ndarray, "x y z"],
    lesions: Bool[np.ndarray, "x y z"],
    white: Bool[np.ndarray, "x y z"],
    spacing: Float[np.ndarray, "3"],
    seed: int,
) -> Float[np.ndarray, "x y z"]:
    """A copy of the image with the lesions filled. `white` marks the white matter to imitate."""
    filled = image.copy(order="K")
    if not lesions.any():
        return filled
    (tight,), margins = ndimage.find_objects(lesions.view(np.uint8)), np.ceil(MARGIN_MM / spacing).astype(int)
    box = tuple(slice(max(own.start - more, 0), own.stop + more) for own, more in zip(tight, margins, strict=True))
    values, lesions, white = image[box], lesions[box], white[box] & (image[box] > 0)
    # The border of white matter is mixed with other tissue and with the lesions' rims, so it is left out if it can be.
    source = next((mask for mask in (ndimage.binary_erosion(white), white) if mask.sum() > FEWEST_VOXELS), ~lesions)

    # Each blur falls back on the level before it where no white matter is near: first the median, then the wide blur.
    level = np.float32(np.median(values[source])) if source.any() else np.float32(values.mean())
    for width_mm in (3 * NEAR_MM, NEAR_MM):
        blurred, weight = (
            blur(each.astype(np.float32), width_mm / spacing, "reflect") for each in (values * source, source)
        )
        level = (blurred + FALLBACK_WEIGHT * level) / (weight + FALLBACK_WEIGHT)
    texture = _noise_like(np.where(source, values - level, 0), source, np.random.default_rng(seed))
    filled[box][lesions] = (level + texture)[lesions]
    return filled


def fill_in_place(
    image: Float[np.ndarray, "x y z"],
    voxels: Int[np.ndarray, "n 3"],
    white: Bool[np.ndarray, "x y z"],
    spacing: Float[np.ndarray, "3"],
    seed: int,
) -> None:
    """Fill one more lesion, and leave every other voxel as it is."""
    margins = np.ceil(MARGIN_MM / spacing).astype(int)
    low = np.maximum(voxels.min(axis=0) - margins, 0)
    box = tuple(map(slice, low, voxels.max(axis=0) + margins + 1))
    lesion = np.zeros(image[box].shape, bool)
    lesion[*(voxels - low).T] = True
    image[box] = fill_lesions(image[box], lesion, white[box], spacing, seed)


def _noise_like(
    residuals: Float[np.ndarray, "x y z"], known: Bool[np.ndarray, "x y z"], random: np.random.Generator
) -> Float[np.ndarray, "x y z"]:
    """Gaussian noise with the spread of the known residuals, and their correlation between neighbours."""
    if not (power := np.mean(residuals[known] ** 2) if known.any() else 0):
        return np.zeros_like(residuals)
    widths = []
    for axis in range(3):
        pairs = known & np.roll(known, 1, axis)
        correlation = (residuals * np.roll(residuals, 1, axis))[pairs].sum() / max(pairs.sum(), 1) / power
        # The Gaussian blur that gives neighbours this correlation.
        widths.append(0.5 / np.sqrt(-np.log(np.clip(correlation, 1e-6, MOST_CORRELATION))))
    noise = ndimage.gaussian_filter(random.standard_normal(residuals.shape, np.float32), widths, mode="wrap")
    return noise * (SD_PER_MAD * np.median(np.abs(residuals[known])) / noise.std())
