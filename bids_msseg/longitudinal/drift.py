"""A scanner's drift in scale between sessions, which would otherwise be read as a change in volume.

The outside of the skull does not change. So the affine between two sessions is fitted on a shell around the cranium, by
robust Gauss-Newton steps, and its diagonal is the scanner's magnification.

But the scalp is soft, and a head that lies otherwise gets another outline. The brain is the check on that. A scanner
that stretches one axis stretches the brain alike, and atrophy is much the same along all axes. So whatever shape the
shell gains and the brain does not is the shell's error. The estimate is shrunk towards zero as far as it is uncertain.
"""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from nibabel.affines import apply_affine
from scipy import ndimage
from scipy.special import softmax

from bids_msseg.images.blurring import smooth
from bids_msseg.images.grid import Grid
from bids_msseg.images.intensities import cauchy_weights
from bids_msseg.longitudinal.deformable import WIDER, Registration, blur_to_match, cropped
from bids_msseg.registration.rigid import PlacedImage
from bids_msseg.segmentation.trained import RASTER_MM, Trained

# The outer table and the scalp lie this far from the cranial cavity. Below this height the jaw and the neck move.
SHELL_MM, LOWEST_MM = (8.0, 17.0), -35.0
BLUR_MM, ROUNDS, POINTS, OUTLIER = 1.0, 8, 25_000, 3.0
# Errors are alike within patches of the shell of this width.
PATCH_MM = 35.0
LEAST_SHOWN = 0.3
# A scanner that magnifies seldom does so evenly, so this share of a correction may be wrong for the brain.
UNEVEN = 0.4
# Without a skull to hold the scale by, this much of any change in volume may be the scanner's.
UNKNOWN_DRIFT = 0.002
# What is expected before the images are seen. Most scanners drift by that much, and some were calibrated anew.
# These are the chance of each case, and the spread of the scale along one axis in it.
DRIFT_CHANCES, DRIFT_SPREADS = np.array([0.9, 0.1]), np.array([UNKNOWN_DRIFT / np.sqrt(3), 0.005])


class Drift(NamedTuple):
    """How much each session magnifies each axis, as a share, and the standard error of each pair's ratio of volumes."""

    stretch: Float[np.ndarray, "session 3"]
    errors: Float[np.ndarray, "session session"]

    @classmethod
    def unknown(cls, sessions: int) -> "Drift":
        return cls(np.zeros((sessions, 3)), np.full((sessions, sessions), UNKNOWN_DRIFT))


def shell_points(trained: Trained) -> Float[np.ndarray, "point 3"]:
    depth = ndimage.distance_transform_edt(~trained.cranium, sampling=RASTER_MM)
    cells = apply_affine(trained.template.grid.affine, np.argwhere((depth > SHELL_MM[0]) & (depth < SHELL_MM[1])))
    random = np.random.default_rng(0)
    return random.choice(cells[cells[:, 2] > LOWEST_MM], POINTS) + random.uniform(-0.5, 0.5, (POINTS, 3)) * RASTER_MM


def scanner_drift(
    images: Sequence[PlacedImage], shell: Float[np.ndarray, "point 3"], in_brain: Float[np.ndarray, "session 3"]
) -> Drift:
    """`in_brain` is how much each session's registration stretches the brain along each axis.

    An axis that the shell tells little about, as when the top of the head is cut off, is left nearly as it is.
    """
    images = [cropped(*image, shell.T) for image in images]
    textures = [_texture(image, [grid for _, grid in images]) for image in images]
    stretches, errors = np.zeros((len(images), len(images), 3)), Drift.unknown(len(images)).errors
    for s, o in combinations(range(len(images)), 2):
        if found := _magnification(textures[s], textures[o], shell):
            on_shell, noise = found
            misfit = np.var(on_shell - (in_brain[o] - in_brain[s]), ddof=1)
            stretch, error = _posterior(on_shell, noise**2 + misfit)
            stretches[o, s], stretches[s, o] = stretch, -stretch
            errors[o, s] = errors[s, o] = np.hypot(error, UNEVEN * stretch.sum())
    return Drift(stretches.mean(axis=1), errors)


