"""Matching the lesions of two sessions. One has changed only if the images differ there, whatever its masks say."""

import itertools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, UInt8
from nibabel.affines import apply_affine, voxel_sizes
from scipy import ndimage, sparse

from bids_msseg.atlas.labels import LESION, label_table, labels_of
from bids_msseg.images.intensities import SD_PER_MAD
from bids_msseg.lesions.description import connected_lesions

# The values of a change map.
CHANGES = {"new": 1, "enlarging": 2, "stable": 3, "shrinking": 4, "gone": 5, "uncovered": 6}
# The sign of a lesion against white matter, in order of preference.
LESION_SIGNS = {"FLAIR": 1, "T2w": 1, "PDw": 1, "T1w": -1, "UNIT1": -1}
NOISE_MULTIPLE = 3.0
# Falling between two thick slices can take half of a small lesion's contrast.
CONTRAST_SHARE = 0.5
# A sphere of 3 mm. In a lesion of that size, only about the inner half shows its contrast.
LEAST_GROWTH_MM3, LEAST_NEW_MM3 = 14.0, 7.0
LEAST_REACH_MM = 1.0
_SAMPLE_SIZE = 50_000
_FWHM_PER_SD = 2.355
_STEPS = np.array(list(itertools.product((0, -1, 1), repeat=3)))
_DIRECTIONS = _STEPS / np.maximum(np.linalg.norm(_STEPS, axis=1, keepdims=True), 1)


class Visit(NamedTuple):
    """One session, placed in millimetres that both share.

    image: bias-corrected, on the labels' grid, signed so that lesions are bright, and zero where nothing was measured.
    acquired: the edges of a voxel of that image as it was scanned, as columns.
    """

    labels: Int[np.ndarray, "x y z"]
    image: Float[np.ndarray, "x y z"]
    affine: Float[np.ndarray, "4 4"]
    acquired: Float[np.ndarray, "3 3"]

    @property
    def axes(self) -> Float[np.ndarray, "3 3"]:
        return self.affine[:3, :3] / voxel_sizes(self.affine)

    @property
    def voxel_mm3(self) -> float:
        return float(abs(np.linalg.det(self.affine[:3, :3])))

    def resolution(self, axes: Float[np.ndarray, "3 3"]) -> Float[np.ndarray, "3"]:
        """Along each of some directions, the width of the acquired or the stored voxel, whichever is greater."""
        return np.max([np.linalg.norm(axes.T @ edges, axis=1) for edges in (self.acquired, self.affine[:3, :3])], 0)

    def at(self, values: np.ndarray, points: Float[np.ndarray, "n 3"], order: int) -> np.ndarray:
        """An array on this grid at some points. Outside it, numbers are NaN and labels 0."""
        voxels = apply_affine(np.linalg.inv(self.affine), points).T
        return ndimage.map_coordinates(values, voxels, order=order, mode="grid-constant", cval=np.nan if order else 0)


class LesionChanges(NamedTuple):
    """A row for each matched lesion, the changed ones first, and a map of `CHANGES` on the later grid."""

    rows: list[dict[str, Any]]
    map: UInt8[np.ndarray, "x y z"]


class _Side(NamedTuple):
    """A visit, its image made comparable with the other's, and its lesion voxels with their lesion's number."""

    visit: Visit
    image: Float[np.ndarray, "x y z"]
    voxels: Int[np.ndarray, "n 3"]
    lesion: Int[np.ndarray, " n"]

    @property
    def points(self) -> Float[np.ndarray, "n 3"]:
        return apply_affine(self.visit.affine, self.voxels)

    @property
    def lesion_count(self) -> int:
        return int(self.lesion.max(initial=-1)) + 1

    def painted(self, values: np.ndarray) -> np.ndarray:
        volume = np.zeros(self.visit.labels.shape, values.dtype)
        volume[tuple(self.voxels.T)] = values
        return volume


class _Evidence(NamedTuple):
    """For each lesion voxel: whether both images cover it, and the volume of the changed patch that it is in."""

    covered: Bool[np.ndarray, " n"]
    patch_mm3: Float[np.ndarray, " n"]


class NoCommonBrain(ValueError):
    """The two images share too little brain to match their intensities."""


