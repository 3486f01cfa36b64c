"""Lesion filling, so that other morphometry tools do not take lesions for grey matter."""

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from bids_msseg.images.intensities import SD_PER_MAD

Image = Float[np.ndarray, "x y z"]
Mask = Bool[np.ndarray, "x y z"]

# White matter this near sets a lesion's level, and what varies over less than this is its texture.
NEAR_MM = 3.0
MARGIN_MM = 12.0


def fill_lesions(image: Image, lesions: Mask, white: Mask, spacing: Float[np.ndarray, "3"], seed: int) -> Image:
    """Give the lesions the level of the white matter around them, and noise of its strength and grain."""
    filled = image.copy(order="K")
    if not lesions.any():
        return filled
    (tight,), margins = ndimage.find_objects(lesions.view(np.uint8)), np.ceil(MARGIN_MM / spacing).astype(int)
    box = tuple(slice(max(own.start - more, 0), own.stop + more) for own, more in zip(tight, margins, strict=True))
    values, lesions, white = image[box], lesions[box], white[box] & (image[box] > 0)
    # Its borders are mixed with other tissue, and with the lesions' own rims.
    source = next((mask for mask in (ndimage.binary_erosion(white), white) if mask.sum() > 10), ~lesions)

    level = np.float32(np.median(values[source])) if source.any() else np.float32(values.mean())
    for width_mm in (3 * NEAR_MM, NEAR_MM):
        blurred, weight = (
            ndimage.gaussian_filter(each, width_mm / spacing, output=np.float32, truncate=2.5)
            for each in (values * source, source.astype(np.float32))
        )
        level = (blurred + 0.01 * level) / (weight + 0.01)
    texture = _noise_like(np.where(source, values - level, 0), source, np.random.default_rng(seed))
    filled[box][lesions] = (level + texture)[lesions]
    return filled


def _noise_like(residuals: Image, known: Mask, random: np.random.Generator) -> Image:
    if not (power := np.mean(residuals[known] ** 2) if known.any() else 0):
        return np.zeros_like(residuals)
    widths = []
    for axis in range(3):
        pairs = known & np.roll(known, 1, axis)
        likeness = (residuals * np.roll(residuals, 1, axis))[pairs].sum() / max(pairs.sum(), 1) / power
        # The Gaussian blur that gives neighbours this correlation.
        widths.append(0.5 / np.sqrt(-np.log(np.clip(likeness, 1e-6, 0.9))))
    noise = ndimage.gaussian_filter(random.standard_normal(residuals.shape, np.float32), widths, mode="wrap")
    return noise * (SD_PER_MAD * np.median(np.abs(residuals[known])) / noise.std())
