"""The rule that chooses one image of a contrast among several. docs/inputs.md sums it up for users."""

import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from bids_msseg.dataset.filters import ENTITY_KEYS, Filter, matches
from bids_msseg.dataset.scan import Choice
from bids_msseg.dataset.sidecars import name_parts
from bids_msseg.errors import InputError
from bids_msseg.images.grid import Grid
from bids_msseg.images.loading import read_grid

SCANNER_FIELDS = (
    "Manufacturer",
    "ManufacturersModelName",
    "MagneticFieldStrength",
    "RepetitionTime",
    "EchoTime",
    "InversionTime",
    "FlipAngle",
)
_NO_AGENT = re.compile(r"|0[.0]*|-+|n|no|none|n/?a|nativ.*|plain|false|off|pre|wo|w/o|without", re.IGNORECASE)
_BEFORE_AGENT = re.compile(
    r"(pr[a]?e|non?|un|without|w/?o|before|vor|ohne|sans|avant|sin|senza)[ _-]?(iv[ _-]?|injection de )?"
    r"(gad|gd|contrast|enh|(ce|km|mdc)(?![a-z]))|(^|[ _])-(gd|c)(?![a-z])|nativ",
    re.IGNORECASE,
)
_AFTER_AGENT = re.compile(
    r"(?i:post(?![ _-]?(er|proc|op|foss|mort|surg))|gad|gd(?!c)|contrast|enhanc"
    r"|\+c(?![a-z])|(?<![a-z])(ce|km|mdc|c\+)(?![a-z]))|(?<![A-Z])(CE|KM)(?![A-Za-z])"
)
_COMBINED = re.compile(r"rms|rss|sos|comb|merged|mean|avg|average|sum", re.IGNORECASE)
_PROTON_DENSITY = re.compile(r"^pdw?(?!.?t2)|(?-i:PDw?)$", re.IGNORECASE)
_ELSEWHERE = re.compile(r"spine|spinal|cord(?!w)|neck|cervical|thoracic|lumbar", re.IGNORECASE)
# A large brain, from left to right, back to front and bottom to top.
BRAIN_MM = (135.0, 165.0, 125.0)
# Images that cover this share of what the best one does are as good.
NEARLY_AS_MUCH = 0.88
LONGEST_PD_ECHO_S = 0.04
SAME_SPACING = 0.02


def _image_type(metadata: Mapping[str, Any]) -> set[str]:
    words = " ".join(str(metadata.get(key, "")) for key in ("ImageType", "ImageTypeText"))
    return set(re.findall(r"[A-Z0-9]+", words.upper()))


def distortion_corrected(metadata: Mapping[str, Any]) -> bool | None:
    """Whether gradient distortion was corrected, if the sidecar says. Siemens says so in the image's type."""
    stated, words = str(metadata.get("NonlinearGradientCorrection")).lower(), _image_type(metadata)
    if stated in ("true", "false"):
        return stated == "true"
    return True if words & {"DIS2D", "DIS3D"} else False if "ND" in words else None


@dataclass(frozen=True)
class Candidate:
    path: Path
    entities: dict[str, Any]
    metadata: dict[str, Any]
    well_named: bool

    @property
    def labels(self) -> list[str]:
        return [str(self.entities.get(name, "")) for name in ("acquisition", "reconstruction")]

    @property
    def enhanced(self) -> bool:
        """Whether its name or its sidecar says that a contrast agent was given."""
        agents = [str(self.metadata.get(f"ContrastBolus{key}") or "").strip() for key in ("Ingredient", "Agent")]
        words = [*self.labels, str(self.metadata.get("SeriesDescription", ""))]
        if agent := self.entities.get("ceagent"):
            agents, words = [agent], []
        if any(map(_BEFORE_AGENT.search, (*agents, *words))):
            return False
        return not all(map(_NO_AGENT.fullmatch, agents)) or any(map(_AFTER_AGENT.search, words))

    @property
    def named_elsewhere(self) -> bool:
        """Whether its name or its sidecar says that it is of the neck or the spine."""
        described = (self.metadata.get(key, "") for key in ("SeriesDescription", "BodyPart", "BodyPartExamined"))
        words = " ".join(
            map(str, (*self.labels, *(part for part in name_parts(self.path) if part[:3] == "bp-"), *described))
        )
        return bool(_ELSEWHERE.search(words)) and not re.search("brain|head", words, re.IGNORECASE)

    @property
    def proton_density(self) -> bool:
        return (self.echo_seconds or math.inf) < LONGEST_PD_ECHO_S or any(map(_PROTON_DENSITY.search, self.labels))

    @property
    def corrected(self) -> bool | None:
        return distortion_corrected(self.metadata)

    @cached_property
    def grid(self) -> Grid | None:
        """None where the header is unusable. If the image is chosen all the same, loading it names the cause."""
        try:
            return read_grid(self.path).canonical()
        except InputError:
            return None

    @property
    def coverage(self) -> float:
        """The share of a brain that its field of view could hold."""
        return 0.0 if self.grid is None else np.minimum(self.grid.spacing * self.grid.shape / BRAIN_MM, 1).prod()

    @property
    def spacing_doubt(self) -> str | None:
        """How the header's distance between slices contradicts the sidecar's, if it does."""
        stated, thickness = (self.metadata.get(key) for key in ("SpacingBetweenSlices", "SliceThickness"))
        if self.grid is None or not isinstance(stated, int | float) or not 0 < abs(stated) < math.inf:
            return None
        # Some scanners record the gap between slices in place of their distance.
        readings = [abs(stated), *([stated + thickness] if isinstance(thickness, int | float) else [])]
        if np.isclose(self.grid.spacing[:, None], readings, rtol=SAME_SPACING).any():
            return None
        # Voxels that are all finer than half a slice were resampled on purpose, and the sidecar was kept.
        if self.grid.spacing.max() < abs(stated) / 2:
            return None
        own = min(self.grid.spacing, key=lambda size: abs(size - abs(stated)))
        error = own / abs(stated) - 1
        return (
            f"has slices {own:.3g} mm apart by its header, but {abs(stated):.3g} mm by its sidecar. If the sidecar is "
            f"right, every volume is {abs(error):.0%} too {'large' if error > 0 else 'small'}. "
            "Convert it again, or correct the sidecar"
        )

    @property
    def echo_seconds(self) -> float | None:
        time = self.metadata.get("EchoTime")
        # BIDS asks for seconds, but no echo is that late: some converters write milliseconds.
        return (time / 1000 if time > 1 else time) if isinstance(time, int | float) else None


