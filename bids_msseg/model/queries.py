"""Reading the mesh at any number of points, in chunks of one size so that each kernel is compiled once."""

from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Array, Float, Shaped

from bids_msseg.model import mesh as meshes
from bids_msseg.model.location import locate, prepare
from bids_msseg.model.mesh import Location, Mesh

CHUNK = 2**17

interpolate = jax.jit(meshes.interpolate)


def chunks(count: int) -> Iterator[slice]:
    return (slice(first, min(first + CHUNK, count)) for first in range(0, count, CHUNK))


def padded(values: Shaped[np.ndarray, "... point"], size: int = CHUNK) -> Shaped[np.ndarray, "... size"]:
    """Zeros are appended along the last axis."""
    return np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, size - values.shape[-1])])


def locations(mesh: Mesh, positions: Array, points: Float[np.ndarray, "3 point"]) -> Iterator[tuple[slice, Location]]:
    locator = prepare(mesh, positions)
    for chunk in chunks(points.shape[1]):
        # Repeating points is cheaper than padding with a far one, which every copy would have to walk to.
        index = np.minimum(np.arange(chunk.start, chunk.start + CHUNK), chunk.stop - 1)
        yield chunk, locate(mesh, locator, points[:, index].astype(np.float32, copy=False))


def values_at(
    mesh: Mesh, positions: Array, values: Float[np.ndarray, "node channel"], points: Float[np.ndarray, "3 point"]
) -> Float[np.ndarray, "point channel"]:
    """Node values interpolated at the points."""
    result = np.empty((points.shape[1], values.shape[1]), np.float32)
    table = jax.device_put(values.astype(np.float32))
    for chunk, location in locations(mesh, positions, points):
        result[chunk] = np.asarray(interpolate(table, mesh.tetrahedra, location))[: chunk.stop - chunk.start]
    return result
