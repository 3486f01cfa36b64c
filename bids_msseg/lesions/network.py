"""The lesion network as a whole: its models, its template of normal appearance and its calibrations."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from bids_msseg.lesions.calibration import CALIBRATED_AS, Calibration, Prediction, Slices
from bids_msseg.lesions.lesion_input import LARGEST_Z, LesionInput, lesion_input_of
from bids_msseg.lesions.network_input import ANATOMY, INPUT_CONTRASTS, NetworkInput
from bids_msseg.lesions.normal_template import Places, Template
from bids_msseg.lesions.planes import mean_log_odds, tabulate_channels
from bids_msseg.lesions.tiles import Inputs, Rows, in_box
from bids_msseg.threads import together

# The template is stored in bytes, in steps of this z-score.
TEMPLATE_STEP = 1 / 25
# A voxel with more CSF than this is never lesion, whatever the network says.
MOST_CSF = 0.5
# The hemispheres match to about this distance.
MIRROR_MM = 2.0


class Tabulated(NamedTuple):
    """All that a prediction needs of a scan. What it is made from can then be freed.

    possible: where a contrast shows the voxel, and it is not CSF. The last two are as in `Prediction`.
    """

    inputs: Inputs
    thickness_mm: float
    possible: Bool[np.ndarray, "slice x y"]
    deep: Slices
    asymmetry: Slices


class LesionNetwork(NamedTuple):
    """`calibrations` has one for each of `CALIBRATED_AS`."""

    ensemble: Sequence[Mapping[str, np.ndarray]]
    template: Template
    calibrations: Mapping[str, Calibration]

    def arrays(self) -> dict[str, np.ndarray]:
        """What an atlas folder stores beside the weights."""
        return {
            "template": np.rint(self.template / TEMPLATE_STEP).clip(-127, 127).astype(np.int8),
            "calibration": np.array([self.calibrations[name] for name in CALIBRATED_AS]),
        }

    @classmethod
    def from_arrays(
        cls, ensemble: Sequence[Mapping[str, np.ndarray]], arrays: Mapping[str, np.ndarray]
    ) -> "LesionNetwork":
        calibrations = dict(zip(CALIBRATED_AS, map(Calibration._make, arrays["calibration"].tolist()), strict=True))
        return cls(ensemble, arrays["template"] * np.float32(TEMPLATE_STEP), calibrations)

    def tabulate(
        self,
        scan: NetworkInput,
        mirrored: Float[np.ndarray, "slice x y 3"],
        places: Places,
        csf_share: Slices,
        rows: Rows | None = None,
    ) -> Tabulated:
        """With the `rows` of `in_box`, `scan`, `mirrored` and `places` are lists of voxels and not boxes."""
        lesion_input = lesion_input_of(scan, mirrored, places, self.template)
        inputs, asymmetry = together(
            lambda: tabulate_channels(lesion_input, rows), lambda: _asymmetry(lesion_input, calibrated_as(scan), rows)
        )
        possible = in_box(np.any(scan.images, axis=-1), rows) & (csf_share < MOST_CSF)
        deep = scan.anatomy[..., ANATOMY.index("white")] + scan.anatomy[..., ANATOMY.index("nuclei")]
        return Tabulated(inputs, scan.thickness_mm, possible, in_box(deep, rows), asymmetry)

    def predict(self, scan: Tabulated) -> Prediction:
        """The log odds are minus infinity where no lesion is possible."""
        odds = mean_log_odds(self.ensemble, scan.inputs, scan.thickness_mm)
        return Prediction(np.where(scan.possible, odds, np.float32(-np.inf)), scan.deep, scan.asymmetry)


def _asymmetry(lesion_input: LesionInput, contrast: str, rows: Rows | None) -> Slices:
    """A voxel's z-score less the most lesion-like one near its mirror image. What is missing counts as white matter."""
    sign, index = -1 if contrast == "T1w" else 1, INPUT_CONTRASTS.index(contrast)
    own, other = (
        in_box(np.nan_to_num(sign * each[index]), rows) for each in (lesion_input.scores, lesion_input.mirrored)
    )
    reach = np.rint(MIRROR_MM / np.array([lesion_input.thickness_mm, 1, 1])).astype(int)
    return np.clip(own - ndimage.maximum_filter(other, 2 * reach + 1), -LARGEST_Z, LARGEST_Z)


def calibrated_as(scan: NetworkInput) -> str:
    shown = (name for name in CALIBRATED_AS if scan.images[..., INPUT_CONTRASTS.index(name)].any())
    return next(shown, CALIBRATED_AS[-1])
