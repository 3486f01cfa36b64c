import numpy as np
import pytest

from bids_msseg.lesions.description import EXPECTED_FALSE, LESION_COLUMNS, describe_lesions, describe_possible


def white_matter_block():
    """Left white matter with a ventricle at low x, cortex at high x, and brainstem at low z."""
    labels = np.full((30, 20, 30), 2, np.uint16)
    labels[:3], labels[27:], labels[:, :, :10] = 4, 3, 16
    return labels


def describe(labels, affine=None):
    return describe_lesions(labels, np.full(labels.shape, 0.75), np.eye(4) if affine is None else affine)


@pytest.mark.parametrize(
    ("where", "region", "touches_cortex"),
    [
        (np.s_[3:5, 8:10, 20:22], "periventricular", False),
        (np.s_[4:6, 8:10, 20:22], "periventricular", False),
        (np.s_[5:7, 8:10, 20:22], "deep-white-matter", False),
        (np.s_[25:27, 8:10, 20:22], "juxtacortical", True),
        (np.s_[24:26, 8:10, 20:22], "deep-white-matter", False),
        (np.s_[3:27, 8:10, 20:22], "periventricular", True),
        (np.s_[12:14, 8:10, 0:2], "infratentorial", False),
        (np.s_[12:14, 8:10, 10:16], "deep-white-matter", False),
    ],
)
def test_region_follows_what_the_lesion_touches(where, region, touches_cortex):
    labels = white_matter_block()
    labels[where] = 99
    (lesion,) = describe(labels)
    assert (lesion["region"], lesion["touches_cortex"]) == (region, touches_cortex)


def test_lesions_are_26_connected_measured_in_world_space_and_sorted():
    labels = white_matter_block()
    labels[8, 3, 15] = labels[14, 10, 20] = labels[15, 11, 21] = 99
    affine = np.array([[-1.0, 0, 0, 100], [0, 2, 0, 0], [0, 0, 3, -10], [0, 0, 0, 1]])
    large, small = describe(labels, affine)
    assert list(large) == list(LESION_COLUMNS)
    assert (large["lesion"], large["voxels"], large["volume_mm3"], small["volume_mm3"]) == (1, 2, 12, 6)
    assert (large["x_mm"], large["y_mm"], large["z_mm"]) == (85.5, 21, 51.5)
    assert (large["mean_probability"], large["surroundings"]) == (0.75, "Left-Cerebral-White-Matter")


def test_contact_is_measured_in_millimetres():
    labels = white_matter_block()
    labels[4, 8, 20] = 99
    assert describe(labels, np.diag([3.0, 1, 1, 1]))[0]["region"] == "deep-white-matter"
    labels[3, 8, 20] = 99
    assert describe(labels, np.diag([3.0, 1, 1, 1]))[0]["region"] == "periventricular"


def test_no_lesions_give_no_rows():
    assert describe(white_matter_block()) == []


def test_a_lesion_of_the_caudate_is_not_periventricular():
    labels = white_matter_block()
    labels[3:10, 4:14, 16:26] = 11
    labels[3:6, 8:10, 20:22] = 99
    (lesion,) = describe(labels)
    assert (lesion["region"], lesion["surroundings"]) == ("deep-white-matter", "Left-Caudate")


def test_a_gray_rim_is_no_cortex_and_the_next_thick_slice_is_no_contact():
    labels = white_matter_block()
    labels[11:17, 7:13, 17:23] = 3
    labels[12:16, 8:12, 18:22] = labels[25:27, 2:4, 25:27] = 99
    assert [lesion["touches_cortex"] for lesion in describe(labels)] == [False, True]
    assert [lesion["touches_cortex"] for lesion in describe(labels, np.diag([6.0, 1, 1, 1]))] == [False, False]


@pytest.mark.parametrize(
    ("where", "spacing", "mm"),
    [
        (np.s_[10, 10, 15:18], (1, 1, 1), 3),
        (np.s_[10:12, 10:12, 15:17], (1, 1, 1), 2.7),
        (np.s_[10:12, 10, 15], (1, 1, 6), 2),
        (np.s_[5:21, 3:12, 15], (1, 1, 6), 18),
        (np.s_[10, 10, 15:17], (0.5, 0.5, 3), 3.5),
    ],
)
def test_the_long_axis_does_not_count_the_thickness_of_a_slice(where, spacing, mm):
    labels = white_matter_block()
    labels[where] = 99
    assert describe(labels, np.diag([*spacing, 1.0]))[0]["longest_axis_mm"] == mm


def test_possible_lesions_are_the_likeliest_candidates_outside_the_mask_that_are_long_enough():
    labels, real = white_matter_block(), np.zeros((30, 20, 30))
    labels[6, 2, 12:15], real[6, 2, 12:17], real[6, 6, 12:15], real[6, 10, 12] = 99, 0.9, 0.4, 0.45
    real[9:26:2, 1:18:2, 20:24] = 0.05
    (lesion,) = lesions = describe_lesions(labels, real, np.eye(4), real)
    possible = describe_possible(labels, real, np.eye(4), real, lesions)
    assert lesion["lesion_probability"] == 0.9
    assert [(row["lesion"], row["lesion_probability"]) for row in possible[:2]] == [(2, 0.4), (3, 0.05)]
    assert (possible[0]["y_mm"], possible[0]["region"]) == (6, "deep-white-matter")
    assert EXPECTED_FALSE - 1 < sum(1 - row["lesion_probability"] for row in lesions + possible) <= EXPECTED_FALSE
    assert describe(labels)[0]["lesion_probability"] is None
