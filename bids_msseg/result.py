"""What a segmentation consists of."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from jaxtyping import Float
from nibabel import Nifti1Image

# A volume is unreliable if more than this share of it is cut off or abnormal. Two scans of it differ by about as much.
UNRELIABLE_SHARE = 0.015


@dataclass(frozen=True)
class Quality:
    """The verdict on one scan, the reasons for anything but a pass, and the measures behind them.

    measures: by their names in `<scan>_qc.json`. `segmentation/verdict.py` has their limits.
    intracranial_volume_reliable: false if any contrast is skull-stripped, or part of the brain is in no image.
    unreliable_structures: those that this scan does not show reliably, by their names, each with the reason.
    """

    status: Literal["pass", "warn", "fail"]
    reasons: tuple[str, ...]
    measures: dict[str, float]
    skull_stripped: dict[str, bool]
    intracranial_volume_reliable: bool
    unreliable_structures: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True, repr=False)
class SegmentedScan:
    """What the model gives for one scan. Images lie on the reference image's own grid.

    reference: the contrast whose grid that is.
    labels: FreeSurfer label numbers; lesions are 99.
    lesion_probability: None when lesions are not modelled.
    probabilities: with `Settings.save_probabilities`, one volume for each entry of `volumes`, in that order.
    volumes: label number to the sum of its posterior probabilities, in mm3.
    corrected: each contrast with its bias field removed.
    transforms: for "atlas" and each other contrast, the matrix that takes a point of the reference image to the
        matching point there, both in RAS+ mm.
    fit: the fitted model, as stored in `<scan>_fit.npz`.
    """

    reference: str
    labels: Nifti1Image
    lesion_probability: Nifti1Image | None
    probabilities: Nifti1Image | None
    brain_mask: Nifti1Image
    volumes: dict[int, float]
    intracranial_volume: float
    corrected: dict[str, Nifti1Image]
    transforms: dict[str, Float[np.ndarray, "4 4"]]
    fit: dict[str, np.ndarray]
    quality: Quality
    stage_seconds: dict[str, float]
