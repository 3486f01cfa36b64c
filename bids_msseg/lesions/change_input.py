"""The input of the U-Net that finds changes in lesions: one session, and how it differs from another.

It has the channels of `network_input.py`, and for each contrast the difference between the sessions and its noise. The
sampler's channel is left at zero, so that a change is judged by the images alone. `longitudinal/change_detection.py`
aligns the sessions and takes their difference.
"""

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from bids_msseg.images.intensities import SD_PER_MAD
from bids_msseg.lesions.network_input import CHANNELS, INPUT_CONTRASTS, NetworkInput, channels, units

Slices = Float[np.ndarray, "slice x y"]
Images = Float[np.ndarray, "slice x y 3"]

PAIR_CHANNELS = CHANNELS + 2 * len(INPUT_CONTRASTS)
# A blur of less than this variance, in voxels, is not worth applying.
LEAST_BLUR = 0.02
# These scales bring the new channels to the size of the others. Trained weights depend on them.
DIFFERENCE_SCALE, LARGEST_DIFFERENCE, NOISE_SCALE = 2, 8, 4


def equally_sharp(own: Slices, other: Slices, excess: Float[np.ndarray, "3"]) -> tuple[Slices, Slices]:
    """Both images, with the sharper one blurred to the other's resolution along each axis. Zeros are missing.

    `excess` is how much more the other is blurred along each axis, as a variance in voxels. It may be negative.
    """
    shown = (own > 0) & (other > 0)

    def blurred(image: Slices, variance: Float[np.ndarray, "3"]) -> Slices:
        total, weight = image * shown, shown.astype(np.float32)
        for axis in np.flatnonzero(variance > LEAST_BLUR):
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


def pair_channels(
    network_input: NetworkInput, difference: Images, noise: Float[np.ndarray, "3"]
) -> Float[np.ndarray, "slice x y c"]:
    """The array that the U-Net reads. A contrast counts as present only where both sessions have it."""
    shown, unit = (difference != 0) & (network_input.images > 0), units(network_input)
    own = channels(
        network_input._replace(images=network_input.images * shown, sampled=np.zeros_like(network_input.sampled))
    )
    scaled = np.clip(DIFFERENCE_SCALE * difference / unit, -LARGEST_DIFFERENCE, LARGEST_DIFFERENCE)
    return np.concatenate([own, scaled * shown, NOISE_SCALE * noise / unit * shown], axis=-1)
