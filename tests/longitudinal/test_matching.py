import jax
import numpy as np
import pytest
from scipy import ndimage

from bids_msseg.images.grid import Grid
from bids_msseg.longitudinal import matching
from bids_msseg.model.deformation import STIFFNESS, at_rest
from bids_msseg.registration.transforms import shift, turn
from bids_msseg.runtime import jax_device
from tests.model.toy_mesh import SIDE, cube_mesh, volumes

SCALE = 5.0
CENTRE = np.full(3, SCALE * SIDE / 2)
POINTS = np.random.default_rng(0).uniform(0, SCALE * SIDE, (3, 2**15))


@pytest.fixture(scope="module")
def mesh():
    jax_device("cpu")
    small = cube_mesh(cells=8)
    return small._replace(nodes=small.nodes * SCALE)


def scan(seed, *, person=0, growth=0.0, degrees=0, gain=1.0):
    """A textured block whose middle has grown, on a turned grid, with its own shading and noise."""
    texture = ndimage.gaussian_filter(np.random.default_rng([1, person]).normal(size=(90,) * 3), 1.5)
    grid = Grid((72,) * 3, shift(CENTRE) @ turn((0, 0, degrees)) @ shift(np.full(3, -35.5)))
    offsets = grid.affine[:3, :3] @ (np.indices(grid.shape).reshape(3, -1) - 35.5)
    reach = np.clip((28 - np.linalg.norm(offsets, axis=0)) / 14, 0, 1)
    values = ndimage.map_coordinates(texture / texture.std(), 45 + offsets * (1 + reach * growth) ** (-1 / 3), order=3)
    noise = np.random.default_rng([2, seed]).normal(0, 0.2, len(values))
    shading = gain * np.exp((-1) ** seed * offsets[0] / 300)
    return (shading * (10 + values + noise)).reshape(grid.shape).astype("f4"), grid


def match(mesh, images):
    rest = at_rest(mesh.nodes, mesh.tetrahedra, np.eye(3, dtype="f4"), STIFFNESS)
    point_mm3 = np.full(POINTS.shape[1], (SCALE * SIDE) ** 3 / POINTS.shape[1])
    return matching.match_sessions(mesh, rest, mesh.nodes, images, POINTS, point_mm3)


def middle_volumes(mesh, matches):
    middle = np.linalg.norm(np.asarray(mesh.nodes)[np.asarray(mesh.tetrahedra)].mean(axis=1) - CENTRE, axis=1) < 10
    return np.array([volumes(each.positions, mesh.tetrahedra)[middle].sum() for each in matches])


def test_growth_is_recovered_through_shading_gain_and_noise_in_any_order(mesh):
    images = [scan(0), scan(1, growth=0.05, degrees=10, gain=1e4), scan(2, growth=0.15, degrees=-5)]
    matches = match(mesh, images)
    found = middle_volumes(mesh, matches)
    np.testing.assert_allclose(found / found[0], [1, 1.05, 1.15], atol=0.015)
    np.testing.assert_allclose(middle_volumes(mesh, match(mesh, images[::-1]))[::-1], found, rtol=1e-3)
    assert min(each.agreement for each in matches) > 0.8
    assert all(volumes(each.positions, mesh.tetrahedra).min() > 0 for each in matches)


def test_neither_a_mask_nor_a_new_lesion_passes_for_change(mesh):
    data, grid = scan(1)
    data[:, :, 48:] = 0
    data[33:39, 33:39, 33:39] += 8
    before, after = middle_volumes(mesh, match(mesh, [scan(0), (data, grid)]))
    assert after / before == pytest.approx(1, abs=0.02)


def test_only_the_stranger_disagrees(mesh):
    agreements = [each.agreement for each in match(mesh, [scan(0), scan(1, person=1), scan(2)])]
    assert agreements[1] < 0.3
    assert min(agreements[::2]) > 0.8


def test_sessions_that_do_not_overlap_keep_the_subjects_mesh(mesh):
    (lower, grid), (upper, _) = scan(0), scan(1)
    lower[:, :, 36:] = upper[:, :, :36] = 0
    for each in match(mesh, [(lower, grid), (upper, grid)]):
        np.testing.assert_allclose(each.positions, mesh.nodes, atol=0.01)
        assert each.agreement == 0


def test_matching_lowers_for_cuda(mesh, monkeypatch):
    pursue, modules = matching._pursue, []

    def lower(*arguments):
        modules.append(jax.export.export(pursue, platforms=["cuda"])(*arguments).mlir_module())
        raise StopIteration

    monkeypatch.setattr(matching, "_pursue", lower)
    with jax.default_matmul_precision("highest"), pytest.raises(StopIteration):
        match(mesh, [scan(0), scan(1)])
    assert "stablehlo.while" in modules[0]
    assert "callback" not in modules[0]
