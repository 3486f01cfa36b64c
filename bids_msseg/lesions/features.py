"""What the refining network sees of a voxel. Intensities enter relative to the scan's own white matter."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

Image = Float[np.ndarray, "x y z"]
Mask = Bool[np.ndarray, "x y z"]

# In standard deviations of white matter, after smoothing by 1 mm.
LEAST_BRIGHTNESS = 1.0


class Maps(NamedTuple):
    """Images on one grid. `flair` holds bias-corrected logs, NaN where missing; `sampled` is the paper's posterior."""

    spacing: Float[np.ndarray, "3"]
    flair: Image
    sampled: Image
    white: Mask
    cortex: Mask
    ventricle: Mask
    brain: Mask


def blur(image: np.ndarray, spacing: Float[np.ndarray, "3"], sigma_mm: float) -> Image:
    return ndimage.gaussian_filter(image, sigma_mm / spacing, output=np.float32, truncate=2.5, mode="nearest")


def _relative(logs: Image, healthy: Mask) -> Image:
    """Intensity as a share of white matter's, less one. Unlike logs, it mixes linearly at a lesion's rim."""
    return np.nan_to_num(np.exp(logs - np.median(logs[healthy])) - 1)


def _spread(values: Float[np.ndarray, " voxel"]) -> float:
    """A standard deviation that missed lesions do not inflate."""
    low, high = np.percentile(values, [16, 84])
    return max((high - low) / 2, 0.01)


def image_features(maps: Maps) -> tuple[Mask, dict[str, Float[np.ndarray, " candidate"]]]:
    """The voxels that are bright enough to be lesion, and their features."""
    spacing, observed = maps.spacing, np.isfinite(maps.flair) & maps.brain
    healthy = maps.white & observed & (maps.sampled < 0.05)
    flair = _relative(maps.flair, healthy)
    soft = blur(flair, spacing, 1.0)
    unit = _spread(soft[healthy])
    chosen = observed & ((np.maximum(soft, flair / 2) > LEAST_BRIGHTNESS * unit) | (maps.sampled > 0.05))

    def around(image: np.ndarray, sigma_mm: float) -> Float[np.ndarray, " candidate"]:
        return blur(image, spacing, sigma_mm)[chosen]

    def peak(radius_mm: float) -> Float[np.ndarray, " candidate"]:
        return ndimage.maximum_filter(soft, 2 * np.rint(radius_mm / spacing).astype(int) + 1)[chosen]

    own, smooth, near, far = flair[chosen], soft[chosen], peak(2.0), peak(4.5)
    background = around(flair * healthy, 5.0) / (around(healthy.astype(np.float32), 5.0) + 0.02)
    contrasts = {
        "own": own,
        "smooth": smooth,
        "over_surround": smooth - around(flair, 2.5),
        "over_background": smooth - background,
    }
    features = {name: np.arcsinh(values / (2 * unit)) for name, values in contrasts.items()}
    features["share_of_near_peak"] = np.clip(own / np.maximum(near, unit), -1, 2)
    features["share_of_far_peak"] = np.clip(smooth / np.maximum(far, unit), -1, 2)
    features["sampled"], features["sampled_around"] = maps.sampled[chosen], np.sqrt(around(maps.sampled, 2.0))
    features["near_cortex"] = np.sqrt(around(maps.cortex.astype(np.float32), 2.0))
    features["at_ventricle"] = np.sqrt(around(maps.ventricle.astype(np.float32), 1.5))
    features["near_ventricle"] = np.sqrt(around(maps.ventricle.astype(np.float32), 4.0))
    features["white_around"] = around((maps.white | (maps.sampled > 0.5)).astype(np.float32), 3.0)
    return chosen, features
