"""The probabilities at the mesh's nodes, from labelled voxels, by EM (Van Leemput 2009).

Each voxel is taken to draw one corner of its tetrahedron, with the barycentric weights as chances, and then its
outcome from that node. The paper's alpha and beta are both estimated this way.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy.spatial import KDTree

from bids_msseg.model.mesh import Location, Mesh, add_rows, take
from bids_msseg.model.queries import locations, padded

MAX_ROUNDS = 200
# In nats of log posterior per mm3 of labelled voxels.
TOLERANCE = 1e-6


class Observations(NamedTuple):
    """One scan's labelled voxels, carried back to the undeformed atlas. `voxel_mm3` is measured in the atlas too."""

    points: Float[np.ndarray, "3 voxel"]
    outcomes: Int[np.ndarray, " voxel"]
    voxel_mm3: float


class _Chunk(NamedTuple):
    location: Location
    outcomes: Int[Array, " voxel"]
    volumes: Float[Array, " voxel"]


def estimate(
    mesh: Mesh, scans: Iterable[Observations], earlier: Float[np.ndarray, "node outcome"], prior_scans: float
) -> Float[np.ndarray, "node outcome"]:
    """The posterior mode, under a Dirichlet prior in which `earlier` counts as `prior_scans` scans.

    A node that no voxel reaches keeps its earlier probabilities.
    """
    chunks = [chunk for scan in scans for chunk in _locate(mesh, scan)]
    pseudo_counts = prior_scans * node_volumes(mesh)[:, None] * earlier
    tolerance = TOLERANCE * sum(float(np.sum(chunk.volumes)) for chunk in chunks)
    # EM never leaves a zero, so it cannot start from the earlier probabilities. Its optimum is unique.
    probabilities = np.full(earlier.shape, 1 / earlier.shape[1])
    for _ in range(MAX_ROUNDS):
        counts = pseudo_counts + _expected_counts(mesh, chunks, probabilities)
        totals = counts.sum(axis=1, keepdims=True)
        updated = np.divide(counts, totals, out=earlier.astype(float), where=totals > 0)
        # Subnormal numbers would slow every product that they enter.
        updated[updated < 1e-12] = 0
        known = (updated > 0) & (probabilities > 0)
        least_gain = counts[known] @ np.log(updated[known] / probabilities[known])
        probabilities = updated
        if least_gain < tolerance:
            break
    return probabilities.astype(np.float32)


def node_volumes(mesh: Mesh) -> Float[np.ndarray, " node"]:
    """The integral of each node's basis function, in mm3: how much one scan has to say about it."""
    tetrahedra = np.asarray(mesh.tetrahedra)
    corners = np.asarray(mesh.nodes, float)[tetrahedra]
    volumes = np.linalg.det(corners[:, 1:] - corners[:, :1]) / 6
    return np.bincount(tetrahedra.ravel(), np.repeat(volumes / 4, 4))


def pool_undrawn(
    probabilities: Float[np.ndarray, "node label"], drawn: Bool[np.ndarray, " label"]
) -> Float[np.ndarray, "node outcome"]:
    """Outcome 0 stands for every label that was not drawn. The drawn ones follow in order."""
    return np.column_stack([probabilities[:, ~drawn].sum(axis=1), probabilities[:, drawn]])


def share_undrawn(
    pooled: Float[np.ndarray, "node outcome"],
    earlier: Float[np.ndarray, "node label"],
    drawn: Bool[np.ndarray, " label"],
    nodes: Float[np.ndarray, "node 3"],
) -> Float[np.ndarray, "node label"]:
    """Undo `pool_undrawn`, in the earlier proportions of the nearest node that has any: most often the node itself."""
    shares = earlier[:, ~drawn]
    donors = np.flatnonzero(shares.sum(axis=1) > 1e-3)
    shares = shares[donors[KDTree(nodes[donors]).query(nodes)[1]]]
    probabilities = np.empty_like(earlier)
    probabilities[:, drawn] = pooled[:, 1:]
    probabilities[:, ~drawn] = pooled[:, :1] * shares / shares.sum(axis=1, keepdims=True)
    return probabilities


def _locate(mesh: Mesh, scan: Observations) -> Iterator[_Chunk]:
    for chunk, location in locations(mesh, mesh.nodes, scan.points):
        volumes = np.full(chunk.stop - chunk.start, scan.voxel_mm3, np.float32)
        yield jax.device_put(_Chunk(location, padded(scan.outcomes[chunk]), padded(volumes)))  # type: ignore[arg-type]


def _expected_counts(
    mesh: Mesh, chunks: Iterable[_Chunk], probabilities: Float[np.ndarray, "node outcome"]
) -> Float[np.ndarray, "node outcome"]:
    table = jax.device_put(probabilities.astype(np.float32))
    counts = np.zeros(table.shape)
    for chunk in chunks:
        counts += np.asarray(_credit(table, mesh.tetrahedra, chunk))
    return counts


@jax.jit
def _credit(probabilities: Float[Array, "node outcome"], tetrahedra: Int[Array, "tet 4"], chunk: _Chunk) -> Array:
    """The E step: each voxel's volume is shared among its four nodes by how well they explain its outcome."""
    entries = take(tetrahedra, chunk.location.tets) * probabilities.shape[1] + chunk.outcomes[:, None]
    joint = chunk.location.weights * take(probabilities.ravel(), entries)
    shares = joint * (chunk.volumes / jnp.maximum(joint.sum(axis=1), 1e-20))[:, None]
    return add_rows(jnp.zeros(probabilities.size), entries.ravel(), shares.ravel()).reshape(probabilities.shape)
