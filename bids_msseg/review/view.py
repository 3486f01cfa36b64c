"""A scan's images as the page takes them: bytes, in a box around the brain, with axes towards right, front and top."""

import threading
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float, Int, UInt8
from nibabel.affines import apply_affine, voxel_sizes
from scipy import ndimage
from werkzeug.exceptions import NotFound

from bids_msseg.atlas.labels import label_table
from bids_msseg.corrections.masks import edited_in_place
from bids_msseg.corrections.outcomes import commonest_number
from bids_msseg.corrections.review import ReviewedScan, with_earlier_sessions
from bids_msseg.derivatives.change_files import ChangeFiles
from bids_msseg.derivatives.saved import ENHANCEMENT, POST_CONTRAST_IMAGE, SavedScan, corrected_suffix
from bids_msseg.errors import InputError
from bids_msseg.longitudinal.intensity_matching import matched
from bids_msseg.reports.slices import Frame, is_intracranial
from bids_msseg.review.listing import stamp_of
from bids_msseg.settings import DRAWN_ON
from bids_msseg.workflow.participant.corrected_changes import change_rows
from bids_msseg.workflow.participant.lesion_history import participant_numbers

STRUCTURES = "structures"
# The images that come from a post-contrast T1w, under the names of their buttons.
_AFTER_CONTRAST = {"Post-contrast": POST_CONTRAST_IMAGE, "Enhancement": ENHANCEMENT}
# The brain's 97th percentile gets this byte, which leaves room for lesions that are twice as bright.
BRIGHT_BYTE = 120


class ScanView:
    """`lock` guards `result`, which keeps what it has read."""

    def __init__(self, scan: SavedScan) -> None:
        self.scan, self.stamp, self.lock = scan, stamp_of(scan), threading.RLock()
        self.quality = scan.quality()
        if self.quality["Status"] in ("missing", "damaged"):
            raise InputError(" ".join(self.quality["Reasons"]))
        self.result = with_earlier_sessions(scan)
        self.result.require("dseg.nii.gz", "fit.npz")
        self.frame = Frame.around(self.result.on_grid(self.result.structures))
        self._from_reference = np.linalg.solve(self.frame.affine, self.result.grid.affine)
        self._checked: tuple | None = None

    @cached_property
    def contrasts(self) -> list[str]:
        """The one that shows lesions best comes first."""
        return [*_contrasts_of(self.result), *(name for name, own in _AFTER_CONTRAST.items() if self.scan.has(own))]

    def is_edited(self) -> bool:
        """Whether a mask was edited in place since this was last asked."""
        times = tuple(path.stat().st_mtime_ns for path in sorted(self.scan.folder.glob("*.nii.gz")))
        changed, self._checked = times != self._checked, times
        return changed and bool(edited_in_place(self.scan))

    def describe(self) -> dict[str, Any]:
        earlier = self.result.earlier
        compared = earlier and self.result.record["Settings"]["lesions"] and self.result.was_compared_with(earlier)
        shared = [name for name in self.contrasts if earlier and name in _contrasts_of(earlier)]
        return {
            "status": self.quality["Status"],
            "reasons": self.quality["Reasons"],
            "shape": self.frame.labels.shape,
            "affine": self.frame.affine[:3].tolist(),
            "spacing": voxel_sizes(self.frame.affine).tolist(),
            "version": str(self.stamp),
            "contrasts": self.contrasts,
            "bright": BRIGHT_BYTE,
            "colours": {own.number: own.color for own in label_table().values() if own.intracranial},
            "session": f"ses-{self.scan.session}",
            "earlier": {"session": earlier.label, "contrasts": shared} if earlier and compared and shared else None,
        }

    def in_frame(self, voxels: Float[np.ndarray, "n 3"]) -> Int[np.ndarray, "n 3"]:
        """From indices of the reference."""
        return np.rint(apply_affine(self._from_reference, voxels)).astype(int)

    @cached_property
    def _numbers(self) -> Int[np.ndarray, "x y z"]:
        changes = change_rows(ChangeFiles(self.scan.root, self.scan.participant)) if self.result.earlier else []
        numbers = participant_numbers(self.result, changes) if changes else self.result.painted_numbers()
        return np.where(numbers, numbers, self.result.automatic_numbers()) if self.result.revision else numbers

    def number_at(self, voxels: Int[np.ndarray, "n 3"]) -> int | None:
        """The number that the saved tables give to what lies there. A lesion that is just added has none yet."""
        return commonest_number(self._numbers, voxels)

    def is_in_brain(self, mm: Float[np.ndarray, "3"]) -> bool:
        voxel = np.rint(apply_affine(np.linalg.inv(self.frame.affine), mm)).astype(int)
        inside = ((voxel >= 0) & (voxel < self.frame.labels.shape)).all()
        return bool(inside and label_table()[self.frame.labels[*voxel]].intracranial)

    def voxels(self, contrast: str, *, earlier: bool) -> UInt8[np.ndarray, "x y z"]:
        """An earlier session's image is aligned with this one's, and given its contrast and bias field."""
        if contrast == STRUCTURES and not earlier:
            return (self.frame.labels * (self.frame.labels < 256)).astype(np.uint8)
        other = self.result.earlier
        if contrast not in self.contrasts or (earlier and (other is None or contrast not in _contrasts_of(other))):
            raise NotFound("This scan has no such image.")
        image = self.frame.arrange(self.scan.image(_file_of(self.result, contrast)))
        if contrast == "Enhancement":
            # Tissue that gains nothing is dark grey, and a gain of a third is as bright as the brain elsewhere.
            return np.clip((image - 0.8) * (2 * BRIGHT_BYTE), 0, 255).astype(np.uint8)
        few = (slice(None, None, 2),) * 3
        sample = image[few][is_intracranial(self.frame.labels[few]) & (image[few] > 0)]
        scale = np.float32(BRIGHT_BYTE / np.percentile(sample, 97) if sample.size else 1)
        shown = self._aligned(other, contrast, image) if earlier and other else image
        return np.clip(shown * scale + np.float32(0.5), 0, 255).astype(np.uint8)

    def _aligned(self, other: ReviewedScan, contrast: str, own: Float[np.ndarray, "x y z"]) -> np.ndarray:
        image = other.scan.image(_file_of(other, contrast))
        to_voxels = np.linalg.inv(image.affine) @ self.scan.motion_to(other.scan) @ self.frame.affine
        moved = ndimage.affine_transform(np.asarray(image.dataobj), to_voxels, output_shape=own.shape, order=1)
        both = is_intracranial(self.frame.labels) & (own > 0) & (moved > 0)
        return matched(own * both, moved.clip(0), voxel_sizes(self.frame.affine)) if both.sum() > 1000 else moved


def _file_of(result: ReviewedScan, contrast: str) -> str:
    return _AFTER_CONTRAST.get(contrast) or corrected_suffix(contrast, result.record["Reference"])


def _contrasts_of(result: ReviewedScan) -> list[str]:
    return [name for name in DRAWN_ON if name in result.record["Contrasts"] and result.scan.has(_file_of(result, name))]
