import jax
import jax.numpy as jnp
import numpy as np
import pytest

from bids_msseg.compilation import store
from bids_msseg.model import blocks, deformation, mesh_fit, warping
from bids_msseg.model.location import locate, prepare
from bids_msseg.model.mesh import interpolate
from tests.model.toy_mesh import SIDE, cube_mesh, jiggled, volumes

METRIC = np.array([[0.9, 0.1, 0.0], [-0.05, 1.1, 0.1], [0.0, -0.1, 0.8]])
prior_cost = jax.jit(deformation.cost_and_derivatives)


@pytest.fixture(autouse=True)
def blocks_that_do_not_divide(monkeypatch):
    monkeypatch.setattr(blocks, "CPU_BLOCK", 100)
    monkeypatch.setattr(store, "own_folder", lambda: None)


def random_points(count=2048):
    return jnp.asarray(np.random.default_rng(2).uniform(0, SIDE, (3, count)))


def assert_matches_finite_differences(cost, gradient, positions):
    for direction in np.random.default_rng(3).normal(size=(4, *positions.shape)):
        difference = (cost(positions + 1e-7 * direction) - cost(positions - 1e-7 * direction)) / 2e-7
        assert np.vdot(gradient, direction) == pytest.approx(float(difference), rel=1e-4)


def test_barycentric_weights_reproduce_the_points_in_a_deformed_mesh():
    mesh, points = cube_mesh(), random_points()
    positions = jiggled(mesh, 0.4)
    location = locate(mesh, prepare(mesh, positions), points)
    np.testing.assert_allclose(interpolate(positions, mesh.tetrahedra, location), points.T, atol=2e-3)
    assert location.weights.min() >= 0


def test_deformation_cost_of_a_uniform_stretch_has_its_closed_form(float64):
    mesh = cube_mesh()
    rest = deformation.at_rest(mesh.nodes, mesh.tetrahedra, METRIC, 0.1)
    expected = 0.1 * SIDE**3 * np.linalg.det(METRIC) * (1 + 1.2**3) * (3 * 1.2**2 + 3 / 1.2**2 - 6)
    assert prior_cost(rest, 1.2 * mesh.nodes, mesh.tetrahedra)[0] == pytest.approx(expected)
    assert prior_cost(rest, mesh.nodes + 5, mesh.tetrahedra)[0] == pytest.approx(0, abs=1e-9)
    assert prior_cost(rest, jiggled(mesh, 4.0), mesh.tetrahedra)[0] == np.inf


def test_deformation_gradient_matches_finite_differences(float64):
    mesh = cube_mesh()
    rest, positions = deformation.at_rest(mesh.nodes, mesh.tetrahedra, METRIC, 0.1), jiggled(mesh, 0.4)
    gradient = prior_cost(rest, positions, mesh.tetrahedra)[1][:, :3]
    assert_matches_finite_differences(lambda moved: prior_cost(rest, moved, mesh.tetrahedra)[0], gradient, positions)


def data_cost(mesh, data_term, positions, tets):
    """The paper's, written plainly."""
    nodes = np.asarray(mesh.tetrahedra)[tets]
    corners = np.concatenate([np.asarray(positions)[nodes], np.ones((len(nodes), 4, 1))], axis=2)
    points = np.column_stack([data_term.points.T, np.ones(len(nodes))])
    weights = np.linalg.solve(corners.swapaxes(1, 2), points[..., None])
    return -data_term.volumes @ np.log(
        ((weights * data_term.priors[nodes]).sum(axis=1) * data_term.likelihoods).sum(axis=1)
    )


def test_data_gradient_matches_finite_differences(float64):
    mesh, points, random = cube_mesh(), random_points(), np.random.default_rng(4)
    priors = random.dirichlet(np.ones(3), len(mesh.nodes))
    data_term = mesh_fit.DataTerm(priors, points, random.uniform(0.5, 2, 2048), random.uniform(0.3, 1, (2048, 3)))
    positions = jiggled(mesh, 0.4)
    tets, weights = locate(mesh, prepare(mesh, positions), points)
    # The cost has a kink where a point lies on a face.
    data_term = data_term._replace(volumes=data_term.volumes * (weights.min(axis=1) > 1e-3))
    gradient = jax.jit(mesh_fit.data_derivatives)(mesh, data_term, positions, tets)[0][:, :3]
    assert_matches_finite_differences(lambda moved: data_cost(mesh, data_term, moved, tets), gradient, positions)


def test_the_mesh_follows_a_border_without_folding_or_leaving_its_box():
    mesh, points = cube_mesh(), random_points()
    left = np.asarray(mesh.nodes[:, 0] < SIDE * 0.4, np.float32)
    seen_left = np.asarray(points[0] < SIDE * 0.55, np.float32)
    likelihoods = np.stack([seen_left, 1 - seen_left], axis=1) + 1e-2
    data_term = mesh_fit.DataTerm(np.stack([left, 1 - left], axis=1), points, np.ones(2048, np.float32), likelihoods)
    rest = deformation.at_rest(mesh.nodes, mesh.tetrahedra, np.eye(3, dtype=np.float32), 0.001)
    tets = locate(mesh, prepare(mesh, mesh.nodes), points).tets

    solution = mesh_fit.Motion(mesh.nodes, jnp.zeros_like(mesh.nodes), tets)
    for rate in (0.27, 0.13, 0.035):
        solution = mesh_fit.deform(mesh, rest, data_term, solution, 50, rate)

    location = locate(mesh, prepare(mesh, solution.positions), points)
    predicted = interpolate(jnp.asarray(data_term.priors), mesh.tetrahedra, location)[:, 0] > 0.5
    assert np.mean(predicted == seen_left) > 0.95
    assert np.mean(location.tets == solution.tets) > 0.97
    assert volumes(solution.positions, mesh.tetrahedra).min() > 0
    np.testing.assert_array_equal(solution.positions[~mesh.mobile], mesh.nodes[~mesh.mobile])


def test_approaching_a_folded_target_never_folds():
    mesh = cube_mesh()
    targets = jiggled(mesh, 2.5)
    assert volumes(targets, mesh.tetrahedra).min() < 0
    rest = deformation.at_rest(mesh.nodes, mesh.tetrahedra, np.eye(3, dtype=np.float32), 0.001)
    reached = warping.approach(mesh, rest, mesh.nodes, targets, 100)
    assert volumes(reached, mesh.tetrahedra).min() > 0
    assert np.linalg.norm(reached - targets) < 0.5 * np.linalg.norm(mesh.nodes - targets)


@pytest.mark.parametrize("size", [0.3, 3.0, 30.0])
def test_a_safe_share_of_any_step_folds_nothing(size):
    mesh = cube_mesh()
    step = jiggled(mesh, size) - mesh.nodes
    share = deformation.safe_share(mesh, mesh.nodes, step)
    assert volumes(mesh.nodes + share * step, mesh.tetrahedra).min() > 0
    assert size > 1 or share.min() == 1
