"""The slices of one scan that a reader steps through."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import nibabel as nib
import numpy as np
from jaxtyping import Float, Int

from bids_msseg.atlas.labels import LESION, label_table, labels_of
from bids_msseg.reports import lesion_marks
from bids_msseg.reports.slices import (
    GREY_PIXELS,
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
from bids_msseg.threads import each

# Greyscale pictures in each plane, shared among the contrasts, unless the lesions need more.
PICTURES_PER_PLANE = 36
MOST_SLICES = 18
# With more pictures than these in a plane, they get coarser, down to about 1 mm a pixel. That keeps a page small.
SHARP_PICTURES, FEWEST_PIXELS = 54, 192
# The greatest height of a JPEG.
_STRIP_PIXELS = 65_500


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


def draw_planes(frame: Frame, contrasts: dict[str, Backdrop], rows: Sequence[dict[str, Any]]) -> list[dict]:
    """For each plane, every layer's strip of slices, and where in it the thalami and each row's lesion are."""
    lesions = lesion_marks.voxels_of_rows(frame, rows)
    # The midline shows few structures, so the sagittal slice goes through one thalamus.
    thalamus, inside = frame.centre_of(labels_of("Thalamus")[:1]), is_intracranial(frame.labels)
    count = min(MOST_SLICES, PICTURES_PER_PLANE // len(contrasts))

    def draw(plane: Plane) -> dict:
        needed = lesion_marks.slices_showing_all(lesion_marks.cross_sections(frame, plane, lesions))
        brain = inside.sum(axis=tuple(axis for axis in range(3) if axis != plane.axis))
        indices = choose_slices(brain, [thalamus[plane.axis], *needed], count)
        places = {
            "anatomy": indices.index(thalamus[plane.axis]),
            "rings": [lesion_marks.ring_around(frame, plane, lesion, indices) for lesion in lesions],
        }
        return _draw_plane(frame, contrasts, plane, indices) | places

    return each(draw, PLANES)


def choose_slices(brain: Int[np.ndarray, " slices"], needed: Sequence[int], count: int) -> list[int]:
    """Divide the brain into slabs, and add to the `needed` slices the middle of each slab that has none."""
    occupied = np.flatnonzero(brain >= 0.1 * brain.max())
    slabs = np.array_split(occupied, min(count, len(occupied)))
    return sorted({*needed, *(int(slab[len(slab) // 2]) for slab in slabs if not np.isin(slab, needed).any())})


def _draw_plane(frame: Frame, contrasts: dict[str, Backdrop], plane: Plane, indices: list[int]) -> dict:
    size, labels = frame.size_mm(plane), [cut(frame.labels, plane, index) for index in indices]
    affordable = round(GREY_PIXELS * (SHARP_PICTURES / (len(indices) * len(contrasts))) ** 0.5)
    pixels = min(max(affordable, FEWEST_PIXELS), GREY_PIXELS, _STRIP_PIXELS // len(indices))
    layers = {
        name: grey_strip([cut(contrast.voxels, plane, index) for index in indices], size, contrast.white, pixels)
        for name, contrast in contrasts.items()
    }
    layers["structures"] = label_strip(labels, size, structure_colours(), 2 * pixels)
    # The dark ring keeps the outline visible in grey print.
    rings = [label_table()[LESION].color] * 2 + ["#301400"]
    layers["lesions"] = outline_strip([tile == LESION for tile in labels], size, rings)
    sides = [_hemisphere(tile) if plane == SAGITTAL else "" for tile in labels]
    return {"plane": plane, "size": size, "layers": layers, "sides": sides}


def _hemisphere(labels: Int[np.ndarray, "rows columns"]) -> str:
    left, right = (
        np.isin(labels, [label.number for label in label_table().values() if label.side == side]).sum()
        for side in ("left", "right")
    )
    return "left" if left > 4 * right else "right" if right > 4 * left else "midline" if left else ""
