"""How much brighter a post-contrast T1w is than the native T1w predicts.

The two images differ in more than the agent: in gain, in bias field, often in sequence and in voxel size. Normal tissue
tells these apart from enhancement. White matter gives the smooth ratio of the two images. White matter, gray matter
and CSF give the curve from one contrast to the other, without which every dark lesion would seem to enhance when a
spin echo follows an MPRAGE.
"""

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import ndimage

from bids_msseg.atlas.labels import WHITE_MATTER, labels_of

Image = Float[np.ndarray, "x y z"]

# The smooth ratio and the curve are estimated on voxels this far apart, and the ratio is blurred by BIAS_MM.
SAMPLE_MM, BIAS_MM = 3.0, 10.0
# In voxels. A narrower Gaussian leaves an image as it is.
LEAST_BLUR = 0.3
# So few samples of a tissue give no estimate of its level.
FEWEST_SAMPLES = 30


def blur_to_match(own: Float[np.ndarray, "3 3"], other: Float[np.ndarray, "3 3"]) -> Float[np.ndarray, "3"]:
    """The Gaussian, in voxels along each axis, that makes one image's voxels as wide as the other's.

    The columns are a voxel's edges. A voxel is a box, whose variance is 1/12 of its squared width.
    """
    sigma = np.sqrt(np.maximum((np.linalg.solve(own, other) ** 2).sum(axis=1) - 1, 0) / 12)
    return np.where(sigma >= LEAST_BLUR, sigma, 0)


def blurred(image: Image, sigma: Float[np.ndarray, "3"]) -> Image:
    """Zeros are missing, and stay so."""
    if not sigma.any():
        return image
    total, weight = (ndimage.gaussian_filter(np.float32(each), sigma, truncate=3) for each in (image, image > 0))
    return np.where(image > 0, total / np.maximum(weight, 1e-6), np.float32(0))


def compare_with_native(
    native: Image, post: Image, labels: Int[np.ndarray, "x y z"], spacing: Float[np.ndarray, "3"]
) -> tuple[Image, Image, float]:
    """The post-contrast image at the native one's level, the enhancement, and the images' correlation in the brain.

    The enhancement is 1 plus the signal gained, as a share of white matter's. Against a voxel's own signal, the noise
    in a dark lesion would count most. Zeros are missing. Without white matter in common, the correlation is 0.
    """
    step = np.maximum(np.rint(SAMPLE_MM / spacing), 1).astype(int)
    few = tuple(slice(None, None, each) for each in step)
    shown = (native[few] > 0) & (post[few] > 0)
    white, gray, csf = (
        shown & np.isin(labels[few], labels_of(*structures))
        for structures in (WHITE_MATTER, ("Cerebral-Cortex", "Cerebellum-Cortex"), ("Lateral-Ventricle",))
    )
    if white.sum() < FEWEST_SAMPLES:
        return post, np.zeros_like(post), 0.0
    gain = _smooth_ratio(native[few], post[few], white, BIAS_MM / spacing / step)
    for axis, size in enumerate(post.shape):
        gain = ndimage.uniform_filter1d(gain.repeat(step[axis], axis), step[axis], axis).take(range(size), axis)
    post = post * gain

    tissues = [tissue for tissue in (csf, gray, white) if tissue.sum() >= FEWEST_SAMPLES]
    before, after = ([np.median(image[few][tissue]) for tissue in tissues] for image in (native, post))
    order, level = np.argsort(before), before[-1]
    # Above the brightest tissue, the curve goes on in proportion.
    knots = [np.r_[0, np.array(own)[order], 100 * own[order[-1]]] for own in (before, after)]
    expected = np.interp(native, *knots).astype(np.float32)
    enhancement = 1 + (post - expected) / np.float32(level)
    brain = white | gray | csf
    # Vessels are far brighter than any tissue, and would hide how well the rest agrees.
    correlation = np.corrcoef(native[few][brain], post[few][brain].clip(max=1.3 * level))[0, 1]
    return post, np.where((native > 0) & (post > 0), enhancement.clip(min=0.01), np.float32(0)), float(correlation)


def _smooth_ratio(native: Image, post: Image, white: Bool[np.ndarray, "x y z"], sigma: np.ndarray) -> Image:
    """Far from white matter, it tends to the overall ratio."""
    logs = np.log(np.where(white, native, 1) / np.where(white, post, 1))
    overall, field = np.median(logs[white]), np.zeros(logs.shape)
    for _ in range(2):
        # Vessels, and lesions that were missed, must not pull on it.
        error = np.abs(logs - overall - field)
        agreeing = white & (error <= 4 * np.median(error[white]) + 1e-6)
        total, weight = (ndimage.gaussian_filter(each * agreeing, sigma) for each in (logs - overall, 1.0))
        field = total / (weight + 1e-3)
    return np.exp(overall + field).astype(np.float32)
