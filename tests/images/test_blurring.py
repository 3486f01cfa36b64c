import numpy as np
import pytest
from scipy import ndimage

from bids_msseg.images.blurring import blur


@pytest.mark.parametrize("edge", ["nearest", "reflect"])
@pytest.mark.parametrize("channels", [(), (2,), (6,)])
def test_it_is_scipys_filter(channels, edge):
    data, sigmas = np.random.default_rng(0).random((9, 12, 5, *channels), np.float32), np.array([1.5, 0, 4])
    expected = ndimage.gaussian_filter(data, sigmas, mode=edge, truncate=2.5, axes=(0, 1, 2))
    np.testing.assert_allclose(blur(data, sigmas, edge), expected, atol=1e-6)
