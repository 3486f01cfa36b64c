"""On the atlas's own mesh, since the smooth steps need tetrahedra that are smaller than their lattices' cells."""

import numpy as np

from bids_msseg.atlas.cache import atlas_folder
from bids_msseg.model import deformation, mesh_fit, warping
from bids_msseg.model.descent import Motion
from bids_msseg.model.fit import FitSettings
from bids_msseg.model.location import locate, prepare
from bids_msseg.segmentation.trained import load_trained
from tests.model.toy_mesh import volumes


def with_slivers(nodes, tetrahedra, count=40):
    """Random nodes go all but the whole way to where their first tetrahedron would fold."""
    random, nodes = np.random.default_rng(0), nodes.copy()
    for node in random.choice(np.flatnonzero(np.linalg.norm(nodes - [0, -20, 15], axis=1) < 70), count):
        own, push = tetrahedra[(tetrahedra == node).any(axis=1)], np.zeros_like(nodes)
        push[node] = 100 * random.normal(size=3)
        before, after = volumes(nodes, own), volumes(nodes + push, own)
        nodes += 0.998 * (before / (before - after))[after < 0].min() * push
    return nodes


def test_nearly_flat_tetrahedra_recover_and_drag_nothing_with_them():
    mesh = load_trained(atlas_folder(None)).fine
    nodes = np.array(mesh.nodes)
    start = with_slivers(nodes, np.asarray(mesh.tetrahedra))
    # The data say nothing, so the mesh should return to rest.
    points, ones = np.zeros((3, 64), "f4"), np.ones((1, 64), "f4")
    data_term = mesh_fit.DataTerm(np.ones((1, len(nodes)), "f4"), points, ones[0], ones)
    rest = deformation.at_rest(mesh, mesh.nodes, np.eye(3, dtype="f4"), deformation.STIFFNESS)
    tets = locate(mesh, prepare(mesh, start), points, 64).tets
    positions = mesh_fit.deform(mesh, rest, [data_term], Motion.still(start), [tets], 30, 0.25)[0].positions
    assert np.abs(positions - nodes)[(start == nodes).all(axis=1)].max() < 3
    assert (volumes(positions, mesh.tetrahedra) / volumes(nodes, mesh.tetrahedra)).min() > 0.1


def test_approaching_a_rough_target_settles_in_the_steps_that_a_fit_gives_it():
    mesh, settings = load_trained(atlas_folder(None)).fine, FitSettings()
    nodes = np.asarray(mesh.nodes)
    moves = 4 * np.sin(nodes[:, ::-1] / 25) + np.random.default_rng(0).normal(0, 0.03, nodes.shape)
    # The nodes on the box's surface stay, so the movement fades towards it.
    depth = np.minimum(nodes - nodes.min(axis=0), nodes.max(axis=0) - nodes).min(axis=1, keepdims=True)
    targets = (nodes + moves * np.minimum(depth / 30, 1)).astype("f4")
    rest = deformation.at_rest(mesh, mesh.nodes, np.eye(3, dtype="f4"), settings.transfer_stiffness)
    usual, longer = (warping.approach(mesh, rest, mesh.nodes, targets, settings.transfer_steps * n) for n in (1, 3))
    assert np.percentile(np.abs(usual - longer), 99.9) < 0.1
    assert np.median(np.abs(usual - targets)) < 0.03
