"""Bringing the contrasts and the atlas together."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float
from nibabel.affines import apply_affine

from bids_msseg.images.grid import Grid
from bids_msseg.registration.affine import place_atlas
from bids_msseg.registration.midpoint import rigid_fit, shared_placement
from bids_msseg.registration.rigid import coregister
from bids_msseg.steps.inputs import Contrast
from bids_msseg.steps.trained import Trained

# An image that is this thick in every direction shows enough of the brain to place the atlas by.
ENOUGH_MM = 105.0
NEGLIGIBLE_MM = 0.75
# Stripped images on one grid were already co-registered, and their owner's masks and maps rely on that alignment.
PREPROCESSED_MM = 2.0
STRIPPED_MM3 = 3e6

Transforms = dict[str, Float[np.ndarray, "4 4"]]


def align(contrasts: Mapping[str, Contrast], trained: Trained) -> Transforms:
    """For "atlas" and each contrast, the matrix from the reference's mm to its mm."""
    anchor_name = _anchor(contrasts)
    anchor = contrasts[anchor_name]
    to_atlas = place_atlas(anchor.data, anchor.grid, trained.template)
    region = _cranium(trained, to_atlas)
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


def align_sessions(
    sessions: Sequence[Mapping[str, Contrast]], alone: Sequence[Transforms], trained: Trained
) -> list[Transforms]:
    """The sessions' transforms, with atlas placements that differ only by the motion between the sessions."""
    anchors = []
    for contrasts, transforms in zip(sessions, alone, strict=True):
        name = _anchor(contrasts)
        anchors.append((contrasts[name].data, contrasts[name].grid.moved(np.linalg.inv(transforms[name]))))
    to_atlas = [transforms["atlas"] for transforms in alone]
    brain = apply_affine(trained.template.grid.affine, np.argwhere(trained.cranium)[::50])
    between = {}
    for s, t in itertools.permutations(range(len(sessions)), 2):
        guess = rigid_fit(*(apply_affine(np.linalg.inv(to_atlas[session]), brain) for session in (s, t)))
        between[s, t] = coregister(anchors[s], anchors[t], _cranium(trained, to_atlas[s]), guess)
    placements = shared_placement(to_atlas, between, brain)
    return [transforms | {"atlas": matrix} for transforms, matrix in zip(alone, placements, strict=True)]


def _cranium(trained: Trained, to_atlas: Float[np.ndarray, "4 4"]) -> tuple[np.ndarray, Grid]:
    return trained.cranium, trained.template.grid.moved(np.linalg.inv(to_atlas))


def _anchor(contrasts: Mapping[str, Contrast]) -> str:
    """The first contrast that is no slab, or else the thickest."""
    return max(contrasts, key=lambda name: min(_thickness(contrasts[name]), ENOUGH_MM))
