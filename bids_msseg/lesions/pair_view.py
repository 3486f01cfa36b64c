"""What the change network sees of two sessions: one of them, and how it differs from the other."""

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from bids_msseg.images.intensities import SD_PER_MAD
from bids_msseg.lesions.view import CHANNELS, CONTRASTS, View, channels, units

Image = Float[np.ndarray, "slice x y"]
Images = Float[np.ndarray, "slice x y 3"]

PAIR_CHANNELS = CHANNELS + 2 * len(CONTRASTS)


def equally_sharp(own: Image, other: Image, excess: Float[np.ndarray, "3"]) -> tuple[Image, Image]:
    """`excess` is how much more the other is blurred along each axis, as a variance in voxels. Zeros are missing."""
    shown = (own > 0) & (other > 0)

    def blurred(image: Image, variance: Float[np.ndarray, "3"]) -> Image:
        total, weight = image * shown, shown.astype(np.float32)
        for axis in np.flatnonzero(variance > 0.02):
            # Unlike a sampled Gaussian, repeated three-point kernels have the exact variance however small it is.
            for _ in range(passes := int(np.ceil(2 * variance[axis]))):
                kernel = np.array([0, 1, 0]) + variance[axis] / passes * np.array([0.5, -1, 0.5])
                total, weight = (ndimage.convolve1d(each, kernel, axis, mode="nearest") for each in (total, weight))
        return shown * total / np.maximum(weight, 1e-3)

    return blurred(own, excess), blurred(other, -excess)


def noise_of(difference: Images) -> Float[np.ndarray, "3"]:
    """The robust spread of each contrast's differences, which are zero where either session lacks it."""
    samples = (each[each != 0] for each in np.moveaxis(difference[:, ::2, ::2], -1, 0))
    return np.array([SD_PER_MAD * np.median(np.abs(each)) if each.size else 0 for each in samples], np.float32)


def pair_channels(view: View, difference: Images, noise: Float[np.ndarray, "3"]) -> Float[np.ndarray, "slice x y c"]:
    shown, unit = (difference != 0) & (view.images > 0), units(view)
    own = channels(view._replace(images=view.images * shown, sampled=np.zeros_like(view.sampled)))
    return np.concatenate([own, np.clip(2 * difference / unit, -8, 8) * shown, 4 * noise / unit * shown], axis=-1)
