"""Change in volume from the deformable registration of the sessions, and its standard error.

A region's volume in a session, relative to the midpoint, is the mean Jacobian determinant over the region. The noise of
that mean depends on the region's shape. It is estimated from the power spectrum of the Jacobians' differences across
the brain, filtered by that shape.

Real but uneven change widens that error too. The Jacobian follows only what moves over about 2 mm or more. So it blurs
the border of a small structure, and sees only in part a sulcus that widens without moving the tissue beside it. Both
make it understate a loss.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from nibabel.affines import apply_affine
from scipy import fft, ndimage, sparse

from bids_msseg.atlas.labels import CSF, LESION, WHOLE_BRAIN, label_table
from bids_msseg.images.grid import Grid
from bids_msseg.images.intensities import SD_PER_MAD
from bids_msseg.longitudinal.deformable import CELL_MM, Registration
from bids_msseg.longitudinal.distortion import Distortion, volume_error

# Larger changes of a cell than this many robust standard deviations are real, and say nothing of the noise.
OUTLIER = 3.0
# A lag with a smaller share of the pairs of cells than this says little, and its covariance fades.
FEWEST_PAIRS = 0.3
MOST_LABELS = 2100
# A brain differs this much from day to day as a whole, and its ventricles more. No pair of images can tell that part.
DAILY_TISSUE, DAILY_CSF = 0.002, 0.01


class Tracked(NamedTuple):
    """A registered session. `ratios` are its cells' volumes against the midpoint's, free of the scanner's errors.

    `drift_errors` are against each session, in the order of their `position`.
    """

    registration: Registration
    ratios: Float[np.ndarray, "x y z"]
    position: int
    drift_errors: Float[np.ndarray, " session"]
    distortion: Distortion


def tracked_labels() -> dict[str, list[int]]:
    """Each label, each pair of sides and the whole brain. The outer CSF has no texture that could be followed."""
    inside = [label for label in label_table().values() if label.intracranial and label.number not in (CSF, LESION)]
    regions = {WHOLE_BRAIN: [label.number for label in inside if label.parenchyma]}
    for label in inside:
        regions |= {name: [*regions.get(name, []), label.number] for name in {label.name, label.structure}}
    return regions


def count_in_cells(registration: Registration, labels: Int[np.ndarray, "x y z"], grid: Grid) -> sparse.csr_array:
    """The mm3 of each label in each cell of the lattice, as a row for each label. `grid` is in the atlas's mm."""
    points = apply_affine(grid.affine, np.argwhere(labels)).T
    cells = apply_affine(np.linalg.inv(registration.lattice.affine), (points - registration.displacement(points)).T).T
    nodes = np.ravel_multi_index(tuple(np.floor(cells).astype(int)), registration.lattice.shape, mode="clip")
    amounts = np.full(len(nodes), grid.voxel_mm3), (labels[labels > 0], nodes)
    return sparse.csr_array(amounts, shape=(MOST_LABELS, np.prod(registration.lattice.shape)))


def region_weights(
    counts: sparse.csr_array, regions: Mapping[str, Sequence[int]], lattice: Grid
) -> dict[str, Float[np.ndarray, "x y z"]]:
    """Each sums to one. Regions that no session has are left out."""
    sums = {name: counts[list(labels)].sum(axis=0).reshape(lattice.shape) for name, labels in regions.items()}
    return {name: (each / each.sum()).astype(np.float32) for name, each in sums.items() if each.any()}


def volume_ratios(registration: Registration) -> Float[np.ndarray, "x y z"]:
    """The Jacobian of each cell, at the node that is its lowest corner."""
    slopes = np.empty((*registration.lattice.shape, 3, 3), np.float32)
    for axis in range(3):
        along = ndimage.correlate1d(registration.field, [0, -1, 1], 1 + axis, mode="nearest") / CELL_MM
        for across in {0, 1, 2} - {axis}:
            along = ndimage.correlate1d(along, [0, 0.5, 0.5], 1 + across, mode="nearest")
        slopes[..., axis] = np.moveaxis(along, 0, -1)
    return np.linalg.det(slopes + np.eye(3, dtype=np.float32))


def cell_centres(lattice: Grid) -> Float[np.ndarray, "cell 3"]:
    return apply_affine(lattice.affine, np.indices(lattice.shape).reshape(3, -1).T + 0.5)


def relative_volume(session: Tracked, weights: Float[np.ndarray, "x y z"]) -> float:
    return float(np.sum(session.ratios * weights, dtype=float))


def standard_errors(
    first: Tracked, second: Tracked, regions: Mapping[str, Float[np.ndarray, "x y z"]]
) -> dict[str, float]:
    """Of each region's ratio: how much a region of its shape varies across this brain, in this pair of scans.

    What the whole brain shares cannot show in that, and is added: the scanner's drift and distortion, and the day.
    """
    brain, change = regions[WHOLE_BRAIN] > regions[WHOLE_BRAIN].max() / 2, second.ratios - first.ratios
    change = change - np.median(change[brain])
    limit = OUTLIER * SD_PER_MAD * np.median(np.abs(change[brain]))
    power = _power_spectrum(change.clip(-limit, limit), brain)
    drift = first.drift_errors[second.position]
    csf = {
        name for label in label_table().values() if label.tissue == "fluid" for name in (label.name, label.structure)
    }
    cells, errors = cell_centres(first.registration.lattice), {}
    for name, weights in regions.items():
        noise, own = np.sqrt(max(np.mean(np.abs(fft.fftn(weights)) ** 2 * power), 0)), np.flatnonzero(weights)
        distortion = volume_error(first.distortion, second.distortion, cells[own], weights.flat[own])
        errors[name] = math.hypot(noise, drift, distortion, DAILY_CSF if name in csf else DAILY_TISSUE)
    return errors


def _power_spectrum(values: Float[np.ndarray, "x y z"], mask: Bool[np.ndarray, "x y z"]) -> Float[np.ndarray, "x y z"]:
    """Of values that are known only in the mask.

    The covariance at each lag is the mean over the pairs of cells that lie in the mask. Dividing by the number of cells
    instead would understate it, the more so the more gaps the mask has.
    """
    products, pairs = (fft.ifftn(np.abs(fft.fftn(each)) ** 2).real for each in (values * mask, mask.astype(float)))
    return fft.fftn(products / np.maximum(pairs, FEWEST_PAIRS * pairs.max())).real
