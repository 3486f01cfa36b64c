"""How two sessions' images of one contrast differ in sharpness, noise and contrast, as measured in the images."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from bids_msseg.images.grid import WORKING_MM
from bids_msseg.images.intensities import SD_PER_MAD
from bids_msseg.lesions.lesion_input import SURE_WHITE
from bids_msseg.lesions.network_input import ANATOMY
from bids_msseg.longitudinal.pairing import Side

FWHM_PER_SD = 2.355


class Difference(NamedTuple):
    """This session against the other.

    sharper_mm: the width at half height of the blur that would make it like the other, along the axis where that is
    the most voxels. It is negative if the other is sharper. sharper_voxels: the same in voxels of at least 1 mm.
    noise, contrast: ratios of ours to the other's. The contrast is that of gray to white matter, in logs, and the
    noise is a share of that.
    """

    sharper_mm: float
    sharper_voxels: float
    noise: float
    contrast: float


def difference_between(
    own: Side, other: Side, contrast: str, ours: Float[np.ndarray, "3"], theirs: Float[np.ndarray, "3"]
) -> Difference:
    """`ours` and `theirs` are each session's `excess_blur`. Both include that of interpolation, which cancels."""
    edges = own.grid.affine[:3, :3], other.grid.affine[:3, :3]
    cosines = (edges[0] / own.grid.spacing).T @ (edges[1] / other.grid.spacing)
    mm2 = (ours * own.own_grid.spacing**2 - cosines**2 @ (theirs * other.own_grid.spacing**2)) / 2
    widths = np.sign(mm2) * FWHM_PER_SD * np.sqrt(np.abs(mm2))
    voxels = widths / np.maximum(own.own_grid.spacing, np.abs(cosines) @ other.own_grid.spacing).clip(min=WORKING_MM)
    worst, channel = np.abs(voxels).argmax(), own.sources.index(contrast)
    contrasts = [max(abs(side.levels.gray[channel]), 1e-3) for side in (own, other)]
    noises = [_noise(side, channel) / unit for side, unit in zip((own, other), contrasts, strict=True)]
    return Difference(widths[worst], voxels[worst], noises[0] / noises[1], contrasts[0] / contrasts[1])


def _noise(side: Side, channel: int) -> float:
    """The robust SD of the difference between voxels of white matter that lie about 2 mm apart within a slice.

    Nearer voxels would share their noise wherever the image was resampled.
    """
    image, step = side.network_input.images[..., channel], max(round(2 / side.own_grid.spacing[1]), 1)
    white = (side.network_input.anatomy[..., ANATOMY.index("white")] > SURE_WHITE) & (image > 0)
    both = white[:, step:] & white[:, :-step]
    ratios = image[:, step:][both] / image[:, :-step][both]
    return max(SD_PER_MAD * float(np.median(np.abs(np.log(ratios)))), 1e-3) if both.any() else 1e-3
