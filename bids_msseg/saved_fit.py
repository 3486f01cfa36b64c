"""What is kept of a scan's fit. `<scan>_fit.npz` and `Segmentation.fit` hold it as named arrays."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped


class Parameters(NamedTuple):
    """The paper's point estimate. Intensities are logs of the bias-corrected images.

    gaussian_mm3: the volume inside the skull that each Gaussian explains.
    node_positions: the deformed fine mesh, in the atlas's mm.
    csf: the intensity of pure CSF, which release 0.1.0 did not estimate.
    """

    contrasts: Shaped[np.ndarray, " contrast"]
    class_names: Shaped[np.ndarray, " class"]
    gaussian_class: Int[np.ndarray, " gaussian"]
    gaussian_weights: Float[np.ndarray, " gaussian"]
    gaussian_mm3: Float[np.ndarray, " gaussian"]
    means: Float[np.ndarray, "gaussian contrast"]
    covariances: Float[np.ndarray, "gaussian contrast contrast"]
    bias_coefficients: Float[np.ndarray, "contrast 5 6 5"]
    node_positions: Float[np.ndarray, "node 3"]
    atlas_to_world: Float[np.ndarray, "4 4"]
    csf: Float[np.ndarray, " contrast"] | None = None


class LesionVoxels(NamedTuple):
    """The reference's voxels that have any probability of lesion, so that another threshold needs no new fit.

    voxels: flat indices in C order. labels: the structure that each is if it is not lesion.
    real: within a candidate's outline, the probability that it is a lesion. Only a calibrated network gives it.
    """

    voxels: Int[np.ndarray, " voxel"]
    probability: Float[np.ndarray, " voxel"]
    labels: Int[np.ndarray, " voxel"]
    atlas_mm: Float[np.ndarray, "voxel 3"]
    real: Float[np.ndarray, " voxel"] | None = None

    def real_image(self, shape: tuple[int, ...]) -> Float[np.ndarray, "x y z"] | None:
        if self.real is None:
            return None
        image = np.zeros(shape, np.float32)
        image.flat[self.voxels] = self.real
        return image


# No image shows it; the far side of the head is folded onto it; it is like no tissue; it is a solid mass.
TROUBLES = ("missing", "folded", "outlier", "block")


class TroubleCells(NamedTuple):
    """The cells of the brain, about 3 mm wide, whose labels cannot be trusted.

    world_mm: their centres, in the reference's space. kinds: indices into `TROUBLES`.
    cortex_mm3: how much cerebral cortex the atlas expects in each.
    """

    world_mm: Float[np.ndarray, "cell 3"]
    kinds: Int[np.ndarray, " cell"]
    cortex_mm3: Float[np.ndarray, " cell"]


class Tracking(NamedTuple):
    """A session's deformable registration to the midpoint of all sessions.

    field: displacements in mm. lattice: the affine of their grid. position: the session's place in the fit's order.
    stretch: the scanner's error of scale along each axis. drift_errors: its uncertainty, against each session.
    """

    field: Float[np.ndarray, "3 x y z"]
    lattice: Float[np.ndarray, "4 4"]
    position: Int[np.ndarray, ""]
    stretch: Float[np.ndarray, "3"]
    drift_errors: Float[np.ndarray, " session"]


class Comparisons(NamedTuple):
    """A session against each of the other `sessions`, at the reference's voxels that could be lesion in any.

    gained: the probability that only this session has lesion there. lacked: that only the other has.
    covered: whether both show the place. contrasts: of those that were compared, the one that shows lesions best.
    """

    sessions: Shaped[np.ndarray, " other"]
    contrasts: Shaped[np.ndarray, " other"]
    voxels: Int[np.ndarray, " voxel"]
    atlas_mm: Float[np.ndarray, "voxel 3"]
    gained: Float[np.ndarray, "other voxel"]
    lacked: Float[np.ndarray, "other voxel"]
    covered: Bool[np.ndarray, "other voxel"]


# An array is stored under its record's prefix and its field's name, but for these names of released formats.
_PREFIXES: dict[Any, str] = {
    Parameters: "",
    LesionVoxels: "candidate_",
    Tracking: "tracked_",
    Comparisons: "compared_",
    TroubleCells: "trouble_",
}
_STORED_AS = {
    "csf": "fluid",
    "tracked_position": "tracked_index",
    "compared_sessions": "compared_with",
    "compared_contrasts": "compared_in",
}


class SavedFit(NamedTuple):
    """Only a session of a joint fit has `tracking` and `comparisons`. Releases before 0.3.0 kept no `trouble`."""

    parameters: Parameters
    lesions: LesionVoxels
    tracking: Tracking | None = None
    comparisons: Comparisons | None = None
    trouble: TroubleCells | None = None

    def arrays(self) -> dict[str, np.ndarray]:
        records: list[Any] = [record for record in self if record is not None]
        return {
            _stored_name(type(record), field): value
            for record in records
            for field, value in record._asdict().items()
            if value is not None
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "SavedFit":
        """Raises TypeError if a record lacks one of its arrays."""

        def fields(kind: Any) -> dict[str, np.ndarray]:
            return {field: arrays[name] for field in kind._fields if (name := _stored_name(kind, field)) in arrays}

        tracking, comparisons, trouble = fields(Tracking), fields(Comparisons), fields(TroubleCells)
        return cls(
            Parameters(**fields(Parameters)),
            LesionVoxels(**fields(LesionVoxels)),
            Tracking(**tracking) if tracking else None,
            Comparisons(**comparisons) if comparisons else None,
            TroubleCells(**trouble) if trouble else None,
        )


def _stored_name(kind: Any, field: str) -> str:
    name = _PREFIXES[kind] + field
    return _STORED_AS.get(name, name)
