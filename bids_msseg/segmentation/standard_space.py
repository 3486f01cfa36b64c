"""A scan's warp to standard space and back, as the displacement fields that other tools can apply."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Shaped

from bids_msseg.atlas.standard import TEMPLATE_GRID
from bids_msseg.images.grid import Grid
from bids_msseg.images.resampling import warp as resample_through
from bids_msseg.registration.standard import Warp, centres, lattice_over


class DisplacementField(NamedTuple):
    """For each node of a lattice in one space, the matching point of the other space, in mm."""

    lattice: Grid
    targets: Float[np.ndarray, "x y z 3"]

    @property
    def offsets(self) -> Float[np.ndarray, "x y z 3"]:
        return self.targets - centres(self.lattice).reshape(self.targets.shape)


def over_template(warp: Warp) -> DisplacementField:
    """The field that resamples an image of the scan onto the template."""
    lattice = lattice_over(TEMPLATE_GRID)
    return DisplacementField(lattice, warp.from_standard().reshape(*lattice.shape, 3))


def over_scan(warp: Warp, grid: Grid) -> DisplacementField:
    """The field that resamples an image of the template onto the scan, whose grid this is."""
    lattice = lattice_over(grid)
    return DisplacementField(lattice, warp.to_standard(centres(lattice)).reshape(*lattice.shape, 3))


def onto_template(
    image: Shaped[np.ndarray, "x y z"], grid: Grid, field: DisplacementField, *, nearest: bool
) -> Shaped[np.ndarray, "197 233 189"]:
    """Through the very field that is saved, and not through the mesh, so that other tools reproduce the result."""
    return resample_through(image, grid, field.targets, field.lattice, TEMPLATE_GRID, nearest=nearest)
