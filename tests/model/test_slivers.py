"""On the atlas's own mesh, since the smooth steps need tetrahedra that are smaller than their lattices' cells."""

import numpy as np

from bids_msseg.atlas.cache import atlas_folder
from bids_msseg.model import deformation, mesh_fit
from bids_msseg.model.location import locate, prepare
from bids_msseg.segmentation.trained import load_trained
from tests.model.toy_mesh import volumes


def test_a_nearly_flat_tetrahedron_recovers_and_drags_nothing_with_it():
    mesh = load_trained(atlas_folder(None)).fine
    nodes = np.array(mesh.nodes)
    moved = np.arange(len(nodes)) == np.linalg.norm(nodes - [60, -50, 40], axis=1).argmin()
    # One node goes all but the whole way to where its first tetrahedron would fold.
    push = moved[:, None] * np.array([12, 8, 4], np.float32)
    before, after = volumes(nodes, mesh.tetrahedra), volumes(nodes + push, mesh.tetrahedra)
    start = nodes + 0.997 * (before[after < 0] / (before - after)[after < 0]).min() * push
    # The data say nothing, so the mesh should return to rest.
    points, ones = np.zeros((3, 64), "f4"), np.ones((64, 1), "f4")
    data_term = mesh_fit.DataTerm(np.ones((len(nodes), 1), "f4"), points, ones[:, 0], ones)
    rest = deformation.at_rest(mesh.nodes, mesh.tetrahedra, np.eye(3, dtype="f4"), deformation.STIFFNESS)
    motion = mesh_fit.Motion(start, np.zeros_like(start), locate(mesh, prepare(mesh, start), points).tets)
    positions = mesh_fit.deform(mesh, rest, data_term, motion, 20, 0.35).positions
    assert np.abs(positions - nodes)[~moved].max() < 1
    assert (volumes(positions, mesh.tetrahedra) / before).min() > 0.3
