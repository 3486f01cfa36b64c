import numpy as np
import pytest

from bids_msseg.derivatives.saved import SavedScan
from bids_msseg.reports.group_maps import lesion_frequency
from tests.reports.studies import write_phantom


def test_frequency_keeps_the_place_and_volume_of_lesions_above_the_threshold(tmp_path):
    with_lesions, without = SavedScan(tmp_path, "1", None), SavedScan(tmp_path, "2", None)
    write_phantom(with_lesions)
    write_phantom(without, lesion_threshold=0.9)
    frequency = lesion_frequency([with_lesions, without])
    assert 8 * frequency.sum() == pytest.approx(576 / 2)
    assert 0.3 < frequency.max() <= 0.5
    peak_mm = 2 * np.array(np.unravel_index(frequency.argmax(), frequency.shape)) + [-90, -126, -72]
    assert peak_mm == pytest.approx([20, 8, 16], abs=2)
