from itertools import count

import numpy as np
import pytest

from bids_msseg.images.grid import Grid
from bids_msseg.longitudinal.lesion_changes import CHANGES, compare_visits, decided_by_masks
from bids_msseg.longitudinal.numbering import carry_numbers
from bids_msseg.longitudinal.visits import Visit

SHAPE = (40, 20, 20)
VOXELS = np.argwhere(np.ones(SHAPE))


def balls(radii):
    """A lesion of each radius, at that place along the first axis."""
    return np.any([np.linalg.norm(VOXELS - [x, 10, 10], axis=1) < radius for x, radius in radii.items()], axis=0)


def visits(*shown, masks=None, covered=True, spacing=(1, 1, 1)):
    """The images show these lesions, and so do the masks unless others are given."""
    shown, grid = (
        [balls(each) if isinstance(each, dict) else each for each in shown],
        Grid(SHAPE, np.diag([*spacing, 1])),
    )
    return [
        Visit(
            grid,
            np.eye(4),
            VOXELS,
            VOXELS * spacing + 0.3 * s,
            balls(masks[s]) if masks else own,
            1.0 * (own & ~other),
            np.zeros(len(own)),
            1.0 * (other & ~own),
            np.full(len(own), covered),
        )
        for s, (own, other) in enumerate([shown, shown[::-1]])
    ]


def told(changes):
    return [each.row["change"] for each in changes]


def test_reversing_time_mirrors_every_change():
    pair = visits({6: 3, 20: 2.1, 33: 4}, {6: 5, 33: 4})
    forward, backward = compare_visits(*pair), compare_visits(*pair[::-1])
    assert told(forward.lesions) == ["enlarging", "gone", "stable"]
    assert told(backward.lesions) == ["shrinking", "new", "stable"]
    assert [each.row["gained_mm3"] for each in forward.lesions] == [each.row["lost_mm3"] for each in backward.lesions]
    assert (forward.map == CHANGES["gone"]).sum() == (backward.map == CHANGES["new"]).sum() == balls({20: 2.1}).sum()
    assert [backward.lesions[1].row[name] for name in ("x_mm", "probability")] == [20, 1]
    assert forward.possible == backward.possible == []


def test_a_lesion_that_has_gone_is_placed_in_the_later_scan():
    before, after = visits({6: 3}, {6: 0})
    moved = np.eye(4)
    moved[1, 3] = -7
    assert compare_visits(before, after._replace(to_atlas=moved)).lesions[0].row["y_mm"] == 17


@pytest.mark.parametrize("radius", [0.5, 3])
def test_a_lesion_that_only_the_later_mask_has_is_a_possible_change(radius):
    changes = compare_visits(*visits({6: 3}, {6: 3}, masks=[{6: 0}, {6: radius}]))
    assert (told(changes.lesions), told(changes.possible)) == (["stable"], ["new"])
    assert changes.possible[0].row["gained_mm3"] == balls({6: radius}).sum()
    assert not (changes.map == CHANGES["new"]).any()


def test_possible_changes_come_by_probability_and_none_repeats_a_counted_one():
    before, after = visits({6: 3}, {6: 3, 33: 2.1})
    possible = 0.2 * balls({20: 2.1}) + 0.4 * (balls({9: 2.1}) & ~after.mask) + 0.3 * (balls({35: 2.1}) & ~after.mask)
    found = compare_visits(before, after._replace(possible=possible)).possible
    assert [(each.row["change"], each.row["probability"]) for each in found] == [("enlarging", 0.4), ("new", 0.2)]


def test_a_lesion_that_one_image_does_not_cover_is_not_even_possibly_new():
    changes = compare_visits(*visits({6: 0}, {6: 3}, covered=False))
    assert (told(changes.lesions), changes.possible) == (["uncovered"], [])


@pytest.mark.parametrize("thick", [0, 2])
def test_the_thickness_of_slices_joins_no_lesions_within_one(thick):
    spacing, old, new = np.ones(3), np.zeros(SHAPE, bool), np.zeros(SHAPE, bool)
    spacing[thick] = 6
    old[10, 4:8, 10] = new[10, 4:8, 10] = new[10, 10:14, 10] = True
    assert told(compare_visits(*visits(old.ravel(), new.ravel(), spacing=spacing)).lesions) == ["new", "stable"]


def test_sessions_without_lesions_have_no_rows():
    changes = compare_visits(*visits({6: 0}, {6: 0}))
    assert (changes.lesions, changes.possible, changes.map.any()) == ([], [], False)


@pytest.mark.parametrize(
    ("earlier", "later", "expected"),
    [
        ({6: 3}, {6: 3, 20: 1.1}, ["new", "stable"]),
        ({6: 3, 20: 2}, {6: 3}, ["gone", "stable"]),
        ({6: 3}, {7: 3}, ["stable"]),
        ({6: 3}, {6: 4}, ["enlarging"]),
        ({10: 8}, {10: 8, 19: 3}, ["enlarging"]),
        ({6: 4}, {6: 2}, ["shrinking"]),
    ],
)
def test_given_masks_decide_whatever_the_images_show(earlier, later, expected):
    changes = compare_visits(*decided_by_masks(*visits({33: 0}, {33: 3}, masks=[earlier, later])))
    assert (told(changes.lesions), changes.possible) == (expected, [])


def test_a_number_follows_its_lesion_through_a_split_and_a_merger():
    def painted(*lesions):
        return sum(number * balls(radii) for number, radii in lesions).reshape(SHAPE)

    earlier = painted((7, {6: 3, 9: 3, 12: 2}), (2, {24: 3}), (5, {30: 2}))
    rows = painted((1, {25: 3, 29: 3}), (2, {6: 3}), (3, {13: 1.1}), (4, {37: 1.1}))
    pair = visits(earlier.ravel() > 0, rows.ravel() > 0)
    assert carry_numbers(rows, [0] * 4, [(*pair, earlier)], count(8)).tolist() == [2, 7, 8, 9]


def test_the_new_part_of_a_lesion_that_lost_more_is_a_possible_change():
    changes = compare_visits(*visits({8: 6, 16: 4}, {16: 4, 21: 3}))
    assert (told(changes.lesions), told(changes.possible)) == (["shrinking"], ["enlarging"])
    assert changes.possible[0].row["gained_mm3"] == changes.lesions[0].row["gained_mm3"] > 0
