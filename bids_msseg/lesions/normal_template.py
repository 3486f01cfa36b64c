"""The template of normal appearance: how bright healthy white matter and deep gray matter are, place by place.

Normal white matter is not uniform. The corticospinal tracts, the optic radiations and the lining of the ventricles are
as bright in a FLAIR as a faint lesion, but they lie at the same places in everyone. The template is the mean z-score
(see `lesion_input.py`) of many scans' healthy tissue. It lies in standard space, which is symmetric, so both
hemispheres are averaged into one.

Protocols show this pattern more or less strongly. Each scan's strength is its regression slope on the template.
"""

from collections.abc import Iterable
from functools import reduce
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import ndimage

Template = Float[np.ndarray, "contrast i j k"]
Places = Float[np.ndarray, "... 3"]

# The cells cover the right hemisphere of standard space, from this corner.
CELL_MM, CORNER_MM, CELLS = 1.5, np.array([0, -108, -72], np.float32), (48, 122, 104)
BLUR_MM = 1.0
# Where few voxels were seen, the mean shrinks to zero, as if this many voxels a cell had been seen at zero.
PRIOR_VOXELS = 0.5
# A voxel this far from the regression line, in z, is taken for a lesion.
OUTLIER_Z = 2.0


class Totals(NamedTuple):
    """In each cell, the sum of the z-scores of healthy voxels, and their number."""

    sums: Template
    counts: Template


def cells_of(places: Places) -> Int[np.ndarray, "..."]:
    """The flat index of the cell at each place of standard space, or at its mirror image."""
    x, y, z = np.moveaxis(places, -1, 0)
    along = ((each - corner) / CELL_MM for each, corner in zip((np.abs(x), y, z), CORNER_MM, strict=True))
    return np.ravel_multi_index([each.astype(np.int32) for each in along], CELLS, mode="clip")


def totals_of(
    scores: Float[np.ndarray, "contrast voxel"], healthy: Bool[np.ndarray, "contrast voxel"], places: Places
) -> Totals:
    """One scan's part of a template."""
    cells = cells_of(places)

    def blurred_sum(values: Float[np.ndarray, "contrast voxel"]) -> Template:
        summed = np.array([np.bincount(cells, each, np.prod(CELLS)) for each in values], np.float32)
        return ndimage.gaussian_filter(summed.reshape(-1, *CELLS), BLUR_MM / CELL_MM, axes=(1, 2, 3))

    return Totals(blurred_sum(scores * healthy), blurred_sum(healthy))


def mean_template(totals: Iterable[Totals]) -> Template:
    sums, counts = (reduce(np.add, parts) for parts in zip(*totals, strict=True))
    return sums / (counts + np.float32(PRIOR_VOXELS))


def look_up(template: Template, places: Places) -> Float[np.ndarray, "contrast ..."]:
    return template.reshape(len(template), -1).take(cells_of(places), axis=1)


def pattern_strength(scores: Float[np.ndarray, " voxel"], pattern: Float[np.ndarray, " voxel"]) -> float:
    """The slope of white matter's z-scores on the template's, with lesions trimmed off. It is 1 if nothing is known."""
    slope, offset = 1.0, 0.0
    for _ in range(3):
        kept = np.abs(scores - slope * pattern - offset) < OUTLIER_Z
        if not kept.any():
            break
        centred = pattern[kept] - pattern[kept].mean()
        slope = float((centred @ scores[kept] + 1) / (centred @ centred + 1))
        offset = float(np.mean(scores[kept] - slope * pattern[kept]))
    return max(slope, 0.0)
