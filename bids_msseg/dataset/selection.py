"""The rule that chooses one image of a contrast among several. docs/inputs.md states it for users."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bids_msseg.dataset.filters import ENTITY_KEYS, Filter, matches
from bids_msseg.dataset.scan import Choice
from bids_msseg.errors import InputError

SCANNER_FIELDS = (
    "Manufacturer",
    "ManufacturersModelName",
    "MagneticFieldStrength",
    "RepetitionTime",
    "EchoTime",
    "InversionTime",
    "FlipAngle",
)
_NO_AGENT = re.compile(r"|no|none|n/a|native|false|(pre|non|no)(gad|gd|contrast)?", re.IGNORECASE)
_AGENT_IN_ACQUISITION = re.compile(r"(post)?(gad|gd)|post(contrast)?", re.IGNORECASE)


@dataclass(frozen=True)
class Candidate:
    path: Path
    entities: dict[str, Any]
    metadata: dict[str, Any]
    well_named: bool

    @property
    def enhanced(self) -> bool:
        """Whether its name or its sidecar says that a contrast agent was given."""
        agent = self.entities.get("ceagent") or self.metadata.get("ContrastBolusIngredient") or ""
        return not _NO_AGENT.fullmatch(str(agent)) or bool(
            _AGENT_IN_ACQUISITION.fullmatch(self.entities.get("acquisition", ""))
        )


def _slice_thickness(candidate: Candidate) -> float:
    import nibabel as nib

    try:
        return round(float(max(nib.load(candidate.path).header.get_zooms()[:3])), 1)  # type: ignore[attr-defined]
    except Exception:
        # Whatever is wrong with it, it comes last; if chosen all the same, loading it names the cause.
        return math.inf


def _label_count(candidate: Candidate) -> int:
    return sum(name in candidate.entities for name in ENTITY_KEYS if name not in ("run", "echo", "part"))


_PREFERENCES: tuple[tuple[str, Callable[[Candidate], Any]], ...] = (
    ("valid BIDS name", lambda candidate: not candidate.well_named),
    ("no contrast agent", lambda candidate: candidate.enhanced),
    ("thinnest slices", _slice_thickness),
    ("fewest labels", _label_count),
    ("first echo", lambda candidate: int(candidate.entities.get("echo", 0))),
    ("first run", lambda candidate: int(candidate.entities.get("run", 0))),
    ("first in alphabetical order", lambda candidate: candidate.path.name),
)


def choose(candidates: Sequence[Candidate], wanted: Filter) -> tuple[Candidate, Choice]:
    """The best of the candidates that pass the filter, and the record of that choice."""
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
    for reason, rank in _PREFERENCES:
        if len(left) > 1 and len(set(ranks := [rank(candidate) for candidate in left])) > 1:
            left = [candidate for candidate, value in zip(left, ranks, strict=True) if value == min(ranks)]
            reasons.append(reason)
    best = left[0]
    scanner = {name: best.metadata[name] for name in SCANNER_FIELDS if name in best.metadata}
    paths = tuple(candidate.path for candidate in candidates)
    return best, Choice(best.path, paths, ", ".join(reasons) or "only candidate", scanner)
