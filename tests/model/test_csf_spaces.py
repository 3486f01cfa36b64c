import numpy as np
import pytest

from bids_msseg.model.csf_spaces import nearest_through, open_to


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


def test_a_pocket_joins_the_space_that_it_opens_into():
    line = np.array([4, -1, -1, -1, -1, 24, 0, -1, 0]).reshape(-1, 1, 1)
    assert nearest_through(line.clip(0), line < 0).tolist() == [4, 4, 24, 24, 0]
    assert nearest_through(line.clip(0), line < -1).tolist() == []
