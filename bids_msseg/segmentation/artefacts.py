"""Artefacts that show around the head: the ghosts of motion, and a head that is folded over.

Both run along the axis of phase encoding. Neither can be seen once the air and the scalp have been stripped away.

With fat suppression the ghosts are faint, so motion can be missed though it changes the volumes.
"""

import numpy as np
from jaxtyping import Bool, Float
from nibabel.affines import apply_affine
from scipy import ndimage

from bids_msseg.images.blurring import shrink
from bids_msseg.images.grid import Grid
from bids_msseg.images.intensities import fill_enclosed
from bids_msseg.images.resampling import resample
from bids_msseg.segmentation.inputs import Contrast
from bids_msseg.segmentation.preparation import Prepared
from bids_msseg.segmentation.trained import TEMPLATE_TISSUES

# Images are read in blocks of this size. An axis whose voxels are coarser still is that of the slices.
BLOCK_MM = 2.0
# The head is what is brighter than this share of the brain. Ghosts are sought in a shell of air this thick around it.
HEAD_LEVEL, SHELL_MM = 0.25, 12.0
# An image continues across its edges if those differ less than this many times as much as neighbouring planes do.
CONTINUOUS = 2.5


def ghosting(scan: Prepared, name: str) -> float:
    """How much brighter the air is beside the head along one axis than along another, as a share of the brain.

    Noise is the same on every side, while motion throws ghosts along one axis. They are bands with bare air between
    them, so a side's level is its upper quartile. Only the air above the eyes is read, since they move in every scan.
    """
    contrast, template = scan.contrasts[name], scan.trained.template
    data, grid = shrink(contrast.data, scan.in_atlas(name, contrast.grid), BLOCK_MM * _atlas_scale(scan))
    cranium = resample(scan.trained.cranium.astype(np.float32), template.grid, grid) > 0.5
    if not (brain := data[cranium & (data > 0)]).size:
        return 0.0
    level, axes = np.median(brain), _phase_axes(contrast.grid)
    width = [3 if axis in axes else 1 for axis in range(3)]
    # Fat suppression leaves the scalp as dark as a ghost, so the atlas also says where it is.
    expected = resample(1 - template.tissues[..., TEMPLATE_TISSUES.index("air")], template.grid, grid) > 0.5
    # One block more on each side joins the scalp to the brain, and keeps its blurred rim out of the air.
    solid = ndimage.maximum_filter(expected | (ndimage.uniform_filter(data, width) > HEAD_LEVEL * level), width)
    parts, _ = ndimage.label(solid)
    head = fill_enclosed(np.isin(parts, np.unique(parts[cranium]), kind="table"))
    height = sum(
        row * index for row, index in zip(grid.affine[2], (*np.indices(grid.shape, sparse=True), 1), strict=True)
    )
    shells = {axis: ndimage.maximum_filter1d(head, 2 * round(SHELL_MM / BLOCK_MM) + 1, axis) & ~head for axis in axes}
    alone = (sum(shells.values()) == 1) & (height > 0)
    # Where most of the air has noise, the zeros in it were left by defacing or padding.
    if 2 * np.count_nonzero(data[~head]) > np.count_nonzero(~head):
        alone &= data > 0
    # Where the head is folded over, the far side lies in what should be air. Ghosts too run on across the image's
    # edges, but a head that fits between those is not folded.
    wrapping = [axis for axis in _wrapping_axes(contrast) if (expected & (height > 0)).take([0, -1], axis).any()]
    sides = [data[shell & alone] for axis, shell in shells.items() if axis not in wrapping]
    # A side counts if the field of view leaves at least a few millilitres of air there.
    levels = [np.quantile(air, 0.75) for air in sides if air.size * grid.voxel_mm3 > 5000]
    return float(np.ptp(levels) / level) if levels else 0.0


def folded_over(scan: Prepared) -> Bool[np.ndarray, "x y z"]:
    """The cells of the atlas's raster on which the scalp or the face of the far side has been folded.

    The scanner's image repeats along the axis of phase encoding. So where the head is too long for it, the image runs
    on from its last plane into its first, and whatever the atlas has one length away lies on top.
    """
    template = scan.trained.template
    scalp, folded = template.tissues[..., TEMPLATE_TISSUES.index("soft")], np.zeros(template.grid.shape, bool)
    for name, contrast in scan.contrasts.items():
        grid = scan.in_atlas(name, contrast.native.grid.canonical())
        for axis in _wrapping_axes(contrast):
            length = np.linalg.solve(template.grid.affine[:3, :3], grid.affine[:3, axis] * grid.shape[axis])
            cells = apply_affine(template.grid.voxels_in(grid), np.moveaxis(np.indices(folded.shape), 0, -1))
            inside = (cells[..., axis] > -0.5) & (cells[..., axis] < grid.shape[axis] - 0.5)
            for shift in (length, -length):
                folded |= inside & (ndimage.shift(scalp, shift, order=1) > 0.5)
    return folded


def _wrapping_axes(contrast: Contrast) -> list[int]:
    return [axis for axis in _phase_axes(contrast.grid) if _runs_on(np.moveaxis(contrast.data, axis, 0))]


def _runs_on(planes: Float[np.ndarray, "plane x y"]) -> bool:
    """Whether the head reaches both ends of the image, and the last plane is like the first. Blank ones are padding."""
    shown = np.flatnonzero(planes[:, ::4, ::4].any(axis=(1, 2)))
    if len(shown) < 4:
        return False
    first, second, penultimate, last = planes[shown[[0, 1, -2, -1]]]
    # Half of an image is air, so this is about the level of tissue.
    tissue = np.maximum(first, last) > 2 * np.mean(planes[::4, ::4, ::4])
    across, within = np.abs(first - last), (np.abs(first - second) + np.abs(last - penultimate)) / 2
    return bool(tissue.mean() > 0.01 and np.median(across[tissue]) < CONTINUOUS * np.median(within[tissue]))


def _phase_axes(grid: Grid) -> list[int]:
    return np.flatnonzero(grid.spacing <= BLOCK_MM).tolist()


def _atlas_scale(scan: Prepared) -> float:
    return float(np.cbrt(abs(np.linalg.det(scan.transforms["atlas"]))))
