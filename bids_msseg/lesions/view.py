"""What the lesion network sees of a scan."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

CONTRASTS = ("T1w", "FLAIR", "T2w")
# The fitted atlas's probabilities of these, then its lesion prior, then a voxel's place in it.
TISSUES = ("white", "cortex", "nuclei", "ventricle")
ANATOMY = (*TISSUES, "lesion", "x", "y", "z")
CHANNELS = 3 * len(CONTRASTS) + len(ANATOMY) + 2
# However alike fluid and white matter look, intensities are not magnified beyond this unit.
LEAST_UNIT = 0.4


class View(NamedTuple):
    """A box of voxels about 1 mm wide, whose thickest axis comes first.

    images: bias-corrected, as multiples of white matter, and zero where missing.
    gray, fluid: their intensities on that scale.
    sampled: the paper's lesion probability.
    """

    images: Float[np.ndarray, "slice x y 3"]
    anatomy: Float[np.ndarray, "slice x y 8"]
    sampled: Float[np.ndarray, "slice x y"]
    gray: Float[np.ndarray, "3"]
    fluid: Float[np.ndarray, "3"]
    thickness_mm: float

    def window(self, where: tuple[slice, ...]) -> "View":
        return self._replace(images=self.images[where], anatomy=self.anatomy[where], sampled=self.sampled[where])


def units(view: View) -> Float[np.ndarray, "3"]:
    """Intensities count from white matter, in units of its distance from fluid, which protocols change least."""
    return (np.maximum(np.abs(view.fluid - 1), LEAST_UNIT) / 3).astype(np.float32)


def channels(view: View) -> Float[np.ndarray, "slice x y channel"]:
    unit, shown = units(view), view.images > 0
    anatomy, count = view.anatomy.astype(np.float32), len(CONTRASTS)
    gray_prior = anatomy[..., 1:2] + anatomy[..., 2:3]
    result = np.empty((*view.sampled.shape, CHANNELS), np.float32)
    result[..., :count] = np.clip((view.images - np.float32(1)) / unit, -5, 5) * shown
    result[..., count : 2 * count] = gray_prior * ((view.gray - 1) / unit).astype(np.float32) * shown
    result[..., 2 * count : 3 * count] = shown
    result[..., 3 * count : -2] = anatomy
    result[..., -2] = view.sampled
    result[..., -1] = np.log(view.thickness_mm) / 2
    return result
