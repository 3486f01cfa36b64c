"""The slices of one scan that a reader steps through."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import nibabel as nib
import numpy as np
from jaxtyping import Float, Int

from bids_msseg.atlas.labels import LESION, label_table, labels_of
from bids_msseg.reports.slices import (
    PLANES,
    SAGITTAL,
    Frame,
    Plane,
    cut,
    grey_strip,
    is_intracranial,
    label_strip,
    outline_strip,
)

# Greyscale pictures in each plane, shared among the contrasts. This keeps a page under 5 MB.
PICTURES_PER_PLANE = 36
MOST_SLICES = 18
LISTED_LESIONS = 5


class Backdrop(NamedTuple):
    """A bias-corrected image in the frame, a sample of its values inside the skull, and the value shown as white."""

    voxels: Float[np.ndarray, "x y z"]
    sample: Float[np.ndarray, " n"]
    white: float

    @classmethod
    def within(cls, frame: Frame, image: nib.Nifti1Image) -> "Backdrop":
        voxels = frame.arrange(image)
        sparse = (slice(None, None, 2 if voxels.size > 1e6 else 1),) * 3
        sample = voxels[sparse][is_intracranial(frame.labels[sparse]) & (voxels[sparse] > 0)]
        return cls(voxels, sample, 1.4 * float(np.percentile(sample, 97)) if sample.size else 1.0)


def structure_colours() -> dict[int, str]:
    shown = [label for label in label_table().values() if label.intracranial and label.number != LESION]
    return {label.number: label.color for label in shown}


def draw_planes(frame: Frame, contrasts: dict[str, Backdrop], lesions: Sequence[dict[str, Any]]) -> list[dict]:
    """For each plane, every layer's strip of slices, and where in it the thalami and the largest lesions are."""
    to_voxels = np.linalg.inv(frame.affine)
    centres = [[lesion[f"{axis}_mm"] for axis in "xyz"] for lesion in lesions[:LISTED_LESIONS]]
    voxels = np.rint(nib.affines.apply_affine(to_voxels, np.reshape(centres, (-1, 3)))).astype(int)
    # The midline shows few structures, so the sagittal slice goes through one thalamus.
    landmarks = np.vstack(
        [frame.centre_of(labels_of("Thalamus")[:1]), voxels.clip(0, np.array(frame.labels.shape) - 1)]
    )
    is_lesion, inside = frame.labels == LESION, is_intracranial(frame.labels)
    planes = []
    for plane in PLANES:
        others = tuple(axis for axis in range(3) if axis != plane.axis)
        count = min(MOST_SLICES, PICTURES_PER_PLANE // len(contrasts))
        spread = choose_slices(inside.sum(axis=others), is_lesion.sum(axis=others), count)
        planes.append(_draw_plane(frame, contrasts, plane, spread, landmarks[:, plane.axis].tolist()))
    return planes


def choose_slices(brain: Int[np.ndarray, " slices"], lesion: Int[np.ndarray, " slices"], count: int) -> list[int]:
    """Divide the brain into slabs, and take from each the slice with the most lesion, or else its middle."""
    occupied = np.flatnonzero((brain >= 0.1 * brain.max()) | (lesion > 0))
    slabs = np.array_split(occupied, min(count, len(occupied)))
    return [int(slab[lesion[slab].argmax() if lesion[slab].any() else len(slab) // 2]) for slab in slabs]


def _draw_plane(
    frame: Frame, contrasts: dict[str, Backdrop], plane: Plane, spread: list[int], landmarks: list[int]
) -> dict:
    indices, size = sorted({*spread, *landmarks}), frame.size_mm(plane)
    labels = [cut(frame.labels, plane, index) for index in indices]
    layers = {
        name: grey_strip([cut(contrast.voxels, plane, index) for index in indices], size, contrast.white)
        for name, contrast in contrasts.items()
    }
    layers["structures"] = label_strip(labels, size, structure_colours())
    # The dark ring keeps the outline visible in grey print.
    rings = [label_table()[LESION].color] * 2 + ["#301400"]
    layers["lesions"] = outline_strip([tile == LESION for tile in labels], size, rings)
    return {
        "plane": plane,
        "size": size,
        "layers": layers,
        "sides": [_hemisphere(tile) if plane == SAGITTAL else "" for tile in labels],
        "anatomy": indices.index(landmarks[0]),
        "lesions": [indices.index(index) for index in landmarks[1:]],
    }


def _hemisphere(labels: Int[np.ndarray, "rows columns"]) -> str:
    left, right = (
        np.isin(labels, [label.number for label in label_table().values() if label.side == side]).sum()
        for side in ("left", "right")
    )
    return "left" if left > 4 * right else "right" if right > 4 * left else "midline" if left else ""
