import numpy as np
import pytest

from bids_msseg.model.queries import values_at
from bids_msseg.training.node_probabilities import Observations, estimate, node_volumes, pool_undrawn, share_undrawn
from tests.training.toy_atlas import toy_atlas

VOLUME = 30.0**3


@pytest.fixture(scope="module")
def mesh():
    return toy_atlas().fine.mesh()


def simulate(mesh, probabilities, count, seed=0):
    """One scan's worth of labels, drawn from the paper's equation 1."""
    random = np.random.default_rng(seed)
    points = random.uniform(-3, 27, (3, count))
    chances = values_at(mesh, mesh.nodes, probabilities, points)
    outcomes = (random.uniform(size=(count, 1)) > chances.cumsum(axis=1)[:, :-1]).sum(axis=1)
    return Observations(points, outcomes.astype(np.int8), VOLUME / count)


def test_known_probabilities_are_recovered_even_where_the_atlas_had_none(mesh):
    truth = np.random.default_rng(0).dirichlet([0.5] * 3, len(mesh.nodes))
    earlier = np.tile([1.0, 0, 0], (len(truth), 1))
    found = estimate(mesh, [simulate(mesh, truth, 130_000, seed) for seed in range(2)], earlier, prior_scans=0)

    assert np.abs(found - truth).mean() < 0.02
    np.testing.assert_allclose(found.sum(axis=1), 1, atol=1e-6)


def test_the_earlier_atlas_counts_as_so_many_scans(mesh):
    scan = simulate(mesh, np.tile([0.0, 1.0], (len(mesh.nodes), 1)), 130_000)
    found = estimate(mesh, [scan], np.tile([1.0, 0.0], (len(mesh.nodes), 1)), prior_scans=3)

    assert node_volumes(mesh).sum() == pytest.approx(VOLUME)
    np.testing.assert_allclose(found[:, 1], 0.25, atol=0.04)


def test_nodes_without_voxels_keep_their_probabilities(mesh):
    scan = Observations(np.full((3, 1), 1.0), np.ones(1, np.int8), 1.0)
    found = estimate(mesh, [scan], np.tile([0.75, 0.25], (len(mesh.nodes), 1)), prior_scans=0)
    assert sorted(found[:, 1]) == [0.25] * (len(found) - 4) + [1.0] * 4


def test_undrawn_labels_keep_their_proportions_or_borrow_the_nearest():
    earlier = np.array([[0.1, 0.6, 0.3], [0, 1, 0], [1, 0, 0]])
    drawn, nodes = np.array([False, True, False]), np.array([[0, 0, 0], [1, 0, 0], [9, 0, 0]])
    np.testing.assert_allclose(share_undrawn(pool_undrawn(earlier, drawn), earlier, drawn, nodes), earlier)
    shared = share_undrawn(np.tile([0.8, 0.2], (3, 1)), earlier, drawn, nodes)
    np.testing.assert_allclose(shared, [[0.2, 0.2, 0.6], [0.2, 0.2, 0.6], [0.8, 0.2, 0]])