def compare_lesions(earlier: Visit, later: Visit) -> LesionChanges:
    """Swapping the visits swaps new with gone, and enlarging with shrinking."""
    images, noise = _comparable_images(earlier, later)
    before, after = (
        _Side(visit, image, *connected_lesions(visit.labels == LESION))
        for visit, image in zip((earlier, later), images, strict=True)
    )
    lost, gained = _evidence(before, after, noise), _evidence(after, before, noise)
    match_before, match_after = _match(before, after)
    codes_before, codes_after = np.zeros(len(match_before), np.uint8), np.zeros(len(match_after), np.uint8)
    points = before.points, after.points
    rows: list[dict[str, Any]] = []
    for match in np.union1d(match_before, match_after):
        old, new = np.flatnonzero(match_before == match), np.flatnonzero(match_after == match)
        change, fell, rose = _judge(
            *(_Evidence(*(part[own] for part in each)) for each, own in ((lost, old), (gained, new)))
        )
        codes_before[old[fell]] = CHANGES["gone" if change == "gone" else "shrinking"]
        codes_after[new] = CHANGES["uncovered" if change == "uncovered" else "stable"]
        codes_after[new[rose]] = CHANGES["new" if change == "new" else "enlarging"]
        where = {"enlarging": points[1][new[rose]], "shrinking": points[0][old[fell]]}
        centre = _central(where.get(change, points[1][new] if len(new) else points[0][old]))
        sizes = {
            "from_volume_mm3": len(old) * earlier.voxel_mm3,
            "to_volume_mm3": len(new) * later.voxel_mm3,
            "gained_mm3": rose.sum() * later.voxel_mm3,
            "lost_mm3": fell.sum() * earlier.voxel_mm3,
        }
        numbers = sizes | dict(zip(("x_mm", "y_mm", "z_mm"), centre, strict=True))
        rows.append({"change": change} | {name: round(float(value), 1) for name, value in numbers.items()})
    rows.sort(key=lambda row: (-row["gained_mm3"] - row["lost_mm3"], -row["to_volume_mm3"]))
    return LesionChanges(rows, _change_map(before, codes_before, after, codes_after))


def _comparable_images(*visits: Visit) -> tuple[list[Float[np.ndarray, "x y z"]], float]:
    """Both images equally sharp, with white matter at 0 and equal contrast; and the noise of their difference."""
    images = [_blurred(visit, other) for visit, other in (visits, visits[::-1])]
    points = np.concatenate([_brain_sample(visit) for visit in visits])
    values = np.array([visit.at(image, points, 1) for visit, image in zip(visits, images, strict=True)])
    labels = np.array([visit.at(visit.labels, points, 0) for visit in visits])
    healthy = np.isfinite(values).all(axis=0) & (labels != LESION).all(axis=0)
    values, white = values[:, healthy], np.isin(labels[:, healthy], labels_of("Cerebral-White-Matter")).all(axis=0)
    if white.sum() < 100 or not np.ptp(values, axis=1).all():
        raise NoCommonBrain
    levels = np.median(values[:, white], axis=1, keepdims=True)
    scales = np.abs(values - levels).mean(axis=1, keepdims=True)
    difference = np.subtract(*((values - levels) / scales))[white]
    noise = SD_PER_MAD * np.median(np.abs(difference - np.median(difference)))
    return [(image - level) / scale for image, level, scale in zip(images, levels, scales, strict=True)], float(noise)


def _blurred(visit: Visit, other: Visit) -> Float[np.ndarray, "x y z"]:
    """An image as it would look through the other's voxels too. It is NaN where it was not measured."""
    sigma = other.resolution(visit.axes) / _FWHM_PER_SD / voxel_sizes(visit.affine)
    total, weight = (
        ndimage.gaussian_filter(values, sigma, mode="constant", truncate=3, output=np.float32)
        for values in (visit.image, (visit.image != 0).view(np.uint8))
    )
    return np.divide(total, weight, out=np.full_like(total, np.nan), where=weight > 0.5)


