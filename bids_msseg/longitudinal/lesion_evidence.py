"""Where each session has lesion that another lacks, judged in the pair of images by the change network."""

from collections.abc import Sequence
from itertools import permutations
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from nibabel.affines import apply_affine
from scipy import ndimage

from bids_msseg.atlas.store import CHANGE_NETWORK, unet_members
from bids_msseg.images.grid import Grid
from bids_msseg.images.resampling import resample
from bids_msseg.lesions.pair_view import equally_sharp, noise_of, pair_channels
from bids_msseg.lesions.unet import as_probability, predict
from bids_msseg.lesions.view import ANATOMY, View
from bids_msseg.longitudinal.intensity_matching import matched_difference
from bids_msseg.model.queries import values_at
from bids_msseg.segmentation.lesion_view import from_view, sources_of, view_of
from bids_msseg.segmentation.pipeline import Labelled
from bids_msseg.segmentation.voxels import in_reference
from bids_msseg.settings import DRAWN_ON

Image = Float[np.ndarray, "slice x y"]
LEAST_SHARED_MM3 = 50_000
# A sphere of 3 mm, the least that the McDonald criteria count.
LEAST_CHANGE_MM3 = 14.0
LEAST_PEAK, LEAST_PRIOR = 0.9, 0.25


class Evidence(NamedTuple):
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


class _Side(NamedTuple):
    """`grid` is the view's, in the atlas's mm. `sources` names the image in each of the view's channels."""

    session: Labelled
    view: View
    own_grid: Grid
    grid: Grid
    sources: list[str | None]

    @property
    def inside(self) -> Bool[np.ndarray, "slice x y"]:
        return np.asarray(self.view.images.any(axis=-1))

    def image_of(self, values: Float[np.ndarray, " voxel"]) -> Image:
        voxels = self.session.scan.voxels
        return resample(voxels.image(values), voxels.grid, self.own_grid)

    def voxel_edges(self, contrast: str) -> Float[np.ndarray, "3 3"]:
        """Those of the image as it was scanned, as columns in the atlas's mm."""
        scan = self.session.scan
        grid = in_reference(scan.contrasts[contrast].grid, scan.transforms[contrast]).moved(scan.transforms["atlas"])
        return grid.affine[:3, :3]


def gather_evidence(sessions: Sequence[Labelled]) -> list[dict[int, Evidence]]:
    """For each session, against each other one with which it shares a contrast and enough of the brain."""
    sides, found = [_side(session) for session in sessions], {}
    for s, o in permutations(range(len(sides)), 2):
        places = _places(sides[s], sides[o])
        found[s, o] = places, _gained(sides[s], sides[o], places)
    evidence: list[dict[int, Evidence]] = [{} for _ in sides]
    for (s, o), (places, ours) in found.items():
        if ours and (theirs := found[o, s][1]):
            (gained, covered, contrast), own, lesions = ours, sides[s], sessions[o].lesions
            assert lesions is not None
            pulled = [_pull(each, own, places) for each in (theirs[0], sides[o].image_of(lesions))]
            at_voxels = [from_view(each, own.own_grid, own.session.scan.voxels) for each in (gained, *pulled, covered)]
            evidence[s][o] = Evidence(at_voxels[0], at_voxels[1], at_voxels[2], at_voxels[3] > 0.5, contrast)
    return evidence


def agreed_lesions(own: Float[np.ndarray, " voxel"], evidence: Sequence[Evidence]) -> Float[np.ndarray, " voxel"]:
    """Sessions that look alike at a voxel share their mean probability. Where they differ, the change decides."""
    total, count = own.copy(), np.ones_like(own)
    for other in evidence:
        alike = other.covered * (1 - np.maximum(other.gained, other.lacked))
        total, count = total + alike * other.lesions, count + alike
    gained = np.max([0 * own, *(each.gained for each in evidence)], axis=0)
    lacked = np.max([0 * own, *(each.lacked for each in evidence)], axis=0)
    return np.maximum(np.minimum(total / count, 1 - lacked), gained)


def credible(probability: Image, prior: Image, voxel_mm3: float) -> Image:
    """Only patches that are large enough, nearly certain somewhere, and in white matter or the deep nuclei."""
    patches, count = ndimage.label(probability > 0.5, np.ones((3, 3, 3)))
    inside = patches > 0
    sizes, sure, expected = (
        np.bincount(patches[inside], each, count + 1)
        for each in (None, probability[inside] >= LEAST_PEAK, prior[inside])
    )
    kept = (sizes * voxel_mm3 >= LEAST_CHANGE_MM3) & (sure > 0) & (expected >= LEAST_PRIOR * sizes)
    return probability * (ndimage.maximum_filter(kept[patches], 3) & (kept[patches] | ~inside))


def _side(session: Labelled) -> _Side:
    scan, fit, labelling, _ = session
    sources = sources_of(scan.voxels.contrasts)
    sources[-1] = sources[-1] or ("PDw" if "PDw" in scan.contrasts else None)
    view, grid = view_of(scan, fit, labelling, np.zeros_like(labelling.confidence), sources)
    return _Side(session, view, grid, grid.moved(scan.transforms["atlas"]), sources)


def _places(own: _Side, other: _Side) -> Float[np.ndarray, "3 inside"]:
    """The voxel of the other's view that has the same anatomy as each of ours."""
    points = apply_affine(own.grid.affine, np.argwhere(own.inside))
    ours, theirs = own.session.fit.positions, other.session.fit.positions
    points += values_at(own.session.scan.trained.fine, ours, np.asarray(theirs) - np.asarray(ours), points.T)
    return apply_affine(np.linalg.inv(other.grid.affine), points).T.astype(np.float32)


def _pull(image: Image, own: _Side, places: Float[np.ndarray, "3 inside"]) -> Image:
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


def _gained(own: _Side, other: _Side, places: Float[np.ndarray, "3 inside"]) -> tuple[Image, Image, str] | None:
    difference, compared = np.zeros_like(own.view.images), []
    for channel, name in enumerate(own.sources):
        if name and name == other.sources[channel]:
            theirs = other.view.images[..., channel]
            total, known = (_pull(each, own, places) for each in (theirs, (theirs > 0).view(np.uint8)))
            pulled = np.where(known > 0.7, total / np.maximum(known, 0.7), 0)
            pair = equally_sharp(own.view.images[..., channel], pulled, _excess_blur(own, other, name))
            if np.count_nonzero(pair[0]) * own.own_grid.voxel_mm3 > LEAST_SHARED_MM3:
                difference[..., channel] = matched_difference(*pair, own.own_grid.spacing)
                compared.append(name)
    if not compared:
        return None
    members, noise = unet_members(own.session.scan.trained.atlas, CHANGE_NETWORK), noise_of(difference)
    odds = predict(
        members, lambda slab: pair_channels(own.view.window((slab,)), difference[slab], noise), own.grid.shape
    )
    covered = np.asarray(difference.any(axis=-1), np.float32)
    prior = own.view.anatomy[..., ANATOMY.index("white")] + own.view.anatomy[..., ANATOMY.index("nuclei")]
    return (
        credible(as_probability(odds) * covered, prior, own.own_grid.voxel_mm3),
        covered,
        min(compared, key=DRAWN_ON.index),
    )
