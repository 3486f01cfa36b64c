import itertools

import nibabel as nb
import numpy as np
import pytest
from scipy import ndimage

from bids_msseg.images.blurring import shrink
from bids_msseg.images.grid import Grid, working_grid
from bids_msseg.images.resampling import resample, resample_labels, resample_sharp
from bids_msseg.images.volume import Volume
from bids_msseg.registration.transforms import shift, turn

DATA = np.random.default_rng(0).uniform(1, 2, (12, 14, 10)).astype("f4")
GRID = Grid(DATA.shape, turn((9, -4, 7)) @ np.diag([1.0, 1.2, 3.0, 1]))


def test_all_48_axis_orders_give_the_same_canonical_volume_and_copy_back_exactly():
    for axes, signs in itertools.product(itertools.permutations(range(3)), itertools.product((1, -1), repeat=3)):
        image = nb.Nifti1Image(DATA, GRID.affine).as_reoriented(np.column_stack([axes, signs]))
        stored = Volume(np.asarray(image.dataobj), image.affine, "stored")
        np.testing.assert_array_equal(stored.canonical().data, DATA)
        np.testing.assert_allclose(stored.canonical().affine, GRID.affine, atol=1e-9)
        np.testing.assert_array_equal(resample(DATA, GRID, stored.grid), stored.data)


@pytest.mark.parametrize("seed", range(5))
def test_resampling_agrees_with_scipy_even_far_from_the_origin(seed):
    random = np.random.default_rng(seed)
    far = shift(random.uniform(-5000, 5000, 3))
    target = Grid((70, 20, 30), far @ turn(tuple(random.uniform(-20, 20, 3))) @ np.diag([0.15, 0.8, 0.9, 1]))
    matrix = target.voxels_in(GRID.moved(far))
    expected = ndimage.affine_transform(DATA, matrix, output_shape=target.shape, order=1, cval=np.nan)
    inside = np.isfinite(expected)
    assert inside.mean() > 0.1
    np.testing.assert_allclose(resample(DATA, GRID.moved(far), target)[inside], expected[inside], atol=1e-4)


def test_missing_voxels_darken_no_neighbour():
    slab = np.where(np.arange(10) < 5, np.full(DATA.shape, 7, "f4"), 0)
    moved = resample(slab, GRID, GRID.moved(shift(np.array([0.3, 0.2, 1.0]))), gaps=True)
    assert set(np.round(moved, 4).ravel()) == {0, 7}
    assert set(shrink(slab, GRID, 6.0)[0].ravel()) == {0, 7}


def test_sharpening_keeps_more_detail_than_plain_interpolation():
    def waves(grid):
        points = nb.affines.apply_affine(grid.affine, np.moveaxis(np.indices(grid.shape), 0, -1))
        return (5 + np.sin(points).sum(axis=-1)).astype("f4")

    source, target = Grid((30, 30, 30), np.eye(4)), Grid((12, 12, 12), shift(np.full(3, 9.0)) @ turn((10, 20, 5)))
    plain, sharp = (np.std(way(waves(source), source, target) - waves(target)) for way in (resample, resample_sharp))
    assert sharp < 0.5 * plain


def test_shrinking_keeps_each_value_in_its_place():
    def height(grid):
        return nb.affines.apply_affine(grid.affine, np.moveaxis(np.indices(grid.shape), 0, -1))[..., 2] + 50

    small, grid = shrink(height(GRID), GRID, 3.0)
    assert grid.shape == (4, 7, 10)
    np.testing.assert_allclose(small, height(grid), rtol=1e-5)


def test_upsampled_labels_keep_their_volumes_and_invent_none():
    labels = np.where(np.linalg.norm(np.indices((20, 20, 20)) - 9.5, axis=0) < 7, 17, 53).astype("i2")
    fine = Grid((50, 50, 50), shift(np.full(3, -0.3)) @ np.diag([0.4, 0.4, 0.4, 1]))
    upsampled = resample_labels(labels, np.ones(labels.shape, "f4"), Grid(labels.shape, np.eye(4)), fine)
    assert set(upsampled.ravel()) == {17, 53}
    assert (upsampled == 17).sum() * 0.4**3 == pytest.approx(4 / 3 * np.pi * 7**3, rel=0.02)


def test_the_working_grid_is_capped_near_1_mm_and_cropped_to_the_head():
    huge = Grid((1000, 1000, 200), shift(np.full(3, -250.0)) @ np.diag([0.47, 0.47, 3, 1]))
    head = Grid((61, 73, 61), shift(np.full(3, -90.0)) @ np.diag([3.0, 3, 3, 1]))
    grid = working_grid(huge, [huge], head)
    np.testing.assert_allclose(grid.spacing, [1, 1, 3])
    np.testing.assert_allclose(grid.shape, [181, 217, 61], atol=1)
