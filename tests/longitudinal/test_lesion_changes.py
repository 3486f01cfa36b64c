import numpy as np
import pytest

from bids_msseg.images.grid import Grid
from bids_msseg.longitudinal.change_detection import PairComparison, agreed_lesions, credible
from bids_msseg.longitudinal.intensity_matching import matched_difference
from bids_msseg.longitudinal.lesion_changes import CHANGES, Against, Visit, follow_lesions

GRID = Grid((40, 20, 20), np.eye(4))
VOXELS = np.argwhere(np.ones(GRID.shape))


def balls(radii):
    """A lesion of each radius, at that place along the first axis."""
    return np.any([np.linalg.norm(VOXELS - [x, 10, 10], axis=1) < radius for x, radius in radii.items()], axis=0)


def visits(*images, masks=None, covered=True):
    shown = [balls(each) for each in images]
    return [
        Visit(
            GRID,
            VOXELS,
            VOXELS + 0.3 * s,
            balls(masks[s]) if masks else own,
            {
                o: Against(1.0 * (own & ~other), 1.0 * (other & ~own), np.full(len(own), covered))
                for o, other in enumerate(shown)
                if o != s
            },
        )
        for s, own in enumerate(shown)
    ]


def told(changes):
    return {row["lesion_id"]: row["change"] for row in changes.rows}


def test_each_lesion_keeps_its_number_and_reversing_time_mirrors_its_changes():
    images = [{6: 3, 20: 2.1, 33: 4}, {6: 5, 20: 0, 33: 4}, {6: 5, 20: 2.1, 33: 4}]
    forward, backward = follow_lesions(visits(*images)), follow_lesions(visits(*images[::-1]))
    assert [told(forward[1]), told(forward[2])] == [
        {1: "enlarging", 2: "stable", 3: "gone"},
        {1: "stable", 2: "stable", 3: "new"},
    ]
    assert told(backward[2]) == {1: "shrinking", 2: "stable", 3: "new"}
    assert [row["gained_mm3"] for row in forward[1].rows] == [row["lost_mm3"] for row in backward[2].rows]
    assert (
        (forward[1].map == CHANGES["gone"]).sum() == (forward[2].map == CHANGES["new"]).sum() == balls({20: 2.1}).sum()
    )
    assert [forward[2].rows[0][name] for name in ("x_mm", "probability")] == [20, 1]


def test_a_lesion_that_only_one_mask_has_is_stable_unless_the_images_differ():
    assert told(follow_lesions(visits({6: 3}, {6: 3}, masks=[{6: 0}, {6: 3}]))[1]) == {1: "stable"}
    assert told(follow_lesions(visits({6: 0}, {6: 3}, masks=[{6: 0}, {6: 0}]))[1]) == {1: "new"}


def test_a_lesion_that_one_image_does_not_cover_is_not_new():
    assert told(follow_lesions(visits({6: 0}, {6: 3}, covered=False))[1]) == {1: "uncovered"}


@pytest.mark.parametrize(
    ("radius", "peak", "prior", "kept"),
    [(3, 1, 1, True), (3, 0.6, 1, False), (0.9, 1, 1, False), (1.1, 1, 1, True), (3, 1, 0.1, False)],
)
def test_a_doubtful_tiny_or_cortical_change_is_none(radius, peak, prior, kept):
    probability = peak * balls({6: radius}).reshape(GRID.shape)
    assert np.array_equal(credible(probability, np.full(GRID.shape, prior), GRID.affine), probability * kept)


def test_sessions_without_lesions_or_without_a_comparison():
    clear = visits({6: 0}, {6: 0})
    assert follow_lesions(clear)[1].rows == []
    assert follow_lesions([each._replace(against={}) for each in clear]) == {}


def test_masks_agree_unless_the_images_differ():
    own, other = np.array([0.8, 0.2, 0.7, 0.9]), np.array([0.4, 0.0, 1.0, 0.0])
    comparisons = PairComparison(
        np.array([0, 1, 0, 0]), np.array([0, 0, 1, 0]), other, np.array([1, 1, 1, 0], bool), "FLAIR"
    )
    assert agreed_lesions(own, [comparisons]) == pytest.approx([0.6, 1, 0, 0.9])


def test_only_a_lesion_is_left_once_contrast_and_shading_are_matched():
    random = np.random.default_rng(0)
    own = random.uniform(0.6, 1.3, (50, 50, 50)).astype("f4")
    other = 3 * own**1.4 * np.linspace(0.9, 1.1, 50, dtype="f4")
    own[20:24, 20:24, 20:24] += 0.5
    difference = matched_difference(own, other, np.ones(3))
    assert difference[20:24, 20:24, 20:24].mean() == pytest.approx(0.5, abs=0.05)
    assert np.abs(difference[30:]).mean() < 0.01
