"""A small irregular mesh over a cube."""

import itertools

import jax.numpy as jnp
import numpy as np

from bids_msseg.atlas.conversion import face_neighbors
from bids_msseg.model.mesh import Mesh

SIDE = 12.0


def cube_mesh(tets=4, seed=0):
    lattice = np.indices((tets + 1,) * 3).reshape(3, -1).T
    mobile = (lattice > 0) & (lattice < tets)
    nodes = (lattice + mobile * np.random.default_rng(seed).uniform(-0.15, 0.15, lattice.shape)) * SIDE / tets
    paths = [
        np.cumsum([[0, 0, 0], *np.eye(3, dtype=int)[list(order)]], axis=0) for order in itertools.permutations(range(3))
    ]
    corners = np.indices((tets,) * 3).reshape(3, -1).T[:, None, None] + np.array(paths)
    tetrahedra = np.ravel_multi_index(tuple(corners.reshape(-1, 4, 3).transpose(2, 0, 1)), (tets + 1,) * 3).astype(
        np.int32
    )
    mirrored = volumes(nodes, tetrahedra) < 0
    tetrahedra[mirrored] = tetrahedra[mirrored][:, [0, 1, 3, 2]]
    return Mesh(
        *(jnp.asarray(part) for part in (nodes, tetrahedra, face_neighbors(tetrahedra), mobile, len(tetrahedra)))
    )


def volumes(nodes, tetrahedra):
    corners = np.asarray(nodes)[np.asarray(tetrahedra)]
    return np.linalg.det(corners[:, 1:] - corners[:, :1]) / 6


def jiggled(mesh, amount, seed=1):
    return mesh.nodes + mesh.mobile * np.random.default_rng(seed).uniform(-amount, amount, mesh.nodes.shape)
