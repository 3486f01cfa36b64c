"""Where a scan's labels cannot be trusted, and how much of each structure that is.

Each kind of trouble is a map on the atlas's raster, placed affinely on the head. The raster reaches beyond the images,
so the fitted mesh can say what lies in a part of the brain that none of them shows. That part tends to be
underestimated.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from nibabel.affines import apply_affine
from scipy import ndimage

from bids_msseg.atlas.labels import HYPOINTENSITIES, WHOLE_BRAIN, Label, label_table, labels_of
from bids_msseg.images.resampling import resample
from bids_msseg.model.fit import Fit
from bids_msseg.model.queries import values_at
from bids_msseg.saved_fit import TROUBLES, TroubleCells
from bids_msseg.segmentation.artefacts import folded_over
from bids_msseg.segmentation.labelling import Labelling
from bids_msseg.segmentation.masses import find_masses
from bids_msseg.segmentation.preparation import Prepared
from bids_msseg.segmentation.raster_maps import Averager, Detector

# Of the outlier class's posterior. Vessels, flow and the rim of wide ventricles are too thin to reach it.
OUTLIERS = Detector(3.0, 0.7)
# Stripping the skull takes smaller bites than this from any brain.
SMALLEST_REGION_MM3 = 2000


class Region(NamedTuple):
    """One connected region. `structures` are the names of those that it holds most of."""

    kind: str
    ml: float
    world_mm: Float[np.ndarray, "3"]
    atlas_mm: Float[np.ndarray, "3"]
    structures: tuple[str, ...]


class Trouble(NamedTuple):
    """`shares` has, for each kind, the share of each structure and of the whole brain that it affects."""

    cells: TroubleCells
    regions: list[Region]
    shares: dict[str, dict[str, float]]


def find_trouble(scan: Prepared, fit: Fit, labelling: Labelling, lesions: Bool[np.ndarray, " voxel"]) -> Trouble:
    trained, near = scan.trained, scan.trained.near_cranium
    points = apply_affine(trained.template.grid.affine, np.argwhere(near))
    labels = [label_table()[number] for number in trained.atlas.labels]
    parenchyma = np.array([label.parenchyma for label in labels])
    expected = fitted = values_at(trained.fine, fit.positions, trained.atlas.fine.probabilities, points.T)
    maps = _maps(scan, fit, labelling, lesions, in_brain=fitted @ parenchyma > 0.5)
    # The mesh gives way to an abnormal region, so the undeformed atlas also says what should have been there.
    if any(maps[kind][near].any() for kind in TROUBLES if kind != "missing"):
        unmoved = values_at(trained.fine, trained.fine.nodes, trained.atlas.fine.probabilities, points.T)
        expected = np.maximum(fitted, unmoved)

    to_world = np.linalg.inv(scan.transforms["atlas"])
    cell_mm3 = trained.template.grid.voxel_mm3 * abs(np.linalg.det(to_world))
    kinds, regions, shares = np.full(len(points), -1, np.int8), [], {}
    for number, kind in enumerate(TROUBLES):
        priors = fitted if kind == "missing" else expected
        in_brain, lost = priors @ parenchyma > 0.5, np.zeros(len(labels))
        for connected in _connected(maps[kind], near):
            own = connected[kinds[connected] < 0]
            if len(cells := own[in_brain[own]]) * cell_mm3 >= SMALLEST_REGION_MM3:
                kinds[cells], lost = number, lost + priors[own].sum(axis=0)
                centre, names = points[cells].mean(axis=0), _main_structures(labels, priors[cells] * parenchyma)
                ml = len(cells) * cell_mm3 / 1000
                regions.append(Region(kind, ml, apply_affine(to_world, centre), centre, names))
        shares[kind] = _shares(labels, lost, fitted.sum(axis=0))

    chosen = kinds >= 0
    cortex_mm3 = cell_mm3 * expected[chosen] @ np.isin(trained.atlas.labels, labels_of("Cerebral-Cortex"))
    world_mm = apply_affine(to_world, points[chosen])
    kept = TroubleCells(world_mm.astype(np.float32), kinds[chosen], cortex_mm3.astype(np.float32))
    return Trouble(kept, sorted(regions, key=lambda region: -region.ml), shares)


def _maps(
    scan: Prepared,
    fit: Fit,
    labelling: Labelling,
    lesions: Bool[np.ndarray, " voxel"],
    in_brain: Bool[np.ndarray, " cell"],
) -> dict[str, Bool[np.ndarray, "x y z"]]:
    mean, brain = Averager(scan), scan.trained.near_cranium.copy()
    brain[scan.trained.near_cranium] = in_brain
    return {
        "missing": _missing(scan, brain),
        "folded": folded_over(scan),
        "outlier": OUTLIERS.regions(mean(labelling.outlier * (labelling.parenchyma_prior > 0.5), OUTLIERS.sigma_mm)),
        "block": find_masses(scan, fit, labelling, lesions, mean),
    }


def _main_structures(labels: Sequence[Label], priors: Float[np.ndarray, "cell label"]) -> tuple[str, ...]:
    """The structure that the cells hold most of, and the next if they hold half as much of it."""
    amounts = priors.sum(axis=0)
    return tuple(labels[each].name for each in np.argsort(-amounts)[:2] if amounts[each] > amounts.max() / 2)


def _shares(
    labels: Sequence[Label], lost: Float[np.ndarray, " label"], whole: Float[np.ndarray, " label"]
) -> dict[str, float]:
    inside = [index for index, label in enumerate(labels) if label.intracranial and label.number not in HYPOINTENSITIES]
    members = {labels[index].name: [index] for index in inside}
    members[WHOLE_BRAIN] = [index for index, label in enumerate(labels) if label.parenchyma]
    return {name: float(min(lost[own].sum() / (whole[own].sum() + 1e-6), 1)) for name, own in members.items()}


def _missing(scan: Prepared, brain: Bool[np.ndarray, "x y z"]) -> Bool[np.ndarray, "x y z"]:
    """Where no image shows the brain. Stripping the skull always shaves the cortex, so a part must be a cell deep."""
    voxels = scan.voxels
    unseen = resample(voxels.mask, voxels.grid.moved(voxels.to_atlas), scan.trained.template.grid) < 0.5
    return unseen & ndimage.binary_dilation(ndimage.binary_erosion(unseen, border_value=1) & brain, iterations=3)


def _connected(
    marked: Bool[np.ndarray, "x y z"], near: Bool[np.ndarray, "x y z"]
) -> Iterator[Int[np.ndarray, " cell"]]:
    """The cells of each connected region, by their numbers among those `near` the cranium."""
    numbers, count = ndimage.label(marked & near, np.ones((3, 3, 3)))
    listed = numbers[near]
    return (np.flatnonzero(listed == number) for number in range(1, count + 1))
