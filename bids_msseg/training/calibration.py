"""Fitting the calibration of `lesions/calibration.py`, on the answers of models that never saw these scans.

The shift is the one whose outlines have the best mean Dice. The probability that a candidate is real is a logistic
regression, drawn towards a start so that a few scans cannot upset it. Raters differ between sites, so each
site counts alike, and each person within a site.
"""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.optimize import minimize
from scipy.special import expit

from bids_msseg.lesions.calibration import Calibration, Prediction, find_candidates, predictors
from bids_msseg.statistics.agreement import DETECTED_SHARE

SHIFTS = np.arange(-3, 3.01, 0.1)
# The Dice that a shift of 1 from its start has to gain. Where lesions can hardly be seen, Dice rewards wild guesses.
SHIFT_COST = 0.04
# The standard deviation of each coefficient about its start.
PRIOR_SD = 1.0


class Answer(NamedTuple):
    """A model's prediction on a scan that it was not trained on, beside the raters' mask."""

    site: str
    person: str
    prediction: Prediction
    truth: Bool[np.ndarray, "slice x y"]
    spacing: Float[np.ndarray, "3"]


def fit_calibration(answers: Sequence[Answer], start: Calibration) -> Calibration:
    """Without any lesion to learn from, `start` stands."""
    if not any(answer.truth.any() for answer in answers):
        return start
    visits = Counter(answer.person for answer in answers)
    people = Counter(site for site, _ in {(answer.site, answer.person) for answer in answers})
    weights = np.array([len(visits) / len(people) / people[each.site] / visits[each.person] for each in answers])
    dice = np.average([_dice_by_shift(answer) for answer in answers], axis=0, weights=weights)
    shift = float(SHIFTS[np.argmax(dice - SHIFT_COST * (SHIFTS - start.shift) ** 2)])
    design, real = zip(*(_candidates(answer, shift) for answer in answers), strict=True)
    each = np.repeat(weights, [len(own) for own in real])
    return Calibration(shift, *_logistic(np.concatenate(design), np.concatenate(real), each, start[1:]))


def _dice_by_shift(answer: Answer) -> Float[np.ndarray, " shift"]:
    log_odds = answer.prediction.log_odds
    near = log_odds > -SHIFTS[-1]
    found = log_odds[near] + SHIFTS[:, None] > 0
    return 2 * found[:, answer.truth[near]].sum(axis=1) / np.maximum(found.sum(axis=1) + answer.truth.sum(), 1)


def _candidates(answer: Answer, shift: float) -> tuple[Float[np.ndarray, "n 4"], Bool[np.ndarray, " n"]]:
    """Each candidate's predictors, and whether the raters' mask confirms it by the rule of lesion F1."""
    found = find_candidates(answer.prediction.log_odds, shift, answer.spacing)
    sizes, covered = (np.bincount(found.owner, each, 1) for each in (None, answer.truth.flat[found.voxels]))
    return predictors(answer.prediction, found)[1:], (covered >= DETECTED_SHARE * sizes)[1:]


def _logistic(design: np.ndarray, y: np.ndarray, weights: np.ndarray, start: Sequence[float]) -> list[float]:
    """The coefficients. Only the last, the intercept, may be negative."""

    def cost(curve: Float[np.ndarray, "4"]) -> tuple[float, Float[np.ndarray, "4"]]:
        odds, moved = design @ curve, (curve - start) / PRIOR_SD
        value = weights @ (np.logaddexp(0, odds) - y * odds) + moved @ moved / 2
        return value, design.T @ (weights * (expit(odds) - y)) + moved / PRIOR_SD

    return minimize(cost, start, jac=True, bounds=[*[(0, None)] * (len(start) - 1), (None, None)]).x.tolist()
