import numpy as np
import pytest
from nibabel.affines import apply_affine

from bids_msseg.atlas.cache import atlas_folder
from bids_msseg.images.blurring import shrink
from bids_msseg.images.grid import Grid
from bids_msseg.images.resampling import resample
from bids_msseg.registration import rigid
from bids_msseg.registration.affine import place_atlas
from bids_msseg.registration.rigid import coregister
from bids_msseg.registration.transforms import shift, turn
from bids_msseg.segmentation.alignment import voxel_for_voxel
from bids_msseg.segmentation.inputs import Contrast
from bids_msseg.segmentation.trained import load_trained
from bids_msseg.simulation.artefacts import with_bias


@pytest.fixture(scope="module")
def head(simulated):
    grid = Grid(simulated.labels.shape, simulated.labels.affine)
    brain = ~np.isin(np.asarray(simulated.labels.dataobj), [0, 165, 258, 259])
    return {name: np.asarray(image.dataobj) for name, image in simulated.images.items()}, grid, brain


@pytest.fixture(scope="module")
def template():
    return load_trained(atlas_folder(None)).template


@pytest.fixture(scope="module")
def placement(head, template):
    return place_atlas(head[0]["T1w"], head[1], template)


def mean_distance(a, b, head):
    points = apply_affine(head[1].affine, np.argwhere(head[2]))
    return np.linalg.norm(apply_affine(a, points) - apply_affine(b, points), axis=1).mean()


@pytest.mark.parametrize("kind", ["whole", "stripped", "slab", "far"])
def test_a_known_rigid_motion_is_recovered(head, kind):
    images, grid, brain = head
    motion = shift(np.array([300, -200, 90.0] if kind == "far" else [8, -9, 9.0])) @ turn((7, -5, 5))
    flair = images["FLAIR"] * {"stripped": brain, "slab": abs(np.arange(grid.shape[2]) - 30) < 13}.get(kind, 1)
    found = coregister((images["T1w"], grid), (flair.astype("f4"), grid.moved(motion)), (brain, grid))
    assert mean_distance(found, motion, head) < 0.4


@pytest.mark.parametrize(
    ("offset", "stripped", "kept"), [(0.4, False, False), (1.5, False, True), (1.5, True, False), (2.5, True, True)]
)
def test_equal_grids_are_resampled_only_for_a_real_motion(head, offset, stripped, kept):
    images, grid, brain = head
    image = Contrast(None, grid, images["T1w"] * (brain if stripped else 1), grid, None, 0, ())
    found = shift(np.array([0, offset, 0]))
    np.testing.assert_allclose(
        voxel_for_voxel(found, image, image, (brain, grid)), found if kept else np.eye(4), atol=1e-9
    )


@pytest.mark.parametrize("seed", range(2))
def test_a_strong_bias_field_does_not_move_the_atlas(head, template, placement, seed):
    biased = with_bias(head[0]["T1w"], head[1], np.random.default_rng(seed), strength=1.0)
    assert mean_distance(place_atlas(biased, head[1], template), placement, head) < 2


def test_the_placed_atlas_covers_the_brain(head, template, placement):
    cranium = resample(template.tissues[..., 3:].sum(axis=-1), template.grid, head[1].moved(placement)) > 0.5
    assert 2 * (cranium & head[2]).sum() / (cranium.sum() + head[2].sum()) > 0.93


@pytest.mark.parametrize("kind", ["FLAIR", "stripped", "thick", "pitched", "neck", "noisy air"])
def test_the_placement_does_not_depend_on_how_the_head_was_scanned(head, template, placement, kind):
    images, grid, brain = head
    data, motion = images["FLAIR" if kind == "FLAIR" else "T1w"], np.eye(4)
    if kind == "stripped":
        data = data * brain
    elif kind == "thick":
        data, grid = shrink(data, grid, np.array([3, 3, 9.0]))
    elif kind == "pitched":
        motion = shift(np.array([900, -400, 2000.0])) @ turn((30, 0, 0))
    elif kind == "neck":
        data = np.concatenate([np.repeat(data[..., :1], 50, axis=2), data], axis=2)
        grid = Grid(data.shape, grid.affine @ shift(np.array([0, 0, -50.0])))
    elif kind == "noisy air":
        data = np.where(data < 90, np.random.default_rng(0).uniform(1, 1200, data.shape), data).astype("f4")
    assert mean_distance(place_atlas(data, grid.moved(motion), template) @ motion, placement, head) < 2.5


def test_the_gradient_of_the_mutual_information_matches_finite_differences(head):
    images, grid, brain = head
    problem, _, _ = rigid._pose_problems((images["T1w"], grid), (images["FLAIR"], grid), (brain, grid))
    pose, change = (
        shift(np.array([2, -1, 1.5])) @ turn((2, 1, -2)),
        shift(np.array([0.05, 0.03, -0.04])) @ turn((0.04, 0, 0.03)),
    )
    before, after = (rigid._evaluate(problem, own) for own in (pose, pose @ change))
    expected = np.vdot((before[2] + after[2]) / 2, pose @ change - pose)
    assert after[0] - before[0] == pytest.approx(expected, rel=0.02)
