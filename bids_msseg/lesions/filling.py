"""Lesion filling, so that other morphometry tools do not take lesions for grey matter."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Bool, Float


def white_matter_gaussian(fit: Mapping[str, np.ndarray], contrast: str) -> tuple[float, float]:
    """The mean and variance of white matter's log intensity.

    Of its Gaussians this is the one that explains most volume; a lesser one models borders with other tissues.
    """
    is_white = fit["class_names"][fit["gaussian_class"]] == "white"
    gaussian = np.argmax(np.where(is_white, fit["gaussian_mm3"], -np.inf))
    channel = list(fit["contrasts"]).index(contrast)
    return float(fit["means"][gaussian, channel]), float(fit["covariances"][gaussian, channel, channel])


def fill_lesions(
    image: Float[np.ndarray, "x y z"],
    lesions: Bool[np.ndarray, "x y z"],
    log_bias: Float[np.ndarray, " n"],
    gaussian: tuple[float, float],
    seed: int,
) -> Float[np.ndarray, "x y z"]:
    """Redraw the n lesion voxels from the model of white matter. `log_bias` is given at them, in C order."""
    mean, variance = gaussian
    filled = image.copy(order="K")
    filled[lesions] = np.exp(log_bias + np.random.default_rng(seed).normal(mean, np.sqrt(variance), len(log_bias)))
    return filled
