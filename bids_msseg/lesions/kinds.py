"""Each lesion's kind: how dark it is on the native T1w, and whether it enhances.

Only a part of a lesion need be a black hole or enhance, as in a ring or in a confluent lesion. So both are judged by
the median within small balls, which single voxels and thin lines do not move. Both are relative to the normal white
matter around the lesion.

Choroid plexus, dura and most vessels lie outside the brain's tissue. Other vessels are thin tubes that run on beyond
the lesion. What lies next to either is left out.

A black hole is darker than both white and gray matter (Filippi et al. 2021, JAMA Neurology 78, 351-364), so the cortex
sets its limit. A lesion that enhances is never one, since its darkness is often oedema that will pass. Without a
post-contrast image, acute black holes cannot be told from chronic ones, and whether one persists is never checked. The
definition was made for spin echo at 1.5 T. On a 3D gradient echo nearly every lesion is darker than white matter, and
thick slices hide small black holes.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import ndimage

from bids_msseg.atlas.labels import WHITE_MATTER, label_table, labels_of

# The radius of a ball. It holds about 55 mm3, so that half of it is a spot 3 to 4 mm wide.
PART_MM = 2.3
# The surroundings reach this far. Nearer than RIM_MM, a voxel is mixed with its neighbour's tissue.
AROUND_MM, RIM_MM = 8.0, 1.5
# A lesion enhances if some part of it has gained this share of white matter's signal.
ENHANCING = 0.15
# Tubes are sought at this scale, and count as vessels if they run this far from the lesion.
VESSEL_MM, BEYOND_MM = 1.0, 4.0
FEWEST_WHITE_VOXELS = 20

NOT_VALIDATED = (
    "Black holes and enhancing lesions are measured by intensity rules, which are not validated against raters."
)
KIND_COLUMNS: dict[str, dict[str, Any]] = {
    "t1_ratio": {
        "Description": "Its median intensity on the native T1w, over that of the normal white matter around it."
    },
    "black_hole": {
        "Description": "Whether a part of it is as dark as the cortex or darker on the native T1w, and it does not "
        "enhance. This depends on the sequence, and is not validated against raters."
    },
    "enhancement": {
        "Description": "The signal that its most enhancing part gains on the post-contrast T1w, as a share of the "
        "signal of the normal white matter around it. 0.3 is a gain of 30%."
    },
    "enhancing": {
        "Description": f"Whether enhancement is at least {ENHANCING:g}, unless a reviewer decided otherwise. "
        "It is not validated against raters."
    },
    "black_hole_mm3": {"Description": "The volume of the part that is a black hole.", "Units": "mm^3"},
}

Image = Float[np.ndarray, "x y z"]
Mask = Bool[np.ndarray, "x y z"]
Spacing = Float[np.ndarray, "3"]


class T1Images(NamedTuple):
    """The bias-corrected native T1w, and the enhancement of `compare_with_native`. Zeros are missing."""

    native: Image
    enhancement: Image | None = None


class _Patch(NamedTuple):
    """A box around one lesion, with voxels no finer than about 1 mm.

    white: the normal white matter in it. outside: what is neither the brain's tissue nor any lesion.
    """

    box: tuple[slice, ...]
    spacing: Spacing
    lesion: Mask
    white: Mask
    outside: Mask


def lesion_kinds(
    lesions: Sequence[Int[np.ndarray, "n 3"]],
    labels: Int[np.ndarray, "x y z"],
    spacing: Spacing,
    images: T1Images | None,
    judged: bool | None = None,
) -> list[dict[str, Any]]:
    """A row of `KIND_COLUMNS` for each lesion. What the images cannot tell is None.

    `judged` is a person's word on whether these lesions enhance.
    """
    rows: list[dict[str, Any]] = [dict.fromkeys(KIND_COLUMNS) for _ in lesions]
    if images is None or not lesions:
        return rows
    white, gray = (_level(images.native, labels, names) for names in (WHITE_MATTER, ("Cerebral-Cortex",)))
    for row, voxels in zip(rows, lesions, strict=True):
        patch = _patch(voxels, labels, spacing)
        gain = None if images.enhancement is None else _greatest_gain(images.enhancement[patch.box], patch)
        row |= {"enhancement": gain, "enhancing": gain >= ENHANCING if gain is not None and judged is None else judged}
        native = images.native[patch.box]
        if not (shown := patch.lesion & (native > 0)).any() or not white > 0:
            continue
        # CSF would darken the rim of a lesion at a ventricle.
        pure = _or_else(shown & ~_grown(patch.outside, RIM_MM, patch.spacing), shown)
        relative = native / _around(native, patch, white)
        row["t1_ratio"] = round(float(np.median(relative[pure])), 3)
        if gray < white:
            dark = np.mean(_ball_medians(relative, shown, pure, patch.spacing) <= gray / white) * (not row["enhancing"])
            row |= {"black_hole": bool(dark), "black_hole_mm3": round(float(dark * len(voxels) * spacing.prod()), 1)}
    return rows


def enhancing_among(
    spots: Sequence[Int[np.ndarray, "n 3"]], labels: Int[np.ndarray, "x y z"], spacing: Spacing, images: T1Images | None
) -> list[Int[np.ndarray, "n 3"]]:
    """Those that enhance, out of many of which few do. It takes three voxels for a median to overrule one's noise."""
    if images is None or (enhancement := images.enhancement) is None:
        return []
    likely = [own for own in spots if len(own) >= 3 and enhancement[*own.T].max() >= 1 + ENHANCING]
    return [
        own for own, row in zip(likely, lesion_kinds(likely, labels, spacing, images), strict=True) if row["enhancing"]
    ]


