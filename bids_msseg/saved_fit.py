"""What is kept of a scan's fit. `<scan>_fit.npz` and `Segmentation.fit` hold it as named arrays."""

from collections.abc import Mapping, Sequence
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
    distortion: the strengths of gradient distortion, and their errors. to_scanner: from the atlas's mm to those from
    the isocentre. Releases before 0.3.0 kept neither.
    """

    field: Float[np.ndarray, "3 x y z"]
    lattice: Float[np.ndarray, "4 4"]
    position: Int[np.ndarray, ""]
    stretch: Float[np.ndarray, "3"]
    drift_errors: Float[np.ndarray, " session"]
    distortion: Float[np.ndarray, "2 2"] | None = None
    to_scanner: Float[np.ndarray, "4 4"] | None = None


class Comparisons(NamedTuple):
    """A session against each of the other `sessions`, at the reference's voxels that could be lesion in any.

    gained: the probability that only this session has lesion there. lacked: that only the other has.
    covered: whether both show the place. contrasts: of those that were compared, the one that shows lesions best.
    possible: the probability of a gain that is not counted, which releases before 0.3.0 did not keep.
    """

    sessions: Shaped[np.ndarray, " other"]
    contrasts: Shaped[np.ndarray, " other"]
    voxels: Int[np.ndarray, " voxel"]
    atlas_mm: Float[np.ndarray, "voxel 3"]
    gained: Float[np.ndarray, "other voxel"]
    lacked: Float[np.ndarray, "other voxel"]
    covered: Bool[np.ndarray, "other voxel"]
    possible: Float[np.ndarray, "other voxel"] | None = None


class ImageDifferences(NamedTuple):
    """A row for each other session and shared contrast. The measures are those of `longitudinal/likeness.py`."""

    sessions: Shaped[np.ndarray, " row"]
    contrasts: Shaped[np.ndarray, " row"]
    sharper_mm: Float[np.ndarray, " row"]
    sharper_voxels: Float[np.ndarray, " row"]
    noise: Float[np.ndarray, " row"]
    contrast: Float[np.ndarray, " row"]


class Reference(NamedTuple):
    """A frozen session's side of its registration and comparison with a later one, whose file has to keep it."""

    session: str
    tracking: Tracking | None
    comparisons: Comparisons | None


# An array is stored under its record's prefix and its field's name, but for these names of released formats.
_PREFIXES: dict[Any, str] = {
    Parameters: "",
    LesionVoxels: "candidate_",
    Tracking: "tracked_",
    Comparisons: "compared_",
    TroubleCells: "trouble_",
    ImageDifferences: "differences_",
}
_REFERENCES = "references"
_STORED_AS = {
    "csf": "fluid",
    "tracked_position": "tracked_index",
    "compared_sessions": "compared_with",
    "compared_contrasts": "compared_in",
}


class SavedFit(NamedTuple):
    """Only a session that was fitted with others has `tracking`, `comparisons` and `differences`.

    Only one that was fitted against frozen sessions has `references`. Releases before 0.3.0 kept no `trouble` and no
    `differences`.
    """

    parameters: Parameters
    lesions: LesionVoxels
    tracking: Tracking | None = None
    comparisons: Comparisons | None = None
    trouble: TroubleCells | None = None
    differences: ImageDifferences | None = None
    references: tuple[Reference, ...] = ()

    def arrays(self) -> dict[str, np.ndarray]:
        arrays = _arrays_of(self[:-1], "")
        if self.references:
            arrays[_REFERENCES] = np.array([each.session for each in self.references])
        for index, reference in enumerate(self.references):
            arrays |= _arrays_of(reference[1:], f"{_REFERENCES}_{index}_")
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "SavedFit":
        """Raises TypeError if a record lacks one of its arrays."""

        def fields(kind: Any, prefix: str = "") -> dict[str, np.ndarray]:
            names = {field: prefix + _stored_name(kind, field) for field in kind._fields}
            return {field: arrays[name] for field, name in names.items() if name in arrays}

        def optional(kind: Any, prefix: str = "") -> Any:
            return kind(**found) if (found := fields(kind, prefix)) else None

        references = tuple(
            Reference(str(session), *(optional(kind, f"{_REFERENCES}_{index}_") for kind in (Tracking, Comparisons)))
            for index, session in enumerate(arrays.get(_REFERENCES, ()))
        )
        return cls(
            Parameters(**fields(Parameters)),
            LesionVoxels(**fields(LesionVoxels)),
            optional(Tracking),
            optional(Comparisons),
            optional(TroubleCells),
            optional(ImageDifferences),
            references,
        )


def _arrays_of(records: Sequence[Any], prefix: str) -> dict[str, np.ndarray]:
    return {
        prefix + _stored_name(type(record), field): value
        for record in records
        if record is not None
        for field, value in record._asdict().items()
        if value is not None
    }


def _stored_name(kind: Any, field: str) -> str:
    name = _PREFIXES[kind] + field
    return _STORED_AS.get(name, name)
