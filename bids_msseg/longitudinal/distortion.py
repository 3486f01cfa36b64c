"""Gradient distortion, which changes a region's apparent volume when the head lies elsewhere in the scanner.

The field of a gradient coil is not quite linear. Its largest errors are third-order harmonics, which move the point
(x, y, z) from the isocentre, with r^2 = x^2 + y^2 and z along the bore, by

    a (r^2 - 4 z^2) (x, y, 0)  +  b (2 z^2 - 3 r^2) (0, 0, z)

The headers say where the head lay, so the pattern that these add to the sessions' displacements is known, and only
a and b are fitted. Atrophy knows nothing of the scanner, and hardly resembles that pattern. The skull cannot tell them
instead: the scalp is pressed by whatever the head lies on, by more than the distortion moves it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from nibabel.affines import apply_affine, from_matvec

from bids_msseg.longitudinal.deformable import Registration

Matrix = Float[np.ndarray, "4 4"]
Points = Float[np.ndarray, "point 3"]

# Places are in this unit, so a and b are in mm of displacement at that distance.
RADIUS_MM = 100.0
# What is expected of a and b before the images are seen: an error of 1% at 10 cm along the bore.
USUAL_STRENGTH = 0.5
# No header shows that the table moved, or that an image was resampled. This much of the head's place is always unknown.
UNSEEN_SHIFT_MM = 5.0
# Errors of registration are alike within patches of this width.
PATCH_MM = 35.0


class Distortion(NamedTuple):
    """a and b, their standard errors, and one session's matrix from the atlas's mm to those from the isocentre."""

    strengths: Float[np.ndarray, "2"]
    errors: Float[np.ndarray, "2"]
    to_scanner: Matrix

    @classmethod
    def unknown(cls, centre: Float[np.ndarray, "3"]) -> "Distortion":
        """The brain's `centre` is then taken to lie at the isocentre."""
        return cls(np.zeros(2), np.full(2, USUAL_STRENGTH), from_matvec(np.eye(3), -centre))

    def swellings(self, points: Points) -> Float[np.ndarray, "2 point"]:
        """The share by which a unit of a, and of b, adds to volumes at these points of the atlas."""
        x, y, z = apply_affine(self.to_scanner, points).T / RADIUS_MM
        return np.array([4 * (x**2 + y**2) - 8 * z**2, 6 * z**2 - 3 * (x**2 + y**2)]) / RADIUS_MM

    def displacements(self, points: Points) -> Float[np.ndarray, "2 point 3"]:
        """How far a unit of each moves these points, in the atlas's mm."""
        x, y, z = apply_affine(self.to_scanner, points).T / RADIUS_MM
        across, along = x**2 + y**2 - 4 * z**2, 2 * z**2 - 3 * (x**2 + y**2)
        harmonics = np.array([[x * across, y * across, 0 * z], [0 * x, 0 * y, z * along]]).transpose(0, 2, 1)
        return harmonics @ np.linalg.inv(self.to_scanner[:3, :3]).T


def fit_distortion(
    registrations: Sequence[Registration],
    to_atlas: Sequence[Matrix],
    stretch: Float[np.ndarray, "session 3"],
    brain: Points,
) -> list[Distortion]:
    """For each session. `stretch` is the scanner's known change of scale."""
    unknown = Distortion.unknown(brain.mean(axis=0))
    placed = [unknown._replace(to_scanner=np.linalg.inv(matrix)) for matrix in to_atlas]
    # No brain is scanned so far from the isocentre. Such a header has another origin.
    if any(np.linalg.norm(apply_affine(each.to_scanner, brain.mean(axis=0))) > RADIUS_MM for each in placed):
        return [unknown] * len(placed)
    moved = [each.displacement(brain.T).T - brain * own for each, own in zip(registrations, stretch, strict=True)]
    # For each session: the displacement that was found, and then the two patterns.
    fields = np.array([[own, *each.displacements(brain)] for own, each in zip(moved, placed, strict=True)])
    fields = _without_similarity(fields - fields.mean(axis=0), brain)
    patches = np.unique(np.floor(brain / PATCH_MM), axis=0, return_inverse=True)[1]
    products = np.zeros((patches.max() + 1, 3, 3))
    np.add.at(products, patches, np.einsum("sipx,sjpx->pij", fields, fields))
    pulls, normals = products[:, 1:, 0], products[:, 1:, 1:]
    inverse = np.linalg.inv(normals.sum(axis=0) + 1e-9 * np.eye(2))
    found = inverse @ pulls.sum(axis=0)
    scatter = (pulls - normals @ found) @ inverse
    # Heads that lay alike say nothing, however little their patches scatter.
    covariance = scatter.T @ scatter + inverse * np.mean(fields[:, 0] ** 2) + 1e-9 * np.eye(2)
    posterior = np.linalg.inv(np.linalg.inv(covariance) + np.eye(2) / USUAL_STRENGTH**2)
    strengths = posterior @ np.linalg.solve(covariance, found)
    return [each._replace(strengths=strengths, errors=np.sqrt(posterior.diagonal())) for each in placed]


def _without_similarity(fields: Float[np.ndarray, "... point 3"], points: Points) -> Float[np.ndarray, "... point 3"]:
    """Less any shift, turn or even loss of volume."""
    shifts = [np.broadcast_to(axis, points.shape) for axis in np.eye(3)]
    modes = np.array([*shifts, *(np.cross(axis, points) for axis in np.eye(3)), points]).reshape(7, -1)
    basis, rows = np.linalg.qr(modes.T)[0], fields.reshape(-1, points.size)
    return (rows - rows @ basis @ basis.T).reshape(fields.shape)


def volume_error(first: Distortion, second: Distortion, points: Points, weights: Float[np.ndarray, " point"]) -> float:
    """The standard error that distortion leaves in the ratio of a region's volumes. The weights sum to one."""
    seen = (second.swellings(points) - first.swellings(points)) @ weights * first.errors
    steps = weights @ points + UNSEEN_SHIFT_MM * np.array([np.eye(3), -np.eye(3)])
    unseen = (first.swellings(steps[0]) - first.swellings(steps[1])).T / 2 * np.hypot(first.strengths, first.errors)
    return float(np.sqrt(np.sum(seen**2) + np.sum(unseen**2)))