def _labels_of_tissue(*tissues: str) -> list[int]:
    return [label.number for label in label_table().values() if label.tissue in tissues]


def _level(image: Image, labels: Int[np.ndarray, "x y z"], structures: tuple[str, ...]) -> float:
    few = (slice(None, None, 3 if labels.size > 1e6 else 1),) * 3
    values = image[few][np.isin(labels[few], labels_of(*structures)) & (image[few] > 0)]
    return float(np.median(values)) if values.size else np.nan


def _patch(voxels: Int[np.ndarray, "n 3"], labels: Int[np.ndarray, "x y z"], spacing: Spacing) -> _Patch:
    step, margin = np.maximum(np.rint(1 / spacing), 1).astype(int), np.ceil(AROUND_MM / spacing).astype(int)
    low = np.maximum(voxels.min(axis=0) - margin, 0)
    # The voxels that are kept include one of the lesion's, however small that is.
    low += (voxels[len(voxels) // 2] - low) % step
    box = tuple(map(slice, low, voxels.max(axis=0) + margin + 1, step))
    own, kept = labels[box], voxels[((voxels - low) % step == 0).all(axis=1) & (voxels >= low).all(axis=1)]
    lesion = np.zeros(own.shape, bool)
    lesion[*((kept - low) // step).T] = True
    abnormal = lesion | np.isin(own, _labels_of_tissue("lesion"))
    outside = np.isin(own, _labels_of_tissue("fluid", "outside")) & ~lesion
    white = np.isin(own, labels_of(*WHITE_MATTER)) & ~_grown(abnormal | outside, RIM_MM, spacing * step)
    return _Patch(box, spacing * step, lesion, white, outside)


def _ball(mm: float, spacing: Spacing) -> Mask:
    reach = np.floor(mm / spacing).astype(int)
    return np.linalg.norm((np.moveaxis(np.indices(2 * reach + 1), 0, -1) - reach) * spacing, axis=-1) <= mm


def _grown(mask: Mask, mm: float, spacing: Spacing) -> Mask:
    """Voxels that are too coarse for that distance still have their nearest neighbours."""
    return ndimage.binary_dilation(mask, _ball(max(mm, spacing.min()), spacing))


def _or_else(mask: Mask, fallback: Mask) -> Mask:
    return mask if mask.any() else fallback


def _around(image: Image, patch: _Patch, overall: float) -> float:
    values = image[patch.white & (image > 0)]
    return float(np.median(values)) if len(values) >= FEWEST_WHITE_VOXELS else overall


def _ball_medians(image: Image, centres: Mask, counted: Mask, spacing: Spacing) -> Float[np.ndarray, " centre"]:
    """Of the `counted` voxels around each centre. A ball that they do not half fill, as at a tip, has that of all."""
    ball = _ball(PART_MM, spacing)
    padded = np.pad(np.where(counted, image, np.inf), [(size // 2,) for size in ball.shape], constant_values=np.inf)
    first, steps = (np.ravel_multi_index(np.nonzero(mask), padded.shape) for mask in (centres, ball))
    values = np.sort(padded.ravel()[first[:, None] + steps], axis=1)
    count = np.isfinite(values).sum(axis=1)
    medians = values[np.arange(len(values)), count // 2]
    return np.where(2 * count >= len(steps), medians, np.median(image[counted]))


def _greatest_gain(enhancement: Image, patch: _Patch) -> float | None:
    shown = enhancement > 0
    if 2 * np.count_nonzero(shown & patch.lesion) < np.count_nonzero(patch.lesion):
        return None
    gain = np.where(shown, enhancement - _around(enhancement, patch, 1.0), np.float32(0))
    foreign = (patch.outside & (gain >= ENHANCING)) | _vessels(gain, patch)
    counted = patch.lesion & shown & ~_grown(foreign, RIM_MM, patch.spacing)
    return round(float(_ball_medians(gain, counted, counted, patch.spacing).max()), 3) if counted.any() else None


def _vessels(gain: Image, patch: _Patch) -> Mask:
    """The cores of enhancing tubes. Across one, the signal falls off steeply in two directions, and along it not."""
    smooth = ndimage.gaussian_filter(gain, VESSEL_MM / patch.spacing, truncate=3)
    bright = np.argwhere(smooth[1:-1, 1:-1, 1:-1] >= ENHANCING / 2) + 1
    tubes = np.zeros(gain.shape, bool)

    def at(step: Int[np.ndarray, "3"]) -> Float[np.ndarray, " voxel"]:
        return smooth[*(bright + step).T]

    axes, hessian = np.eye(3, dtype=int), np.empty((len(bright), 3, 3))
    for i, j in zip(*np.tril_indices(3), strict=True):
        u, v = axes[i], axes[j]
        bend = at(u) + at(-u) - 2 * at(0 * u) if i == j else (at(u + v) + at(-u - v) - at(u - v) - at(v - u)) / 4
        hessian[:, i, j] = bend / (patch.spacing[i] * patch.spacing[j])
    _, across, along = np.linalg.eigvalsh(hessian).T
    tubes[*bright.T] = (-across * VESSEL_MM**2 > at(0 * axes[0]) / 4) & (np.abs(along) < -across / 2)
    numbers, _ = ndimage.label(tubes, np.ones((3, 3, 3)))
    # A lesion's own enhancement may reach into the next slice, however thick that is.
    near = ndimage.maximum_filter(patch.lesion, 2 * np.maximum(BEYOND_MM // patch.spacing, 1).astype(int) + 1)
    return np.isin(numbers, np.unique(numbers[tubes & ~near]))
