import jax
import jax.numpy as jnp
import numpy as np
import pytest

from bids_msseg.atlas.store import AtlasLevel
from bids_msseg.compilation import store
from bids_msseg.model import blocks, deformation, lattices, mesh_fit, warping
from bids_msseg.model.descent import Motion
from bids_msseg.model.location import locate, locate_from, prepare
from bids_msseg.model.mesh import interpolate
from tests.model.toy_mesh import SIDE, cube_mesh, jiggled, volumes

METRIC = np.array([[0.9, 0.1, 0.0], [-0.05, 1.1, 0.1], [0.0, -0.1, 0.8]])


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


def located(mesh, positions, points):
    return locate(mesh, prepare(mesh, positions), points, points.shape[1])


def test_barycentric_weights_reproduce_the_points_in_a_deformed_mesh():
    mesh, points = cube_mesh(), random_points()
    positions = jiggled(mesh, 0.4)
    location = located(mesh, positions, points)
    np.testing.assert_allclose(interpolate(positions, mesh.tetrahedra, location), points.T, atol=2e-3)
    assert location.weights.min() >= 0


def test_points_are_found_again_after_the_mesh_has_moved():
    mesh, points = cube_mesh(), random_points()
    positions = jiggled(mesh, 0.4)
    location = locate_from(mesh, positions, points, located(mesh, mesh.nodes, points).tets, points.shape[1])
    np.testing.assert_allclose(interpolate(positions, mesh.tetrahedra, location), points.T, atol=2e-3)


def deformation_cost(mesh, positions):
    """Ashburner's, written plainly."""
    at_rest, moved = (np.asarray(each)[np.asarray(mesh.tetrahedra)] @ METRIC.T for each in (mesh.nodes, positions))
    jacobians = np.linalg.solve(at_rest[:, 1:] - at_rest[:, :1], moved[:, 1:] - moved[:, :1])
    strains = (jacobians**2 + np.linalg.inv(jacobians) ** 2).sum(axis=(1, 2)) - 6
    return (
        0.1 * np.linalg.det(METRIC) * volumes(mesh.nodes, mesh.tetrahedra) @ ((1 + np.linalg.det(jacobians)) * strains)
    )


def test_the_parts_of_the_deformation_gradient_add_up_to_that_of_the_cost(float64):
    mesh = cube_mesh()
    rest, positions = deformation.at_rest(mesh, mesh.nodes, METRIC, 0.1), jiggled(mesh, 0.4)
    gradient = sum(deformation.derivatives(mesh, rest, positions, span) for span in [(0, 130), (130, int(mesh.used))])
    assert_matches_finite_differences(lambda moved: deformation_cost(mesh, moved), gradient[:, :3], positions)


@pytest.mark.parametrize("scale", [0.8, 1.0, 1.3])
def test_the_force_against_an_even_growth_has_its_closed_form(scale, float64):
    mesh = cube_mesh()
    rest = deformation.at_rest(mesh, mesh.nodes, METRIC, 0.1)
    gradient = deformation.derivatives(mesh, rest, scale * mesh.nodes, (0, int(mesh.used)))[:, :3]
    # The slope of K V (1 + s^3) (3 s^2 + 3 / s^2 - 6).
    slope = 9 * scale**2 * (scale - 1 / scale) ** 2 + 6 * (1 + scale**3) * (scale - scale**-3)
    assert np.vdot(gradient, mesh.nodes) == pytest.approx(0.1 * np.linalg.det(METRIC) * SIDE**3 * slope, abs=1e-6)


def test_the_smooth_step_is_that_of_each_lattice_on_its_own(float64):
    nodes = np.asarray(cube_mesh().nodes)
    derivatives = np.random.default_rng(0).normal(size=(len(nodes), 4)) ** [1, 1, 1, 2]
    expected = 0
    for cells in lattices.CELLS:
        hats = np.maximum(1 - np.abs(nodes.T[:, :, None] / SIDE * cells - np.arange(cells + 1)), 0)
        weights = np.einsum("ni,nj,nk->nijk", *hats).reshape(len(nodes), -1)
        totals = weights.T @ derivatives
        curvatures = totals[:, 3:] + lattices.KNOT_CURVATURE * 0.1 * SIDE / cells
        expected -= lattices.STEP_SHARE * weights @ (totals[:, :3] / curvatures)
    found = jax.jit(lattices.smooth_step)(lattices.lattices(nodes), derivatives, 0.1)
    np.testing.assert_allclose(found, expected, atol=1e-9)


