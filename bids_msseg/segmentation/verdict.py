"""From measures to pass, warn or fail."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from bids_msseg.result import Quality
from bids_msseg.segmentation.identity import misnamed
from bids_msseg.segmentation.quality import CONTRADICTED
from bids_msseg.segmentation.trouble_words import BRAIN_SHARE

STRIPPED_BELOW = 0.5
BRAIN_FOUND = 0.1
LINED_UP = 0.25
SESSION_AGREEMENT = "SessionAgreement"


class Check(NamedTuple):
    """A measure outside `usual` warns, and one outside `possible` fails."""

    measure: str
    usual: tuple[float, float]
    possible: tuple[float, float]
    advice: str


def _at_least(measure: str, usual: float, possible: float, advice: str) -> Check:
    return Check(measure, (usual, math.inf), (possible, math.inf), advice)


def _at_most(measure: str, usual: float, possible: float, advice: str) -> Check:
    return Check(measure, (-math.inf, usual), (-math.inf, possible), advice)


LOOK = "Look at the overlays before using the volumes."
HEADER = "Check that the image is a brain and that its header has the right orientation and voxel size."
CHECKS = (
    _at_least("AtlasFit", 0.2, BRAIN_FOUND, f"The atlas explains the image poorly. {HEADER}"),
    _at_least(
        "TissueContrast", 1.0, 0.2, "Gray and white matter are hard to tell apart. Add a T1w image if there is one."
    ),
    _at_most("MeshDistortion", 0.45, 0.8, f"The atlas had to be deformed unusually far. {LOOK}"),
    _at_most("AffineAnisotropy", 1.3, 1.6, f"The head has unusual proportions. {HEADER}"),
    _at_least("Coverage", 0.6, 0.6, "Too much of the brain is in no image. Give a scan of the whole head."),
    Check("BrainVolumeMl", (750, 1900), (450, 2500), f"The brain's volume is implausible for an adult. {HEADER}"),
    Check("GrayMatterFraction", (0.42, 0.7), (0.25, 0.85), f"The share of gray matter is implausible. {LOOK}"),
    _at_most("Asymmetry", 0.1, 0.4, f"The hemispheres differ unusually in volume. {LOOK}"),
    _at_most("LesionFraction", 0.1, 0.3, f"The lesion load is implausibly high. {LOOK}"),
    *(
        _at_most(measure, 0.3, math.inf, f"The intensities of much of the {name} contradict that label. {LOOK}")
        for name, measure in CONTRADICTED.items()
    ),
)
UNFINISHED = f"The atlas was still far from its place when the fit ran out of steps. {LOOK}"
BROKEN = "The fit ended in values that are not finite, so none of its results can be used. Please report this scan."
SESSION_CHECK = _at_least(
    SESSION_AGREEMENT, 0.55, 0.35, "It resembles none of the other sessions. Check that all are of the same person."
)


def judge(measures: Mapping[str, float], contrasts: Sequence[str], warnings: Sequence[str]) -> Quality:
    failures: list[str] = []
    doubts, of_images = list(warnings), list(warnings)
    for check in (each for each in (*CHECKS, *_contrast_checks(contrasts), SESSION_CHECK) if each.measure in measures):
        value = measures[check.measure]
        low, high = check.usual
        if not low <= value <= high:
            side, limit = ("least", low) if value < low else ("most", high)
            reason = f"{check.advice} ({check.measure} is {_apart(value, limit)}; expected at {side} {limit:g}.)"
            (doubts if check.possible[0] <= value <= check.possible[1] else failures).append(reason)
            # Ghosts are found without the fit, and can be why an image has lost its contrast.
            if check.measure.startswith("Ghosting"):
                of_images.append(reason)
    names = list(misnamed(measures, contrasts))
    doubts += [reason for certain, reason in names if not certain]
    # The other checks judge an image by its name. But a fit that found no brain says nothing of an image's tissues, and
    # neither does one with which the image does not line up.
    placed = measures["AtlasFit"] >= BRAIN_FOUND and all(
        measures[f"EdgeAgreement{name}"] >= LINED_UP for name in contrasts[1:]
    )
    if wrong := [reason for certain, reason in names if certain and placed]:
        failures, doubts = wrong, of_images
    else:
        failures += [reason for certain, reason in names if certain and measures["AtlasFit"] >= BRAIN_FOUND]
    if broken := next((name for name, value in measures.items() if not math.isfinite(value)), None):
        # Every other reason would be a guess.
        failures, doubts = [f"{BROKEN} ({broken} is {measures[broken]}.)"], []
    stripped = {name: measures[f"Scalp{name}"] < STRIPPED_BELOW for name in contrasts}
    return Quality(
        status="fail" if failures else "warn" if doubts else "pass",
        reasons=(*failures, *doubts),
        measures=dict(measures),
        skull_stripped=stripped,
        intracranial_volume_reliable=not any(stripped.values()) and measures["Coverage"] >= 1 - BRAIN_SHARE,
    )


def _apart(value: float, limit: float) -> str:
    """With three digits, or as many more as tell it from the limit."""
    return next(text for digits in range(3, 18) if float(text := f"{value:.{digits}g}") != limit)


def _contrast_checks(contrasts: Sequence[str]) -> Iterator[Check]:
    reference, *others = contrasts
    if set(contrasts) <= {"T2w", "PDw"}:
        advice = "In thick slices without a T1w or FLAIR, lesions beside the ventricles pass for CSF. Add either."
        yield _at_most("SliceThicknessMm", 4.5, math.inf, advice)
    else:
        advice = "The slices are so thick that volumes are biased. Compare like with like."
        yield _at_most("SliceThicknessMm", 7.5, math.inf, advice)
    for name in contrasts:
        advice = f"Part of the brain is clipped at the {name}'s maximum, which hides lesions. Use the unclipped image."
        yield _at_most(f"Saturated{name}", 0.02, math.inf, advice)
        advice = f"The air around the head has ghosts in the {name}, as after motion. Use another run if there is one."
        yield _at_most(f"Ghosting{name}", 0.03, math.inf, advice)
    for name in others:
        advice = (
            f"Left and right are flipped in the {name} or in the {reference}: they match better when one is mirrored. "
            "Convert both again from DICOM."
        )
        yield _at_most(f"MirrorGain{name}", 1.0, 1.0, advice)
        advice = f"The {name} does not line up with the {reference}. Check that both are of the same person and visit."
        yield _at_least(f"EdgeAgreement{name}", LINED_UP, 0.12, advice)
    for name in contrasts if others else ():
        advice = f"The {name} shows only part of the brain, and the other contrasts were used for the rest."
        yield _at_least(f"Coverage{name}", 0.95, -math.inf, advice)
