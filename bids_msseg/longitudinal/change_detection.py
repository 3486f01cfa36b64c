"""Where each session has lesion that another lacks, judged in the pair of images by the change network.

Comparing two masks would count every difference of their borders. So the other session's images are carried over by the
meshes and given the same sharpness and intensities, and a U-Net reads the difference. Each pair is judged both ways.
"""

from collections.abc import Sequence
from itertools import permutations
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from nibabel.affines import apply_affine
from scipy import ndimage

from bids_msseg.atlas.store import CHANGE_NETWORK, ensemble_weights
from bids_msseg.images.grid import Grid
from bids_msseg.images.resampling import resample
from bids_msseg.lesions.change_input import Slices, equally_sharp, noise_of, pair_channels
from bids_msseg.lesions.description import is_counted
from bids_msseg.lesions.network_input import ANATOMY, NetworkInput
from bids_msseg.lesions.uncalibrated import stretched_sigmoid
from bids_msseg.lesions.unet import predict
from bids_msseg.longitudinal.intensity_matching import matched_difference
from bids_msseg.model.queries import values_at
from bids_msseg.segmentation.network_input import from_input_grid, network_input_of, sources_of
from bids_msseg.segmentation.pipeline import FittedScan
from bids_msseg.segmentation.voxels import in_reference
from bids_msseg.settings import DRAWN_ON

LEAST_SHARED_MM3 = 50_000
LEAST_PEAK, LEAST_PRIOR = 0.9, 0.25


class PairComparison(NamedTuple):
    """One session against another, at its own voxels.

    gained: the probability that it has lesion which the other lacks. lacked: the reverse.
    lesions: the other's probability of lesion. covered: whether both show the place.
    contrast: the one that shows lesions best, of those that were compared.
    """

    gained: Float[np.ndarray, " voxel"]
    lacked: Float[np.ndarray, " voxel"]
    lesions: Float[np.ndarray, " voxel"]
    covered: Bool[np.ndarray, " voxel"]
    contrast: str


class _Gain(NamedTuple):
    """Where one session has lesion that the other lacks, on the grid of its network input."""

    probability: Slices
    covered: Slices
    contrast: str


class _Side(NamedTuple):
    """One session of a pair.

    own_grid: that of its network input, in the session's mm. grid: the same in the atlas's mm.
    sources: the image in each channel of the input.
    """

    session: FittedScan
    network_input: NetworkInput
    own_grid: Grid
    grid: Grid
    sources: list[str | None]

    @property
    def inside(self) -> Bool[np.ndarray, "slice x y"]:
        return np.asarray(self.network_input.images.any(axis=-1))

    def image_of(self, values: Float[np.ndarray, " voxel"]) -> Slices:
        voxels = self.session.scan.voxels
        return resample(voxels.image(values), voxels.grid, self.own_grid)

    def voxel_edges(self, contrast: str) -> Float[np.ndarray, "3 3"]:
        """Those of the image as it was scanned, as columns in the atlas's mm."""
        scan = self.session.scan
        grid = in_reference(scan.contrasts[contrast].grid, scan.transforms[contrast]).moved(scan.transforms["atlas"])
        return grid.affine[:3, :3]


def compare_pairs(sessions: Sequence[FittedScan]) -> list[dict[int, PairComparison]]:
    """For each session, against each other one with which it shares a contrast and enough of the brain."""
    sides = [_side(session) for session in sessions]
    pairs = list(permutations(range(len(sides)), 2))
    places = {(own, other): _places(sides[own], sides[other]) for own, other in pairs}
    gains = {(own, other): _gained(sides[own], sides[other], places[own, other]) for own, other in pairs}
    comparisons: list[dict[int, PairComparison]] = [{} for _ in sides]
    for own, other in pairs:
        if (ours := gains[own, other]) and (theirs := gains[other, own]):
            comparisons[own][other] = _compare(sides[own], sides[other], places[own, other], ours, theirs)
    return comparisons


def _compare(
    own: _Side, other: _Side, places: Float[np.ndarray, "3 inside"], ours: _Gain, theirs: _Gain
) -> PairComparison:
    """What this session lacks is what the other has gained, carried over to this one's voxels."""

    def at_voxels(image: Slices) -> Float[np.ndarray, " voxel"]:
        return from_input_grid(image, own.own_grid, own.session.scan.voxels)

    assert other.session.lesions is not None
    return PairComparison(
        gained=at_voxels(ours.probability),
        lacked=at_voxels(_pull(theirs.probability, own, places)),
        lesions=at_voxels(_pull(other.image_of(other.session.lesions), own, places)),
        covered=at_voxels(ours.covered) > 0.5,
        contrast=ours.contrast,
    )


