"""Whether each image is the contrast that its name says, by the order of its tissues' intensities."""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations

import numpy as np

from bids_msseg.model.fit import Fit
from bids_msseg.segmentation.labelling import Labelling
from bids_msseg.segmentation.preparation import Prepared

Range = tuple[float, float]
ANY = (-math.inf, math.inf)
_T1_WEIGHTED: dict[str, tuple[Range, Range]] = {"Gray": ((0, 1.02), (0, 1.08)), "Fluid": ((0, 0.9), (0, 1.15))}
# The usual and the possible intensities of each tissue, as multiples of white matter's.
EXPECTED_INTENSITIES: dict[str, dict[str, tuple[Range, Range]]] = {
    "T1w": _T1_WEIGHTED,
    "UNIT1": _T1_WEIGHTED,
    "FLAIR": {"Gray": ((0.98, math.inf), (0.93, math.inf)), "Fluid": ((0, 1.0), (0, 1.3))},
    "T2w": {"Gray": ((0.98, math.inf), ANY), "Fluid": ((1.35, math.inf), (0.9, math.inf))},
    "PDw": {"Gray": ((0.98, math.inf), (0.9, math.inf)), "Fluid": ((0.6, 2.2), ANY)},
}
# Two contrasts that correlate better than this are one image.
MOST_ALIKE = 0.995


def identity_measures(scan: Prepared, fit: Fit, labelling: Labelling) -> dict[str, float]:
    voxels, layout = scan.voxels, scan.problem.layout
    means, measures = np.asarray(fit.intensities.gaussians.means, float), {}
    for column, name in enumerate(voxels.contrasts):
        measures[f"Gray{name}"] = math.exp(means[layout.gray, column] - means[layout.white, column])
        measures[f"Fluid{name}"] = float(np.asarray(fit.intensities.csf)[column])
    for (one, first), (other, second) in combinations(enumerate(voxels.contrasts), 2):
        chosen = np.flatnonzero((labelling.parenchyma_prior > 0.5) & voxels.observed(first) & voxels.observed(second))
        pair = np.exp(labelling.corrected[chosen[::11]][:, [one, other]].T, dtype=float)
        varies = pair.size and np.ptp(pair, axis=1).all()
        measures[f"Likeness{first}{second}"] = float(np.corrcoef(pair)[0, 1]) if varies else 0.0
    return measures


def misnamed(measures: Mapping[str, float], contrasts: Sequence[str]) -> Iterator[tuple[bool, str]]:
    """For each contradiction between a name and an image: whether it is certain, and the reason."""
    for first, second in combinations(contrasts, 2):
        if (likeness := measures[f"Likeness{first}{second}"]) > MOST_ALIKE:
            finding = f"The {first} and the {second} are the same image: their correlation is {likeness:.3f}."
            yield True, f"{finding} Remove or replace the one that is misnamed."
    for name in contrasts:
        levels = {tissue: measures[f"{tissue}{name}"] for tissue in EXPECTED_INTENSITIES[name]}
        usual, possible = (
            all(
                ranges[kind][0] <= levels[tissue] <= ranges[kind][1]
                for tissue, ranges in EXPECTED_INTENSITIES[name].items()
            )
            for kind in range(2)
        )
        if not usual:
            like = _looks_like(*levels.values())
            finding = f"looks like a {like} image" if like != name else "has unusual contrast"
            figures = f"Cortex is {levels['Gray']:.2f} and CSF {levels['Fluid']:.2f} times as bright as white matter."
            advice = "Check that the file is named for what it holds, or leave it out with --contrasts."
            yield not possible, f"The {name} {finding}. {figures} {advice}"


def _looks_like(gray: float, csf: float) -> str:
    if csf > 0.9:
        return "T2w" if csf > 1.35 else "PDw"
    return "FLAIR" if gray > 1 else "T1w"
