"""How much blurrier one of two aligned images is, and making them equally sharp.

Headers give the size of a voxel, but not the scanner's filters, the head's motion or an earlier resampling. So the
images are asked. To first order, a blur of variance v along an axis adds v / 2 times the second derivative:

    other - own = sum over the axes of (v / 2) I''  +  a curve of I

with I the mean of the two. Robust least squares gives v. The sharper image is blurred by that much, and the fit is
repeated. A shift adds a first derivative instead, so an imperfect alignment does not pass for blur.
"""

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from bids_msseg.images.intensities import cauchy_weights
from bids_msseg.lesions.calibration import Slices

# A blur of less than this variance, in voxels, is not worth applying.
LEAST_BLUR = 0.02
# Both images are smoothed by this much first. Otherwise the noisier one would seem sharper.
DENOISING_MM = 0.7
# The fit reads a box of this width in the middle of the brain, and needs this many voxels that both images show.
BOX_MM, FEWEST_VOXELS = 96.0, 1000
ROUNDS, OUTLIER = 3, 3.0
# As a variance in mm2. No usable scan is blurrier than another by more, so images that differ wholly stop here.
MOST_BLUR = 16.0


def equally_sharp(own: Slices, other: Slices, excess: Float[np.ndarray, "3"]) -> tuple[Slices, Slices]:
    """Both images, with the sharper one blurred to the other's resolution along each axis. Zeros are missing.

    `excess` is how much more the other is blurred along each axis, as a variance in voxels. It may be negative.
    """
    shown = (own > 0) & (other > 0)

    def blurred(image: Slices, variance: Float[np.ndarray, "3"]) -> Slices:
        total, weight = image * shown, shown.astype(np.float32)
        for axis in np.flatnonzero(variance > LEAST_BLUR):
            kernel = _kernel(variance[axis])
            total, weight = (ndimage.convolve1d(each, kernel, axis, mode="nearest") for each in (total, weight))
        return shown * total / np.maximum(weight, 1e-3)

    return blurred(own, excess), blurred(other, -excess)


def _kernel(variance: float) -> Float[np.ndarray, " tap"]:
    """Unlike a sampled Gaussian, repeated three-point kernels have the exact variance however small it is."""
    kernel, passes = np.ones(1), int(np.ceil(3 * variance))
    for _ in range(passes):
        kernel = np.convolve(kernel, np.array([0, 1, 0]) + variance / passes * np.array([0.5, -1, 0.5]))
    return kernel


def excess_blur(own: Slices, other: Slices, spacing: Float[np.ndarray, "3"]) -> Float[np.ndarray, "3"]:
    """The `excess` of `equally_sharp`, measured in images of about one intensity scale. Zeros are missing."""
    shown, excess = (own > 0) & (other > 0), np.zeros(3)
    centre = np.mean(np.nonzero(shown[:, ::4, ::4]), axis=1) * [1, 4, 4]
    low, high = (np.maximum(centre + side * BOX_MM / 2 / spacing, 0).astype(int) for side in (-1, 1))
    box = tuple(map(slice, low, high + 1))
    inner = ndimage.minimum_filter(shown[box], 2 * np.ceil(2 * DENOISING_MM / spacing).astype(int) + 1, mode="constant")
    if inner.sum() < FEWEST_VOXELS:
        return excess
    at = np.flatnonzero(inner)[:: max(inner.sum() // 100_000, 1)]
    own, other = (ndimage.gaussian_filter(each[box], DENOISING_MM / spacing) * shown[box] for each in (own, other))
    strides, most = np.array([inner[0].size, inner.shape[2], 1]), MOST_BLUR / spacing**2
    for _ in range(ROUNDS):
        first, second = (each.ravel() for each in equally_sharp(own, other, excess))
        mean = (first + second) / 2
        curvatures = [(mean[at + stride] + mean[at - stride]) / 2 - mean[at] for stride in strides]
        design = np.array([*curvatures, *(mean[at] ** power for power in range(4))], float)
        excess = np.clip(excess + _robust_fit(design, second[at] - first[at])[:3], -most, most)
    return excess


def _robust_fit(design: Float[np.ndarray, "term n"], values: Float[np.ndarray, " n"]) -> Float[np.ndarray, " term"]:
    weights = np.ones(len(values))
    for _ in range(2):
        found = np.linalg.lstsq((design * weights) @ design.T, (design * weights) @ values)[0]
        residuals = values - found @ design
        weights = cauchy_weights(residuals, OUTLIER)
    return found