def agreed_lesions(
    own: Float[np.ndarray, " voxel"], comparisons: Sequence[PairComparison]
) -> Float[np.ndarray, " voxel"]:
    """Sessions that look alike at a voxel share their mean probability. Where they differ, the change decides."""
    total, count = own.copy(), np.ones_like(own)
    for other in comparisons:
        alike = other.covered * (1 - np.maximum(other.gained, other.lacked))
        total, count = total + alike * other.lesions, count + alike
    gained = np.max([0 * own, *(each.gained for each in comparisons)], axis=0)
    lacked = np.max([0 * own, *(each.lacked for each in comparisons)], axis=0)
    return np.maximum(np.minimum(total / count, 1 - lacked), gained)


def credible(probability: Slices, prior: Slices, affine: Float[np.ndarray, "4 4"]) -> Slices:
    """Only patches that are long enough to count, nearly certain somewhere, and in white matter or the deep nuclei."""
    patches, count = ndimage.label(probability > 0.5, np.ones((3, 3, 3)))
    inside = patches > 0
    sizes, sure, expected = (
        np.bincount(patches[inside], each, count + 1)
        for each in (None, probability[inside] >= LEAST_PEAK, prior[inside])
    )
    kept = (sure > 0) & (expected >= LEAST_PRIOR * sizes)
    for number, box in enumerate(ndimage.find_objects(patches), start=1):
        kept[number] &= is_counted(np.argwhere(patches[box] == number), affine)
    return probability * (ndimage.maximum_filter(kept[patches], 3) & (kept[patches] | ~inside))


def _side(session: FittedScan) -> _Side:
    scan, fit, labelling = session.scan, session.fit, session.labelling
    sources = sources_of(scan.voxels.contrasts)
    sources[-1] = sources[-1] or ("PDw" if "PDw" in scan.contrasts else None)
    network_input, grid = network_input_of(scan, fit, labelling, np.zeros_like(labelling.confidence), sources)
    return _Side(session, network_input, grid, grid.moved(scan.transforms["atlas"]), sources)


def _places(own: _Side, other: _Side) -> Float[np.ndarray, "3 inside"]:
    """The voxel of the other's network input that has the same anatomy as each of ours."""
    points = apply_affine(own.grid.affine, np.argwhere(own.inside))
    ours, theirs = own.session.fit.positions, other.session.fit.positions
    points += values_at(own.session.scan.trained.fine, ours, np.asarray(theirs) - np.asarray(ours), points.T)
    return apply_affine(np.linalg.inv(other.grid.affine), points).T.astype(np.float32)


def _pull(image: Slices, own: _Side, places: Float[np.ndarray, "3 inside"]) -> Slices:
    pulled = np.zeros(own.grid.shape, np.float32)
    pulled[own.inside] = ndimage.map_coordinates(image, places, np.float32, order=1, mode="grid-constant")
    return pulled


def _excess_blur(own: _Side, other: _Side, contrast: str) -> Float[np.ndarray, "3"]:
    """A voxel blurs by a twelfth of its squared width, and interpolating between voxels by a sixth."""

    def squared_widths(edges: Float[np.ndarray, "3 3"]) -> Float[np.ndarray, "3"]:
        return (np.linalg.solve(own.grid.affine[:3, :3], edges) ** 2).sum(axis=1)

    ours, theirs = (
        np.maximum(squared_widths(side.voxel_edges(contrast)), squared_widths(side.grid.affine[:3, :3]))
        for side in (own, other)
    )
    return (theirs - ours) / 12 + squared_widths(other.grid.affine[:3, :3]) / 6


def _gained(own: _Side, other: _Side, places: Float[np.ndarray, "3 inside"]) -> _Gain | None:
    difference, compared = np.zeros_like(own.network_input.images), []
    for channel, name in enumerate(own.sources):
        if name and name == other.sources[channel]:
            theirs = other.network_input.images[..., channel]
            total, known = (_pull(each, own, places) for each in (theirs, (theirs > 0).view(np.uint8)))
            pulled = np.where(known > 0.7, total / np.maximum(known, 0.7), 0)
            pair = equally_sharp(own.network_input.images[..., channel], pulled, _excess_blur(own, other, name))
            if np.count_nonzero(pair[0]) * own.own_grid.voxel_mm3 > LEAST_SHARED_MM3:
                difference[..., channel] = matched_difference(*pair, own.own_grid.spacing)
                compared.append(name)
    if not compared:
        return None
    ensemble, noise = ensemble_weights(own.session.scan.trained.atlas, CHANGE_NETWORK), noise_of(difference)
    odds = predict(
        ensemble, lambda slab: pair_channels(own.network_input.window((slab,)), difference[slab], noise), own.grid.shape
    )
    covered = np.asarray(difference.any(axis=-1), np.float32)
    prior = (
        own.network_input.anatomy[..., ANATOMY.index("white")] + own.network_input.anatomy[..., ANATOMY.index("nuclei")]
    )
    return _Gain(
        credible(stretched_sigmoid(odds) * covered, prior, own.own_grid.affine),
        covered,
        min(compared, key=DRAWN_ON.index),
    )
