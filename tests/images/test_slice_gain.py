import numpy as np
import pytest

from bids_msseg.images.slice_gain import level_slices
from bids_msseg.images.volume import Volume
from bids_msseg.simulation.damage import with_crosstalk


@pytest.mark.parametrize(("loss", "period", "axis"), [(0.15, 2, 2), (0.06, 2, 0), (0.3, 3, 1)])
def test_alternating_slices_are_levelled(simulated, loss, period, axis):
    data = simulated.images["FLAIR"].get_fdata(dtype="f4")
    striped = np.moveaxis(with_crosstalk(data, loss, period), 2, axis)
    levelled, depth = level_slices(Volume(striped, np.eye(4), "FLAIR"))
    assert depth == pytest.approx(loss, abs=0.01)
    assert np.ptp(np.log(np.moveaxis(levelled.data, axis, 2) / data)) < 0.015


def test_an_even_image_is_left_alone(simulated):
    volume = Volume(simulated.images["T1w"].get_fdata(dtype="f4"), np.eye(4), "T1w")
    assert level_slices(volume) == (volume, 0)
