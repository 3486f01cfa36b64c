"""Where a scan's labels cannot be trusted, and how much of each structure that is.

Each kind of trouble is a map on the atlas's raster, placed affinely on the head. The raster reaches beyond the images,
so the fitted mesh can say what lies in a part of the brain that none of them shows.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from nibabel.affines import apply_affine
from scipy import ndimage

from bids_msseg.atlas.labels import HYPOINTENSITIES, WHOLE_BRAIN, Label, label_table, labels_of
from bids_msseg.images.resampling import resample, smooth
from bids_msseg.model.fit import Fit
from bids_msseg.model.queries import values_at
from bids_msseg.saved_fit import TROUBLES, TroubleCells
from bids_msseg.segmentation.artefacts import folded_over
from bids_msseg.segmentation.labelling import Labelling
from bids_msseg.segmentation.preparation import Prepared
from bids_msseg.segmentation.trained import RASTER_MM, TEMPLATE_TISSUES


class Detector(NamedTuple):
    """A map is blurred by `sigma_mm`. A region is where it exceeds half of `peak`, if it reaches `peak` somewhere."""

    sigma_mm: float
    peak: float


# Of the outlier class's posterior. Vessels, flow and the rim of wide ventricles are too thin to reach it.
OUTLIERS = Detector(3.0, 0.7)
# Of the share of cortex beyond the atlas's. See `_excess_cortex`.
BLOCKS = Detector(7.0, 0.4)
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
    maps = _maps(scan, labelling, lesions, in_brain=fitted @ parenchyma > 0.5)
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
    scan: Prepared, labelling: Labelling, lesions: Bool[np.ndarray, " voxel"], in_brain: Bool[np.ndarray, " cell"]
) -> dict[str, Bool[np.ndarray, "x y z"]]:
    mean, brain = _Averager(scan), scan.trained.near_cranium.copy()
    brain[scan.trained.near_cranium] = in_brain
    blocks = _regions(BLOCKS, _excess_cortex(scan, mean, labelling.labels, lesions))
    return {
        "missing": _missing(scan, brain),
        "folded": folded_over(scan),
        "outlier": _regions(OUTLIERS, mean(labelling.outlier * (labelling.parenchyma_prior > 0.5), OUTLIERS.sigma_mm)),
        # The mesh gives the rim of a mass to the structures around it, so a block is taken to reach one blur further.
        "block": ndimage.binary_dilation(blocks, iterations=round(BLOCKS.sigma_mm / RASTER_MM)),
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


class _Averager:
    """Blurred means of the voxels' values on the raster. Beyond the images they fade to zero."""

    def __init__(self, scan: Prepared) -> None:
        self.grid, voxels = scan.trained.template.grid, scan.voxels
        cells = apply_affine(np.linalg.inv(self.grid.affine), np.asarray(voxels.sample.points).T)
        self.cells = np.ravel_multi_index(tuple(np.rint(cells).astype(np.int32).T), self.grid.shape, mode="clip")
        self.per_cell = self.grid.voxel_mm3 / voxels.grid.moved(voxels.to_atlas).voxel_mm3

    def __call__(self, values: Float[np.ndarray, " voxel"], sigma_mm: float) -> Float[np.ndarray, "x y z"]:
        sums = np.bincount(self.cells, values, np.prod(self.grid.shape)).reshape(self.grid.shape)
        return smooth(sums / self.per_cell, self.grid, sigma_mm)


def _missing(scan: Prepared, brain: Bool[np.ndarray, "x y z"]) -> Bool[np.ndarray, "x y z"]:
    """Where no image shows the brain. Stripping the skull always shaves the cortex, so a part must be a cell deep."""
    voxels = scan.voxels
    unseen = resample(voxels.mask, voxels.grid.moved(voxels.to_atlas), scan.trained.template.grid) < 0.5
    return unseen & ndimage.binary_dilation(ndimage.binary_erosion(unseen, border_value=1) & brain, iterations=3)


def _excess_cortex(
    scan: Prepared, mean: _Averager, labels: Int[np.ndarray, " voxel"], lesions: Bool[np.ndarray, " voxel"]
) -> Float[np.ndarray, "x y z"]:
    """How much more of each neighbourhood is cortex than the atlas has there.

    A tumour or an infarct looks like cortex voxel by voxel, and the mesh stretches its cortex over it, so the outlier
    class never sees it. But real cortex is a thin sheet, with white matter beside it. Lesion counts as cortex where the
    two are mixed, which confluent MS lesions are not.
    """
    template, sigma_mm = scan.trained.template, BLOCKS.sigma_mm
    in_tissue = np.isin(labels, [label.number for label in label_table().values() if label.parenchyma], kind="table")
    in_cortex = np.isin(labels, labels_of("Cerebral-Cortex"), kind="table") & ~lesions
    cortex, lesion, tissue = (mean(own, sigma_mm) for own in (in_cortex, lesions, in_tissue | lesions))
    gray, white = (
        smooth(template.tissues[..., TEMPLATE_TISSUES.index(name)], template.grid, sigma_mm)
        for name in ("gray", "white")
    )
    excess = cortex + np.minimum(lesion, cortex) - tissue * gray / (gray + white + 1e-3)
    # A moderate excess is anatomy if the other hemisphere has it too. The raster is symmetric about the midline.
    return excess - excess[::-1].clip(0, BLOCKS.peak / 2)


def _regions(detector: Detector, values: Float[np.ndarray, "x y z"]) -> Bool[np.ndarray, "x y z"]:
    return ndimage.binary_propagation(values > detector.peak, mask=values > detector.peak / 2)


def _connected(
    marked: Bool[np.ndarray, "x y z"], near: Bool[np.ndarray, "x y z"]
) -> Iterator[Int[np.ndarray, " cell"]]:
    """The cells of each connected region, by their numbers among those `near` the cranium."""
    numbers, count = ndimage.label(marked & near, np.ones((3, 3, 3)))
    listed = numbers[near]
    return (np.flatnonzero(listed == number) for number in range(1, count + 1))
