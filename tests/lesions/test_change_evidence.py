import numpy as np
import pytest

from bids_msseg.lesions.change_evidence import weigh_changes
from bids_msseg.lesions.change_input import PAIR_CHANNELS, pair_channels, pair_input_of
from bids_msseg.lesions.lesion_input import tissue_levels
from bids_msseg.longitudinal.change_detection import PairComparison, with_gains
from bids_msseg.segmentation.pipeline import FittedScan
from tests.lesions.boxes import distance_from, white_matter

BALL = distance_from([6, 10, 10], (12, 20, 20)) < 3


def weigh(log_odds, prominence, own, other, where=BALL):
    return weigh_changes(np.where(where, log_odds, -9.0), prominence * where, own * where, other * where, np.eye(4))


@pytest.mark.parametrize(
    ("log_odds", "prominence", "own", "other", "counted", "possible"),
    [
        (6, 5, 0.9, 0, True, False),
        (6, 30, 0, 0, True, False),
        (20, 5, 0, 0, False, True),
        (-20, 30, 1, 0, False, True),
        (-9, 30, 0.9, 0.9, False, False),
        (-np.inf, 0, 1, 0, False, False),
    ],
)
def test_where_the_evidence_disagrees_a_change_is_only_possible(log_odds, prominence, own, other, counted, possible):
    gain = weigh(log_odds, prominence, own, other)
    assert np.array_equal(gain.counted > 0.5, BALL * counted)
    assert np.array_equal(gain.possible > 0, BALL * possible)
    assert gain.possible.max() <= 0.5


def test_a_sure_segmentation_loses_no_lesion_to_the_other_session():
    comparison = PairComparison(np.array([0, 0.8, 0]), np.zeros(3), np.array([1, 0, 0]), np.ones(3, bool), "FLAIR", {})
    session = FittedScan(None, None, None, np.array([0.9, 0.2, 0.1]))
    assert with_gains(session, [comparison]).lesions.tolist() == [0.9, 0.8, 0.1]


def test_a_change_under_three_millimetres_is_not_counted():
    assert not weigh(20, 30, 1, 0, where=distance_from([6, 10, 10], BALL.shape) < 0.5).counted.any()


@pytest.mark.parametrize("power", [0.5, 2])
def test_a_contrast_curve_does_not_change_the_networks_input(power):
    scan = white_matter()
    other = scan.images * np.random.default_rng(0).uniform(0.8, 1.1, scan.images.shape).astype("f4")

    def channels(power):
        own = scan._replace(images=scan.images**power)
        return pair_channels(pair_input_of(own, other**power, tissue_levels(own)))

    assert channels(1).shape[-1] == PAIR_CHANNELS
    assert np.abs(channels(1)[..., 6:9]).max() > 1
    np.testing.assert_allclose(channels(power), channels(1), atol=1e-3)
