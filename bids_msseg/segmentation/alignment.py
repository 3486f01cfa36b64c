"""Bringing the contrasts and the atlas together, before the fit.

The atlas is placed on one contrast that shows the whole brain, the anchor, and the others are registered rigidly to
that one.
"""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float
from nibabel.affines import apply_affine

from bids_msseg.images.grid import Grid
from bids_msseg.registration.affine import place_atlas
from bids_msseg.registration.rigid import coregister
from bids_msseg.segmentation.inputs import Contrast
from bids_msseg.segmentation.trained import Trained

# An image that is this thick in every direction shows enough of the brain to place the atlas by.
ENOUGH_MM = 105.0
NEGLIGIBLE_MM = 0.75
# Stripped images on one grid were already co-registered, and their owner's masks and maps rely on that alignment.
PREPROCESSED_MM = 2.0
STRIPPED_MM3 = 3e6

Transforms = dict[str, Float[np.ndarray, "4 4"]]


def align(contrasts: Mapping[str, Contrast], trained: Trained) -> Transforms:
    """For "atlas" and each contrast, the matrix from the reference's mm to its mm."""
    anchor_name = choose_anchor(contrasts)
    anchor = contrasts[anchor_name]
    to_atlas = place_atlas(anchor.data, anchor.grid, trained.template)
    region = cranium_in(trained, to_atlas)
    from_anchor = {"atlas": to_atlas, anchor_name: np.eye(4)}
    for name, contrast in contrasts.items():
        if name != anchor_name:
            found = coregister((anchor.data, anchor.grid), (contrast.data, contrast.grid), region)
            from_anchor[name] = voxel_for_voxel(found, anchor, contrast, region)
    to_anchor = np.linalg.inv(from_anchor[next(iter(contrasts))])
    return {name: matrix @ to_anchor for name, matrix in from_anchor.items()}


def voxel_for_voxel(
    found: Float[np.ndarray, "4 4"], fixed: Contrast, moving: Contrast, region: tuple[np.ndarray, Grid]
) -> Float[np.ndarray, "4 4"]:
    """The motion that lays two equal grids on each other if `found` nearly does, since resampling would only blur."""
    exact = moving.grid.affine @ np.linalg.inv(fixed.grid.affine)
    if fixed.grid.shape != moving.grid.shape or not np.allclose(exact[:3, :3].T @ exact[:3, :3], np.eye(3), atol=1e-3):
        return found
    points = apply_affine(region[1].affine, np.argwhere(region[0]))
    distance = np.linalg.norm(apply_affine(found, points) - apply_affine(exact, points), axis=1).mean()
    stripped = all(np.count_nonzero(each.data) * each.grid.voxel_mm3 < STRIPPED_MM3 for each in (fixed, moving))
    return exact if distance < (PREPROCESSED_MM if stripped else NEGLIGIBLE_MM) else found


def _thickness(contrast: Contrast) -> float:
    """The least extent of the voxels that are not missing, along their principal axes."""
    points = apply_affine(contrast.grid.affine, np.argwhere(contrast.data[::3, ::3, ::3]) * 3)
    if len(points) < 4:
        return 0.0
    _, axes = np.linalg.eigh(np.cov(points.T))
    return float(np.ptp(points @ axes, axis=0).min())


def cranium_in(trained: Trained, to_atlas: Float[np.ndarray, "4 4"]) -> tuple[np.ndarray, Grid]:
    return trained.cranium, trained.template.grid.moved(np.linalg.inv(to_atlas))


def choose_anchor(contrasts: Mapping[str, Contrast]) -> str:
    """The first contrast that is no slab, or else the thickest."""
    return max(contrasts, key=lambda name: min(_thickness(contrasts[name]), ENOUGH_MM))
