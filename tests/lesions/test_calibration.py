import numpy as np
import pytest
from scipy import ndimage
from scipy.special import expit

from bids_msseg.lesions.calibration import Calibration, Prediction, calibrate, find_candidates, predictors
from bids_msseg.simulation.implants import texture
from bids_msseg.training.calibration import Answer, fit_calibration
from tests.lesions.boxes import distance_from

SHAPE, MM = (16, 24, 48), np.ones(3)
PLAIN = Calibration()


def spots(*peaks):
    """Log odds that fall by 1.5 a mm from each peak. A peak is its place along the last axis, and its height."""
    return np.max([height - 1.5 * distance_from([8, 12, at], SHAPE) for at, height in peaks], axis=0).astype("f4")


def typical(odds):
    return Prediction(odds, np.ones(SHAPE), np.ones(SHAPE))


def test_a_sure_lesion_keeps_its_outline_and_a_doubtful_one_is_a_candidate_outside_the_mask():
    odds = spots((12, 7), (36, 0.8))
    probability, real = calibrate(typical(odds), PLAIN, MM)
    assert np.array_equal(probability > 0.5, (odds > 0) & (np.arange(48) < 24))
    assert real[8, 12, 12] > 0.95
    assert 0.02 < real[8, 12, 36] < 0.5
    assert probability[8, 12, 36] == pytest.approx(real[8, 12, 36])


def test_a_doubtful_spot_does_not_enter_the_mask_through_a_sure_lesions_halo():
    probability, _ = calibrate(typical(spots((12, 7), (18, 0.8))), PLAIN, MM)
    assert probability[8, 12, 18] <= 0.5 < probability[8, 12, 16]


@pytest.mark.parametrize("threshold", [0.1, 0.25, 0.4, 0.5, 0.8])
@pytest.mark.parametrize("seed", range(3))
def test_no_threshold_leaves_a_hollow_shell(seed, threshold):
    """Wherever a voxel is in the mask, so is each neighbour of which the network is surer."""
    odds = 3 * texture(np.random.default_rng(seed), SHAPE, 1.5) - 4
    mask = calibrate(typical(odds), PLAIN, MM)[0] > threshold
    faintest_neighbour_in_mask = ndimage.minimum_filter(np.where(mask, odds, np.inf), 3)
    assert mask.any()
    assert mask[odds > faintest_neighbour_in_mask].all()


def test_nothing_gives_nothing():
    assert not np.any(calibrate(typical(np.full(SHAPE, -np.inf, "f4")), PLAIN, MM))


def test_the_fit_recovers_the_raters_outline_and_how_often_they_agree():
    random, answers = np.random.default_rng(0), []
    for person in range(400):
        odds = spots(*((at, random.uniform(1, 8)) for at in (8, 24, 40)))
        found = find_candidates(odds, 0.0, MM)
        prediction = Prediction(odds, np.full(SHAPE, random.random()), np.full(SHAPE, random.normal(1, 2)))
        real = random.random(len(found.support)) < expit(predictors(prediction, found) @ [1.2, 1, 0.5, -1])
        truth = np.zeros(SHAPE, bool)
        truth.flat[found.voxels] = real[found.owner] & (found.owner > 0) & (found.outline > 0.5)
        answers.append(Answer("a", str(person), prediction, truth, MM))
    assert fit_calibration(answers, Calibration()) == pytest.approx((0, 1.2, 1, 0.5, -1), abs=0.35)
    narrow = [answer._replace(truth=answer.truth & (answer.prediction.log_odds > 1)) for answer in answers]
    assert fit_calibration(narrow, Calibration()).shift == pytest.approx(-1, abs=0.25)


def test_without_lesions_the_start_stands():
    assert fit_calibration([Answer("a", "1", typical(spots((12, 3))), np.zeros(SHAPE, bool), MM)], PLAIN) == PLAIN
