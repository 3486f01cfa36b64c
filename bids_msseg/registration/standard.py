"""From a head to standard space and back. Points are in RAS+ mm.

No new registration is needed for a scan. Its fitted mesh takes each point to the atlas, and a stored displacement
field, from one fit of the atlas to the template, takes it on from there.

The alignment follows the atlas's structures. It is smoother than one that matches each gyrus, and means little outside
the skull.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from nibabel.affines import apply_affine, from_matvec
from scipy import ndimage

from bids_msseg.atlas.labels import packaged_file
from bids_msseg.atlas.standard import TEMPLATE_GRID
from bids_msseg.images.grid import Grid
from bids_msseg.model.location import prepare
from bids_msseg.model.mesh import Mesh
from bids_msseg.model.queries import located_by, values_at, values_where

# Where each place of the atlas lies in the template, as displacements on a lattice, in these steps.
OFFSETS, OFFSET_MM = "standard_offsets.npz", 0.125
LATTICE_MM = 3.0

Points = Float[np.ndarray, "point 3"]


def lattice_over(grid: Grid) -> Grid:
    """Along the axes of the world, so that every tool agrees on its orientation."""
    low, high = grid.corners().min(axis=0) - LATTICE_MM, grid.corners().max(axis=0) + LATTICE_MM
    shape = tuple(int(size) + 2 for size in (high - low) / LATTICE_MM)
    return Grid(shape, from_matvec(LATTICE_MM * np.eye(3), np.floor(low)))


def centres(grid: Grid) -> Points:
    return apply_affine(grid.affine, np.indices(grid.shape).reshape(3, -1).T)


@cache
def _offsets() -> tuple[np.ndarray, np.ndarray]:
    with np.load(packaged_file(OFFSETS), allow_pickle=False) as stored:
        return stored["offsets"] * np.float32(OFFSET_MM), np.linalg.inv(stored["affine"])


def atlas_to_standard(points: Points) -> Points:
    offsets, to_cells = _offsets()
    cells = apply_affine(to_cells, points).T
    return points + np.transpose([ndimage.map_coordinates(part, cells, order=1, mode="nearest") for part in offsets])


def standard_to_atlas(wanted: Points) -> Points:
    """The template's mesh may have thin folds, so its smooth map is inverted by iteration, and not by a walk."""
    places = wanted.copy()
    moving = np.arange(len(places))
    for _ in range(12):
        error = wanted[moving] - atlas_to_standard(places[moving])
        places[moving] += 0.85 * error
        moving = moving[np.abs(error).max(axis=1) > OFFSET_MM]
    return places


@cache
def _lattice_in_atlas() -> Points:
    return standard_to_atlas(centres(lattice_over(TEMPLATE_GRID)))


class Warp(NamedTuple):
    """`positions` are the nodes of the scan's mesh, in the atlas's mm, which `to_atlas` takes the scan's to."""

    mesh: Mesh
    positions: Float[np.ndarray, "node 3"]
    to_atlas: Float[np.ndarray, "4 4"]

    def to_standard(self, points: Points) -> Points:
        return self.mapping()(points)

    def mapping(self) -> Callable[[Points], Points]:
        """`to_standard`, made ready for many calls."""
        offsets, locator = self._standard_nodes() - self.positions, prepare(self.mesh, self.positions)

        def mapped(points: Points) -> Points:
            placed = apply_affine(self.to_atlas, points)
            return placed + values_where(self.mesh, offsets, located_by(self.mesh, locator, placed.T))

        return mapped

    def from_standard(self) -> Points:
        """The scan's place for each node of the lattice over the template."""
        places = _lattice_in_atlas()
        placed = places + values_at(self.mesh, self.mesh.nodes, self.positions - np.asarray(self.mesh.nodes), places.T)
        return apply_affine(np.linalg.inv(self.to_atlas), placed)

    def _standard_nodes(self) -> Points:
        return atlas_to_standard(np.asarray(self.mesh.nodes)).astype(np.float32)
