import numpy as np
import pytest

from bids_msseg.lesions.description import LESION_COLUMNS, describe_lesions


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