def brain_stretch(registration: Registration, brain: Float[np.ndarray, "point 3"]) -> Float[np.ndarray, "3"]:
    """The diagonal of the affine that is nearest to the registration."""
    design = np.column_stack([brain, np.ones(len(brain))])
    return np.linalg.lstsq(design, registration.displacement(brain.T).T)[0].diagonal()


def _posterior(measured: Float[np.ndarray, "3"], variance: Float[np.ndarray, "3"]) -> tuple[np.ndarray, float]:
    """The mean of the stretch along each axis, and the standard deviation of their sum."""
    total = DRIFT_SPREADS[:, None] ** 2 + variance
    chances = softmax(np.log(DRIFT_CHANCES) - (measured**2 / total + np.log(total)).sum(axis=1) / 2)
    trust = DRIFT_SPREADS[:, None] ** 2 / total
    mean = chances @ (trust * measured)
    return mean, float(np.sqrt(chances @ (trust @ variance + (trust @ measured - mean.sum()) ** 2)))


def _texture(image: PlacedImage, grids: Sequence[Grid]) -> PlacedImage:
    """Relative to the brightness around it, which differs most at the scalp, close to the coils."""
    (data, grid), extra = image, blur_to_match(image[1], grids)
    narrow, wide, around = (smooth(data, grid, np.sqrt((BLUR_MM * each) ** 2 + extra)) for each in (1, WIDER, 4))
    return (narrow - wide) / (around + 0.2 * data.mean()), grid


def _read(image: PlacedImage, points: Float[np.ndarray, "point 3"]) -> Float[np.ndarray, "7 point"]:
    """At the points, and half a millimetre either way along each axis."""
    steps = np.vstack([np.zeros(3), np.eye(3) / 2, -np.eye(3) / 2])
    voxels = apply_affine(np.linalg.inv(image[1].affine), points + steps[:, None])
    return ndimage.map_coordinates(image[0], np.moveaxis(voxels, -1, 0), order=1, cval=np.nan)


def _magnification(
    first: PlacedImage, second: PlacedImage, points: Float[np.ndarray, "point 3"]
) -> tuple[np.ndarray, np.ndarray] | None:
    """Along each axis, with its standard error, of the affine between two shells. Each moves half of the way."""
    offsets = np.column_stack([points - points.mean(axis=0), np.ones(len(points))])
    patch = np.unique(np.floor(points / PATCH_MM), axis=0, return_inverse=True)[1]
    change = np.zeros((3, 4))
    for _ in range(ROUNDS):
        a, b = (_read(image, points + side * offsets @ change.T) for image, side in ((first, -0.5), (second, 0.5)))
        known = np.isfinite(a + b).all(axis=0)
        if known.mean() < LEAST_SHOWN:
            return None
        both, differences = (a + b)[:, known] / 2, (a - b)[0, known]
        slopes, members = (both[1:4] - both[4:]).T, patch[known, None] == np.unique(patch[known])
        # Neither a patch's gain nor a change of sharpness is a shift.
        nuisance = np.column_stack([members * both[0, :, None], (both[1:4] + both[4:] - 2 * both[0]).T])
        design = np.column_stack([(slopes[:, :, None] * offsets[known, None]).reshape(-1, 12), nuisance])
        weights = np.ones(len(design))
        for _ in range(2):
            inverse = np.linalg.pinv(design.T @ (design * weights[:, None]), rtol=1e-12, hermitian=True)
            step = inverse @ design.T @ (weights * differences)
            residuals = differences - design @ step
            weights = cauchy_weights(residuals, OUTLIER)
        change += step[:12].reshape(3, 4)
    pulls = members.T @ (design @ inverse[:, [0, 5, 10]] * (weights * residuals)[:, None])
    # Half of the texture's slope is typically noise, which the steps overcome but this formula does not see.
    return change.diagonal().copy(), 2 * np.linalg.norm(pulls, axis=0)
