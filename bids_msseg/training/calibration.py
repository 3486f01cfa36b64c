"""Fitting the calibration of `lesions/calibration.py`, on the answers of models that never saw these scans.

The shift and the sampler's weight are those whose outlines have the best mean Dice. The probability that a candidate is
real is a logistic regression. Both are drawn towards a start, so that a few scans cannot upset them. Raters differ
between sites, so each site counts alike, and each person within a site.
"""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.optimize import minimize
from scipy.special import expit

from bids_msseg.lesions.calibration import Calibration, Prediction, find_candidates, predictors, samplers_say
from bids_msseg.statistics.agreement import DETECTED_SHARE

SHIFTS, SAMPLER_WEIGHTS = np.arange(-30, 31) / 10, np.arange(13) / 2
# The Dice that a shift of 1 from its start has to gain. Where lesions can hardly be seen, Dice rewards wild guesses.
SHIFT_COST = 0.04
# The same for the sampler's weight, which moves far fewer voxels.
SAMPLER_COST = 0.001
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
    dice = np.average([_dice_by_outline(answer) for answer in answers], axis=0, weights=weights)
    cost = SHIFT_COST * (SHIFTS - start.shift) ** 2 + SAMPLER_COST * (SAMPLER_WEIGHTS[:, None] - start.sampler) ** 2
    row, column = np.unravel_index(np.argmax(dice - cost), dice.shape)
    shift, sampler = float(SHIFTS[column]), float(SAMPLER_WEIGHTS[row])
    design, real = zip(*(_candidates(answer, Calibration(shift, sampler)) for answer in answers), strict=True)
    each = np.repeat(weights, [len(own) for own in real])
    coefficients = _logistic(np.concatenate(design), np.concatenate(real), each, start.coefficients)
    return Calibration(shift, sampler, *coefficients)


def _dice_by_outline(answer: Answer) -> Float[np.ndarray, "sampler shift"]:
    log_odds, say = answer.prediction.log_odds, samplers_say(answer.prediction.sampled, answer.spacing)
    near = log_odds + SAMPLER_WEIGHTS[-1] * say > -SHIFTS[-1]
    log_odds, say, truth, drawn = log_odds[near], say[near], answer.truth[near], answer.truth.sum()
    masks = (log_odds + weight * say > -SHIFTS[:, None] for weight in SAMPLER_WEIGHTS)
    return np.array([2 * found[:, truth].sum(axis=1) / np.maximum(found.sum(axis=1) + drawn, 1) for found in masks])


def _candidates(answer: Answer, outline: Calibration) -> tuple[Float[np.ndarray, "n 4"], Bool[np.ndarray, " n"]]:
    """Each candidate's predictors, and whether the raters' mask confirms it by the rule of lesion F1."""
    found = find_candidates(answer.prediction, outline, answer.spacing)
    sizes, covered = (np.bincount(found.owner, each, 1) for each in (None, answer.truth.flat[found.voxels]))
    return predictors(answer.prediction, found)[1:], (covered >= DETECTED_SHARE * sizes)[1:]


def _logistic(design: np.ndarray, y: np.ndarray, weights: np.ndarray, start: Sequence[float]) -> list[float]:
    """The coefficients. Only the last, the intercept, may be negative."""

    def cost(curve: Float[np.ndarray, "4"]) -> tuple[float, Float[np.ndarray, "4"]]:
        odds, moved = design @ curve, (curve - start) / PRIOR_SD
        value = weights @ (np.logaddexp(0, odds) - y * odds) + moved @ moved / 2
        return value, design.T @ (weights * (expit(odds) - y)) + moved / PRIOR_SD

    return minimize(cost, start, jac=True, bounds=[*[(0, None)] * (len(start) - 1), (None, None)]).x.tolist()
