"""How well a segmentation agrees with manual labels on the same grid, and the threshold at which it agrees best."""

import math

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from bids_msseg.lesions.description import connected_lesions

# The paper's bands of manual lesion load: each name with its upper bound in ml.
LOAD_BANDS = {"no lesions": 0.0, "up to 2 ml": 2.0, "2 to 10 ml": 10.0, "over 10 ml": math.inf}
SMALLEST_LESION_MM3 = 3.0
DETECTED_SHARE = 0.1
UNSCORED = 255
THRESHOLDS = tuple(step / 100 for step in range(1, 100))


def lesion_agreement(
    found: Bool[np.ndarray, "x y z"], manual: Bool[np.ndarray, "x y z"], voxel_mm3: float
) -> dict[str, float | str]:
    """Volumes, and where the manual mask has any lesion, overlap by voxel and by lesion."""
    ours, theirs, both = (int(np.count_nonzero(mask)) for mask in (found, manual, found & manual))
    ml = voxel_mm3 / 1000
    scores: dict[str, float | str] = {
        "band": next(name for name, bound in LOAD_BANDS.items() if theirs * ml <= bound),
        "manual_ml": theirs * ml,
        "found_ml": ours * ml,
        "volume_error_ml": (ours - theirs) * ml,
        "absolute_error_ml": abs(ours - theirs) * ml,
    }
    if not theirs:
        return scores
    detected, confirmed = _share_covered(manual, found, voxel_mm3), _share_covered(found, manual, voxel_mm3)
    return scores | {
        "dice": 2 * both / (ours + theirs),
        "precision": both / ours if ours else math.nan,
        "recall": both / theirs,
        "lesion_f1": 2 * detected * confirmed / (detected + confirmed) if detected + confirmed else 0.0,
    }


def structure_agreement(
    found: Int[np.ndarray, "x y z"], manual: Int[np.ndarray, "x y z"], voxel_mm3: float
) -> dict[int, dict[str, float]]:
    """Overlap and volumes for each label that the manual image has. Its `UNSCORED` voxels count for nothing."""
    scored = manual != UNSCORED
    found, manual = found[scored], manual[scored]
    ours, theirs, both = (
        np.bincount(labels, minlength=manual.max(initial=0) + 1) for labels in (found, manual, manual[found == manual])
    )
    return {
        int(label): {
            "dice": 2 * both[label] / (ours[label] + theirs[label]),
            "precision": both[label] / ours[label] if ours[label] else math.nan,
            "recall": both[label] / theirs[label],
            "manual_ml": theirs[label] * voxel_mm3 / 1000,
            "found_ml": ours[label] * voxel_mm3 / 1000,
            "volume_error_ml": (ours[label] - theirs[label]) * voxel_mm3 / 1000,
            "absolute_error_ml": abs(ours[label] - theirs[label]) * voxel_mm3 / 1000,
        }
        for label in np.flatnonzero(theirs)
    }


def summarise(scores: pd.DataFrame) -> dict[str, float]:
    """Means in which each participant counts once, and the correlation of found with manual volume."""
    people = scores.groupby("participant_id").mean(numeric_only=True)
    volumes = people[["manual_ml", "found_ml"]]
    varied = len(people) > 2 and (volumes.nunique() > 1).all()
    correlation = np.corrcoef(volumes.to_numpy().T)[0, 1] if varied else math.nan
    return {"participants": len(people), "scans": len(scores), **people.mean(), "pearson_r": correlation}


def dice_by_threshold(
    probability: Float[np.ndarray, "x y z"], manual: Bool[np.ndarray, "x y z"]
) -> Float[np.ndarray, " thresholds"]:
    possible = probability > 0
    values, right, size = probability[possible], manual[possible], np.count_nonzero(manual)
    return np.array([2 * right[values > at].sum() / ((values > at).sum() + size) for at in THRESHOLDS])


def best_threshold(curves: pd.DataFrame) -> float:
    """The column with the highest mean over participants, or the middle one of a tie. Rows are scans, indexed by
    participant."""
    means = curves.groupby(level=0).mean().mean()
    tied = means.index[means >= means.max() - 1e-12]
    return float(tied[len(tied) // 2])


def held_out_thresholds(curves: pd.DataFrame) -> list[float]:
    """For each scan, the best threshold on the other participants, since a person's own visits are much alike."""
    others = {person: curves[curves.index != person] for person in curves.index.unique()}
    chosen = {person: best_threshold(rest) if len(rest) else math.nan for person, rest in others.items()}
    return [chosen[person] for person in curves.index]


def _share_covered(mask: Bool[np.ndarray, "x y z"], cover: Bool[np.ndarray, "x y z"], voxel_mm3: float) -> float:
    voxels, lesion = connected_lesions(mask)
    sizes, covered = np.bincount(lesion), np.bincount(lesion, cover[tuple(voxels.T)])
    counted = sizes * voxel_mm3 > SMALLEST_LESION_MM3 - 1e-3
    return float(np.mean(covered[counted] >= DETECTED_SHARE * sizes[counted])) if counted.any() else 0.0
