import numpy as np
import pytest

from bids_msseg.model.csf_spaces import joined_ventricles, open_to

POCKET, CSF = -1, 24


def joined(rows):
    image = np.array(rows)[:, :, None]
    return joined_ventricles(image == POCKET, image * np.isin(image, [4, 43]), np.isin(image, [POCKET, CSF])).tolist()


def test_a_pocket_between_the_ventricles_is_shared_and_an_enclosed_one_is_not_theirs():
    assert joined([[4, -1, -1, -1, -1, 43, 2, -1, 2]]) == [4, 4, 43, 43, 0]


def test_a_pocket_goes_whole_to_the_space_that_it_borders_most():
    assert joined([[4, -1, -1, -1, 24], [4, -1, -1, -1, 2]]) == [4] * 6
    assert joined([[4, -1, -1, -1, 24], [2, -1, -1, -1, 24]]) == [0] * 6


@pytest.mark.parametrize(("opening_mm", "joined"), [(0, False), (5, False), (14, True)])
def test_a_pool_joins_the_ventricle_only_through_a_wide_opening(opening_mm, joined):
    ventricles, csf = np.zeros((2, 60, 30, 30), bool)
    ventricles[5:35, 5:25, 5:25] = csf[37:50, 5:19, 5:19] = csf[35:37, 5 : 5 + opening_mm, 5:19] = True
    np.testing.assert_array_equal(open_to(ventricles, csf, np.ones(3)), csf & joined)


def test_a_ventricle_does_not_claim_a_larger_pool_and_none_claims_nothing():
    ventricles, csf = np.zeros((2, 60, 30, 30), bool)
    csf[15:50, 5:25, 5:25] = True
    assert not open_to(ventricles, csf, np.ones(3)).any()
    ventricles[3:15, 5:25, 5:25] = True
    assert not open_to(ventricles, csf, np.ones(3)).any()


def test_there_may_be_no_pocket():
    assert joined([[4, 2, 24]]) == []
