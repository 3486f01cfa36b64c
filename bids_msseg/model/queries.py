"""Interpolating values at the mesh's nodes (the paper's equation 1) at any number of points, from NumPy.

JAX compiles a function anew for each size of its arguments. So points go through in chunks of one size, of which the
last is padded.
"""

from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Shaped

from bids_msseg.compilation.jit import cached_jit
from bids_msseg.model import mesh as meshes
from bids_msseg.model.location import Locator, locate, prepare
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
    return located_by(mesh, prepare(mesh, positions), points)


def located_by(mesh: Mesh, locator: Locator, points: Float[np.ndarray, "3 point"]) -> Located:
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
    mesh: Mesh,
    values: Float[np.ndarray, "node channel"],
    located: Located,
    chosen: Bool[np.ndarray, " point"] | None = None,
) -> Float[np.ndarray, "point channel"]:
    """Likewise, for points that `locations` has already found, or for the `chosen` among those."""
    table, first = jax.device_put(values.astype(np.float32)), 0
    count = sum(chunk.stop - chunk.start for chunk, _ in located) if chosen is None else np.count_nonzero(chosen)
    # Each channel is contiguous, since most callers go on with one at a time.
    result = np.empty((values.shape[1], count), np.float32).T
    for chunk, location in located:
        if chosen is None or chosen[chunk].any():
            found = np.asarray(interpolate(table, mesh.tetrahedra, location))[: chunk.stop - chunk.start]
            found = found if chosen is None else found.compress(chosen[chunk], axis=0)
            result[first : first + len(found)], first = found, first + len(found)
    return result
