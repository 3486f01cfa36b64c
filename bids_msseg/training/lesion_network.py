"""Training the lesion network in folds, so that its calibration comes from scans that a model never saw.

Each of three models leaves out a third of the sites, or of the people where there are fewer sites. It then answers for
those, with a template that was made without them too. The calibration is fitted to all these answers, and the three
models together are the ensemble.
"""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bids_msseg.lesions.calibration import CALIBRATED_AS, Calibration, Prediction
from bids_msseg.lesions.lesion_input import LESION_CHANNELS
from bids_msseg.lesions.network import LesionNetwork, calibrated_as
from bids_msseg.lesions.normal_template import Template, mean_template
from bids_msseg.lesions.planes import PLANES
from bids_msseg.lesions.unet import random_weights
from bids_msseg.simulation.implants import LesionShape
from bids_msseg.threads import each
from bids_msseg.training.calibration import Answer, fit_calibration
from bids_msseg.training.cases import Fitted, cases_of, healthy_totals
from bids_msseg.training.descent import train_model
from bids_msseg.training.examples import Example
from bids_msseg.training.patches import draw_patch
from bids_msseg.training.settings import LesionSettings

FOLDS = len(PLANES)
UNFITTED = dict.fromkeys(CALIBRATED_AS, Calibration())

logger = logging.getLogger(__name__)


class Start(NamedTuple):
    """What training begins with. With a `template`, no other is made."""

    ensemble: Sequence[Mapping[str, np.ndarray]] = ()
    template: Template | None = None
    calibrations: Mapping[str, Calibration] = UNFITTED


def deal_folds(scans: Sequence[Fitted]) -> list[set[str]]:
    """The people whom each model leaves out. A single labelled person cannot be left out."""
    labelled = [scan for scan in scans if scan.labelled]
    by = "site" if len({scan.site for scan in labelled}) >= FOLDS else "person"
    groups = list(dict.fromkeys(getattr(scan, by) for scan in labelled))
    left_out = [groups[fold::FOLDS] if len(groups) > 1 else [] for fold in range(FOLDS)]
    return [{scan.person for scan in scans if getattr(scan, by) in own} for own in left_out]


def template_of(scans: Sequence[Fitted], start: Start) -> Template:
    return mean_template(healthy_totals(scans).values()) if start.template is None else start.template


def _predict(network: LesionNetwork, example: Example) -> Prediction:
    """In half precision, as those of all scans are kept at once."""
    tabulated = network.tabulate(example.network_input, example.mirrored, example.standard, example.csf_share)
    prediction = network.predict(tabulated)
    return Prediction._make(image.astype(np.float16) for image in prediction)


def answers_of(network: LesionNetwork, scans: Sequence[Fitted]) -> list[tuple[str, Answer]]:
    """For every labelled example, with the contrast that it is calibrated as."""
    return [
        (
            calibrated_as(example.network_input),
            Answer(scan.site, scan.person, _predict(network, example), example.truth > 0.5, example.grid.spacing),
        )
        for scan in scans
        if scan.labelled
        for example in scan.examples.values()
    ]


def fit_calibrations(answers: Sequence[tuple[str, Answer]], start: Mapping[str, Calibration]) -> dict[str, Calibration]:
    return {
        name: fit_calibration([answer for own, answer in answers if own == name], start[name]) for name in CALIBRATED_AS
    }


def train_lesion_network(
    scans: Sequence[Fitted],
    shapes: Sequence[LesionShape],
    start: Start,
    settings: LesionSettings,
    work: Path,
    request: dict[str, Any],
) -> LesionNetwork:
    """With checkpoints in `work`. The models train side by side."""
    folds = deal_folds(scans)

    def train_fold(fold: int) -> tuple[dict[str, np.ndarray], list[tuple[str, Answer]]]:
        own = replace(settings, random_seed=(settings.random_seed + fold) % 2**32)
        kept = [scan for scan in scans if scan.person not in folds[fold]]
        cases, chances = cases_of(kept, start.template)
        weights = train_model(
            lambda random: draw_patch(random, cases[random.choice(len(cases), p=chances)], shapes),
            _first_weights(start, fold, own.random_seed),
            own,
            work / f"model-{fold + 1}.npz",
            request,
        )
        alone = LesionNetwork([weights], template_of(kept, start), start.calibrations)
        return weights, answers_of(alone, [scan for scan in scans if scan.person in folds[fold]])

    # With fewer threads than folds, a core would idle through the last one.
    ensemble, answers = zip(*each(train_fold, range(FOLDS), threads=FOLDS), strict=True)
    if not any(answers):
        logger.warning("One person's scans cannot calibrate the network. Add more, or distrust lesion_probability.")
    calibrations = fit_calibrations([answer for own in answers for answer in own], start.calibrations)
    return LesionNetwork(ensemble, template_of(scans, start), calibrations)


def _first_weights(start: Start, fold: int, seed: int) -> Mapping[str, np.ndarray]:
    """A network of release 0.2.0 has the first of today's channels, in other units. It starts blind to the rest."""
    if not start.ensemble:
        return random_weights(np.random.default_rng(seed), LESION_CHANNELS)
    weights = start.ensemble[fold % len(start.ensemble)]
    more = LESION_CHANNELS - weights["mix/kernel"].shape[2]
    return {**weights, "mix/kernel": np.pad(weights["mix/kernel"], [(0, 0), (0, 0), (0, more), (0, 0)])}