Rank = Callable[[Candidate], Any]


def _preferences(contrast: str, left: Sequence[Candidate], corrected: Callable[[], bool]) -> Iterator[tuple[str, Rank]]:
    """In order. Lower ranks are better. `left` shrinks as they are applied."""
    yield "valid BIDS name", lambda each: not each.well_named
    yield "of the brain", lambda each: each.named_elsewhere
    yield "covers the brain", lambda each: each.coverage < NEARLY_AS_MUCH * max(other.coverage for other in left)
    if contrast == "T2w":
        yield "long echo", lambda each: each.proton_density
    yield "no contrast agent", lambda each: each.enhanced
    yield "thinnest slices", lambda each: round(float(each.grid.spacing.max()), 1) if each.grid else math.inf
    if len({each.corrected for each in left}) > 1:
        wanted = corrected()
        reason = "corrected for distortion" if wanted else "uncorrected, like another session's"
        yield reason, lambda each: 0.5 if each.corrected is None else each.corrected != wanted
    if any("echo" in each.entities for each in left):
        yield "combined echoes", lambda each: "echo" in each.entities or not _COMBINED.search(" ".join(each.labels))
    labels = [name for name in ENTITY_KEYS if name not in ("run", "echo", "part")]
    yield "fewest labels", lambda each: sum(name in each.entities for name in labels)
    timed = all(each.echo_seconds for each in left)

    def echo(each: Candidate) -> float:
        number = int(each.entities.get("echo", 0))
        return number and ((timed and each.echo_seconds) or number)

    if contrast == "T2w":
        yield "long echo", lambda each: -(echo(each) or math.inf)
    else:
        yield "first echo", echo
    yield "first run", lambda each: int(each.entities.get("run", 0))
    yield "first in alphabetical order", lambda each: each.path.name


def choose(
    contrast: str, candidates: Sequence[Candidate], wanted: Filter, corrected: Callable[[], bool]
) -> tuple[Candidate, Choice]:
    """The best of the candidates that pass the filter, and the record of that choice.

    `corrected` says whether to prefer an image whose distortion was corrected, or one whose was not.
    """
    left = [candidate for candidate in candidates if matches(candidate.entities, wanted)]
    names = ", ".join(candidate.path.name for candidate in candidates)
    if not left:
        raise InputError(f"The filter file matches none of {names}. Widen the filter; a list allows several values.")
    reasons = ["filter file"] if wanted else []
    if "part" not in wanted:
        magnitudes = [candidate for candidate in left if candidate.entities.get("part", "mag") == "mag"]
        if not magnitudes:
            raise InputError(f"There is no magnitude image among {names}. Add one, or name a `part` in a filter file.")
        reasons += ["magnitude"] if len(magnitudes) < len(left) else []
        left = magnitudes
    for reason, rank in _preferences(contrast, left, corrected):
        if len(left) > 1 and len(set(ranks := [rank(candidate) for candidate in left])) > 1:
            left[:] = [candidate for candidate, value in zip(left, ranks, strict=True) if value == min(ranks)]
            reasons.append(reason)
    best = left[0]
    scanner = {name: best.metadata[name] for name in SCANNER_FIELDS if name in best.metadata}
    if best.corrected is not None:
        scanner["DistortionCorrection"] = "on" if best.corrected else "off"
    if best.corrected and (kinds := _image_type(best.metadata) & {"DIS2D", "DIS3D"}):
        scanner["DistortionCorrectionType"] = max(kinds).removeprefix("DIS")
    paths = tuple(candidate.path for candidate in candidates)
    return best, Choice(best.path, paths, ", ".join(reasons) or "only candidate", scanner, best.enhanced)
