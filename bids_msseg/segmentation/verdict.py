"""From measures to pass, warn or fail.

The limits lie between the values of sound scans and those of deliberately degraded ones. They catch gross failures, so
a pass does not mean that the volumes are unaffected.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from bids_msseg.result import Quality
from bids_msseg.segmentation.identity import misnamed
from bids_msseg.segmentation.quality import CONTRADICTED
from bids_msseg.segmentation.trouble_words import BRAIN_SHARE
from bids_msseg.words import measure_name, plain_name

STRIPPED_BELOW = 0.5
BRAIN_FOUND = 0.1
LINED_UP = 0.25
SESSION_AGREEMENT = "SessionAgreement"


class Check(NamedTuple):
    """A measure outside `usual` warns, and one outside `possible` fails.

    `reason` has places for the `value` and for the `limit` that it passed. Before a % sign, they are percentages.
    """

    measure: str
    usual: tuple[float, float]
    possible: tuple[float, float]
    reason: str

    def explain(self, value: float) -> str:
        limit = self.usual[0] if value < self.usual[0] else self.usual[1]
        scale = 100 if "{value}%" in self.reason else 1
        return self.reason.format(value=_apart(scale * value, scale * limit), limit=f"{scale * limit:g}")


def _at_least(measure: str, usual: float, possible: float, reason: str) -> Check:
    return Check(measure, (usual, math.inf), (possible, math.inf), reason)


def _at_most(measure: str, usual: float, possible: float, reason: str) -> Check:
    return Check(measure, (-math.inf, usual), (-math.inf, possible), reason)


LOOK = "Look at the overlays before using the volumes."
HEADER = "Check that the image is a brain and that its header has the right orientation and voxel size."
_LOW, _HIGH = "is {value}, and should be at least {limit}.", "is {value}, and should be at most {limit}."
CHECKS = (
    _at_least("AtlasFit", 0.2, BRAIN_FOUND, f"The atlas explains the image poorly: its fit {_LOW} {HEADER}"),
    _at_least(
        "TissueContrast",
        1.0,
        0.2,
        f"Grey and white matter are hard to tell apart: their contrast {_LOW} Add a T1w image if there is one.",
    ),
    _at_most("MeshDistortion", 0.45, 0.8, f"The atlas had to be deformed unusually far: its distortion {_HIGH} {LOOK}"),
    _at_most(
        "AffineAnisotropy",
        1.3,
        1.6,
        f"The head has unusual proportions: the atlas's longest stretch over its shortest {_HIGH} {HEADER}",
    ),
    _at_least(
        "Coverage",
        0.6,
        0.6,
        "The images show only {value}% of the brain, and {limit}% is needed. Give a scan of the whole head.",
    ),
    Check(
        "BrainVolumeMl",
        (750, 1900),
        (450, 2500),
        "The brain's volume is {value} ml. Beyond {limit} ml, that is implausible for an adult. " + HEADER,
    ),
    Check(
        "GrayMatterFraction",
        (0.42, 0.7),
        (0.25, 0.85),
        "Grey matter makes up {value}% of the brain. Beyond {limit}%, that is implausible. " + LOOK,
    ),
    _at_most("Asymmetry", 0.1, 0.4, "The hemispheres differ by {value}% in volume. Over {limit}% is unusual. " + LOOK),
    _at_most(
        "LesionFraction", 0.1, 0.3, "Lesions make up {value}% of the brain. Over {limit}% is implausible. " + LOOK
    ),
    *(
        _at_most(
            measure,
            0.3,
            math.inf,
            f"The intensities of {{value}}% of the {plain_name(name)} contradict that label. "
            f"Over {{limit}}% is unusual. {LOOK}",
        )
        for name, measure in CONTRADICTED.items()
    ),
)
UNFINISHED = f"The atlas was still far from its place when the fit ran out of steps. {LOOK}"
BROKEN = "The fit ended in values that are not finite, so none of its results can be used. Please report this scan."
SESSION_CHECK = _at_least(
    SESSION_AGREEMENT,
    0.55,
    0.35,
    f"It resembles none of the other sessions: its best correlation with one {_LOW} "
    "Check that all are of the same person.",
)


def judge(measures: Mapping[str, float], contrasts: Sequence[str], warnings: Sequence[str]) -> Quality:
    failures: list[str] = []
    doubts, of_images = list(warnings), list(warnings)
    for check in (each for each in (*CHECKS, *_contrast_checks(contrasts), SESSION_CHECK) if each.measure in measures):
        value = measures[check.measure]
        low, high = check.usual
        if not low <= value <= high:
            reason = check.explain(value)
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
        failures, doubts = [f"{BROKEN} (The first is the {measure_name(broken)}.)"], []
    stripped = {name: measures[f"Scalp{name}"] < STRIPPED_BELOW for name in contrasts}
    return Quality(
        status="fail" if failures else "warn" if doubts else "pass",
        reasons=(*failures, *doubts),
        measures=dict(measures),
        skull_stripped=stripped,
        intracranial_volume_reliable=not any(stripped.values()) and measures["Coverage"] >= 1 - BRAIN_SHARE,
    )


def _apart(value: float, limit: float) -> str:
    """With three digits, or as many more as tell it from the limit. Large numbers are written out."""
    texts = (f"{value:.{digits}g}" if abs(value) < 100 else f"{value:.{digits - 3}f}" for digits in range(3, 18))
    return next((text for text in texts if float(text) != float(f"{limit:g}")), f"{value:g}")


def _contrast_checks(contrasts: Sequence[str]) -> Iterator[Check]:
    reference, *others = contrasts
    thick = "The slices are {value} mm thick. Above {limit} mm,"
    if set(contrasts) <= {"T2w", "PDw"}:
        reason = f"{thick} lesions beside the ventricles pass for CSF without a T1w or FLAIR. Add either."
        yield _at_most("SliceThicknessMm", 4.5, math.inf, reason)
    else:
        yield _at_most("SliceThicknessMm", 7.5, math.inf, f"{thick} volumes are biased. Compare like with like.")
    for name in contrasts:
        reason = (
            f"In the {name}, {{value}}% of the brain is clipped at the image's maximum. "
            "Over {limit}% can hide lesions. Use the unclipped image."
        )
        yield _at_most(f"Saturated{name}", 0.02, math.inf, reason)
        reason = (
            f"The air around the head has ghosts in the {name}, as after motion. They have {{value}}% of the brain's "
            "brightness, and over {limit}% is unusual. Use another run if there is one."
        )
        yield _at_most(f"Ghosting{name}", 0.03, math.inf, reason)
    for name in others:
        reason = (
            f"Left and right are flipped in the {name} or in the {reference}: they match {{value}} times as well when "
            "one is mirrored. Convert both again from DICOM."
        )
        yield _at_most(f"MirrorGain{name}", 1.0, 1.0, reason)
        reason = (
            f"The {name} does not line up with the {reference}: the agreement of their edges {_LOW} "
            "Check that both are of the same person and visit."
        )
        yield _at_least(f"EdgeAgreement{name}", LINED_UP, 0.12, reason)
    for name in contrasts if others else ():
        reason = f"The {name} shows only part of the brain ({{value}}%). The other contrasts were used for the rest."
        yield _at_least(f"Coverage{name}", 0.95, -math.inf, reason)