def _brain_sample(visit: Visit) -> Float[np.ndarray, "n 3"]:
    brain = [label.number for label in label_table().values() if label.intracranial and label.structure != "CSF"]
    voxels = np.flatnonzero(np.isin(visit.labels, brain))
    chosen = voxels[:: len(voxels) // _SAMPLE_SIZE + 1]
    return apply_affine(visit.affine, np.transpose(np.unravel_index(chosen, visit.labels.shape)))


def _shifts(own: Visit, other: Visit) -> Float[np.ndarray, "27 3"]:
    """No shift, and then those that could be error: a voxel, or half of a thick slice."""
    widths = np.maximum(own.resolution(own.axes), other.resolution(own.axes))
    return (_DIRECTIONS * np.maximum(widths / 2, max(widths.min(), LEAST_REACH_MM))) @ own.axes.T


def _evidence(own: _Side, other: _Side, noise: float) -> _Evidence:
    """Where one session has lesion that the other's image really lacks."""
    points, here = own.points, own.image[tuple(own.voxels.T)]
    there = np.array([other.visit.at(other.image, points + shift, 1) for shift in _shifts(own.visit, other.visit)])
    excess = here - there.max(axis=0)
    typical = np.bincount(own.lesion, np.nan_to_num(here)) / np.bincount(own.lesion)
    changed = (
        (other.visit.at(other.visit.labels, points, 0) != LESION)
        & (here - there[0] > NOISE_MULTIPLE * noise)
        & (excess > CONTRAST_SHARE * np.maximum(here, typical[own.lesion]).clip(min=0))
    )
    # Both lists of voxels are in the grid's order.
    _, patch = connected_lesions(own.painted(changed))
    patch_mm3 = np.zeros(len(points))
    patch_mm3[changed] = np.bincount(patch)[patch] * own.visit.voxel_mm3
    return _Evidence(np.isfinite(excess), patch_mm3)


def _match(before: _Side, after: _Side) -> tuple[Int[np.ndarray, " n"], Int[np.ndarray, " m"]]:
    """For the lesion voxels of each, a number shared by lesions that overlap or nearly do, directly or in a chain."""
    old, new = np.concatenate([_contacts(before, after), _contacts(after, before)[::-1]], axis=1)
    total = before.lesion_count + after.lesion_count
    graph = sparse.coo_array((np.ones(len(old)), (old, before.lesion_count + new)), shape=(total + 1, total + 1))
    _, match = sparse.csgraph.connected_components(graph, directed=False)
    return match[before.lesion], match[before.lesion_count + after.lesion]


def _contacts(own: _Side, other: _Side) -> Int[np.ndarray, "2 pairs"]:
    numbers, points = other.painted((other.lesion + 1).astype(np.int32)), own.points
    met = np.array([other.visit.at(numbers, points + shift, 0) for shift in _shifts(own.visit, other.visit)])
    return np.array([np.broadcast_to(own.lesion, met.shape)[met > 0], met[met > 0] - 1])


def _judge(lost: _Evidence, gained: _Evidence) -> tuple[str, Bool[np.ndarray, " n"], Bool[np.ndarray, " m"]]:
    """The change of one matched lesion, with the earlier voxels that it lost and the later ones that it gained."""
    fell, rose = (evidence.patch_mm3 >= LEAST_GROWTH_MM3 for evidence in (lost, gained))
    if np.concatenate([lost.covered, gained.covered]).mean() < 0.5:
        return "uncovered", np.zeros_like(fell), np.zeros_like(rose)
    if not len(fell) and gained.patch_mm3.max() >= LEAST_NEW_MM3:
        return "new", fell, np.ones_like(rose)
    if not len(rose) and lost.patch_mm3.max() >= LEAST_NEW_MM3:
        return "gone", np.ones_like(fell), rose
    if not fell.any() and not rose.any():
        return "stable", fell, rose
    return "enlarging" if gained.patch_mm3.max(initial=0) >= lost.patch_mm3.max(initial=0) else "shrinking", fell, rose


def _central(points: Float[np.ndarray, "n 3"]) -> Float[np.ndarray, "3"]:
    """The point nearest to the mean, which itself may lie outside a curved shape."""
    return points[np.linalg.norm(points - points.mean(axis=0), axis=1).argmin()]


def _change_map(
    before: _Side, lost: UInt8[np.ndarray, " n"], after: _Side, present: UInt8[np.ndarray, " m"]
) -> UInt8[np.ndarray, "x y z"]:
    codes = after.painted(present)
    if lost.any():
        to_earlier = np.linalg.solve(before.visit.affine, after.visit.affine)
        moved = ndimage.affine_transform(before.painted(lost), to_earlier, output_shape=codes.shape, order=0)
        np.copyto(codes, moved, where=codes == 0)
    return codes
