"""Interpolating values at the mesh's nodes (the paper's equation 1) at any number of points, from NumPy.

JAX compiles a function anew for each size of its arguments. So points go through in chunks of one size, of which the
last is padded.
"""

from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Array, Float, Shaped

from bids_msseg.compilation.jit import cached_jit
from bids_msseg.model import mesh as meshes
from bids_msseg.model.location import locate, prepare
from bids_msseg.model.mesh import Location, Mesh
from bids_msseg.threads import each

CHUNK = 2**17

Located = list[tuple[slice, Location]]


@cached_jit()
def interpolate(
    values: Float[Array, "node channel"], tetrahedra: Array, location: Location
) -> Float[Array, "point channel"]:
    return meshes.interpolate(values, tetrahedra, location)


def chunks(count: int) -> Iterator[slice]:
    return (slice(first, min(first + CHUNK, count)) for first in range(0, count, CHUNK))


def padded(values: Shaped[np.ndarray, "... point"], size: int = CHUNK) -> Shaped[np.ndarray, "... size"]:
    """Zeros are appended along the last axis."""
    return np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, size - values.shape[-1])])


def locations(mesh: Mesh, positions: Array, points: Float[np.ndarray, "3 point"]) -> Located:
    """Each chunk of the points, with where it lies in the mesh whose nodes are at `positions`."""
    locator = prepare(mesh, positions)

    def find(chunk: slice) -> tuple[slice, Location]:
        own = padded(points[:, chunk].astype(np.float32, copy=False))
        return chunk, locate(mesh, locator, own, chunk.stop - chunk.start)

    return each(find, chunks(points.shape[1]))


def values_at(
    mesh: Mesh, positions: Array, values: Float[np.ndarray, "node channel"], points: Float[np.ndarray, "3 point"]
) -> Float[np.ndarray, "point channel"]:
    """Values at the nodes, interpolated at the points, with the nodes at `positions`."""
    return values_where(mesh, values, locations(mesh, positions, points))


def values_where(
    mesh: Mesh, values: Float[np.ndarray, "node channel"], located: Located
) -> Float[np.ndarray, "point channel"]:
    """Likewise, for points that `locations` has already found."""
    result = np.empty((located[-1][0].stop if located else 0, values.shape[1]), np.float32)
    table = jax.device_put(values.astype(np.float32))
    for chunk, location in located:
        result[chunk] = np.asarray(interpolate(table, mesh.tetrahedra, location))[: chunk.stop - chunk.start]
    return result
