"""Voxel grids, and the choice of the grid to work on."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from nibabel import orientations
from nibabel.affines import apply_affine, from_matvec

WORKING_MM = 1.0
# Finer scans are resampled for the fit. Between these limits and 1 mm, keeping the native voxels costs little.
FINEST_SPACING_MM = 0.6
FINEST_VOXEL_MM3 = 0.5


class Grid(NamedTuple):
    shape: tuple[int, ...]
    affine: Float[np.ndarray, "4 4"]

    @property
    def spacing(self) -> Float[np.ndarray, "3"]:
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def voxel_mm3(self) -> float:
        return float(abs(np.linalg.det(self.affine[:3, :3])))

    def corners(self) -> Float[np.ndarray, "8 3"]:
        """The centres of the corner voxels, in mm."""
        return apply_affine(self.affine, list(itertools.product(*((0, size - 1) for size in self.shape))))

    def moved(self, transform: Float[np.ndarray, "4 4"]) -> "Grid":
        return Grid(self.shape, transform @ self.affine)

    def voxels_in(self, other: "Grid") -> Float[np.ndarray, "4 4"]:
        """The matrix from this grid's voxel indices to the other's."""
        return np.linalg.solve(other.affine, self.affine)

    def has_voxels_of(self, other: "Grid") -> bool:
        """Whether the two are one grid, in whatever axis order."""
        own, other = self.canonical(), other.canonical()
        return own.shape == other.shape and np.allclose(own.affine, other.affine, atol=0.01)

    def canonical(self) -> "Grid":
        """The same voxels, in the axis order closest to RAS."""
        turn = orientations.io_orientation(self.affine)
        shape = tuple(self.shape[axis] for axis in np.argsort(turn[:, 0]))
        return Grid(shape, self.affine @ orientations.inv_ornt_aff(turn, self.shape))


def is_finer_than_needed(grid: Grid) -> bool:
    return bool(grid.spacing.min() < FINEST_SPACING_MM or grid.voxel_mm3 < FINEST_VOXEL_MM3)


def working_grid(reference: Grid, fields_of_view: Sequence[Grid], head: Grid) -> Grid:
    """The reference's lattice, at about 1 mm if it is finer, over the part of `head` that any image covers."""
    lattice = reference.canonical()
    if is_finer_than_needed(lattice):
        scale = np.maximum(WORKING_MM / lattice.spacing, 1)
        lattice = Grid(lattice.shape, lattice.affine @ from_matvec(np.diag(scale), (scale - 1) / 2))
    to_voxels = np.linalg.inv(lattice.affine)
    covered = apply_affine(to_voxels, np.concatenate([grid.corners() for grid in fields_of_view]))
    wanted = apply_affine(to_voxels, head.corners())
    low = np.rint(np.maximum(covered.min(axis=0), wanted.min(axis=0)))
    high = np.rint(np.minimum(covered.max(axis=0), wanted.max(axis=0)))
    shape = tuple(int(size) for size in np.maximum(high - low + 1, 1))
    return Grid(shape, lattice.affine @ from_matvec(np.eye(3), low))