def data_cost(mesh, data_term, positions, tets):
    """The paper's, written plainly."""
    nodes = np.asarray(mesh.tetrahedra)[tets]
    corners = np.concatenate([np.asarray(positions)[nodes], np.ones((len(nodes), 4, 1))], axis=2)
    points = np.column_stack([data_term.points.T, np.ones(len(nodes))])
    weights = np.linalg.solve(corners.swapaxes(1, 2), points[..., None])
    return -data_term.volumes @ np.log(
        ((weights * data_term.priors.T[nodes]).sum(axis=1) * data_term.likelihoods.T).sum(axis=1)
    )


def test_data_gradient_matches_finite_differences(float64):
    mesh, points, random = cube_mesh(), random_points(), np.random.default_rng(4)
    priors = random.dirichlet(np.ones(3), len(mesh.nodes)).T
    data_term = mesh_fit.DataTerm(priors, points, random.uniform(0.5, 2, 2048), random.uniform(0.3, 1, (3, 2048)))
    positions = jiggled(mesh, 0.4)
    tets, weights = located(mesh, positions, points)
    # The cost has a kink where a point lies on a face.
    data_term = data_term._replace(volumes=data_term.volumes * (weights.min(axis=1) > 1e-3))
    gradient = mesh_fit.data_derivatives(mesh, data_term, positions, tets)[0][:, :3]
    assert_matches_finite_differences(lambda moved: data_cost(mesh, data_term, moved, tets), gradient, positions)


def follow_a_border(mesh):
    """The mesh's last positions, the share of the voxels on their own side, and that of those whose place it knows."""
    points, left = random_points(), np.asarray(mesh.nodes[:, 0] < SIDE * 0.4, np.float32)
    seen_left = np.asarray(points[0] < SIDE * 0.55, np.float32)
    likelihoods = np.stack([seen_left, 1 - seen_left]) + 1e-2
    data_term = mesh_fit.DataTerm(np.stack([left, 1 - left]), points, np.ones(2048, np.float32), likelihoods)
    rest = deformation.at_rest(mesh, mesh.nodes, np.eye(3, dtype=np.float32), 0.001)
    motion, tets = Motion.still(mesh.nodes), [located(mesh, mesh.nodes, points).tets]
    for rate in (0.27, 0.13, 0.035):
        motion, tets = mesh_fit.deform(mesh, rest, [data_term], motion, tets, 50, rate)
    location = located(mesh, motion.positions, points)
    predicted = interpolate(jnp.asarray(left)[:, None], mesh.tetrahedra, location)[:, 0] > 0.5
    return motion.positions, np.mean(predicted == seen_left), np.mean(location.tets == tets[0])


@pytest.mark.parametrize("padded", [False, True])
def test_the_mesh_follows_a_border_without_folding_or_leaving_its_box(padded):
    own, larger = (AtlasLevel(*map(np.asarray, cube_mesh(size)[:4]), None, None) for size in (4, 4 + padded))
    mesh = own.mesh(like=larger)
    positions, agreeing, followed = follow_a_border(mesh)
    assert agreeing > 0.95
    assert followed > 0.97
    assert volumes(positions, mesh.tetrahedra).min() > 0
    np.testing.assert_array_equal(positions[~mesh.mobile], mesh.nodes[~mesh.mobile])


def test_a_gpus_code_follows_it_too(gpu_code, monkeypatch):
    # Only this thread has the context in which the GPU's code is traced.
    monkeypatch.setenv("PJRT_NPROC", "1")
    _, agreeing, followed = follow_a_border(cube_mesh())
    assert agreeing > 0.95
    assert followed > 0.97


def test_approaching_a_folded_target_never_folds():
    mesh = cube_mesh()
    targets = jiggled(mesh, 2.5)
    assert volumes(targets, mesh.tetrahedra).min() < 0
    rest = deformation.at_rest(mesh, mesh.nodes, np.eye(3, dtype=np.float32), 0.001)
    reached = warping.approach(mesh, rest, mesh.nodes, targets, 100)
    assert volumes(reached, mesh.tetrahedra).min() > 0
    assert np.linalg.norm(reached - targets) < 0.5 * np.linalg.norm(mesh.nodes - targets)


@pytest.mark.parametrize("size", [0.3, 3.0, 30.0])
def test_a_safe_share_of_any_step_folds_nothing(size):
    mesh = cube_mesh()
    step = jiggled(mesh, size) - mesh.nodes
    share, safe = deformation.restrained_share(mesh, mesh.nodes, step)
    assert safe
    assert volumes(mesh.nodes + share * step, mesh.tetrahedra).min() > 0
    assert size > 1 or share.min() == 1
