"""The saved sessions of a participant, read back as `longitudinal/` takes them."""

from functools import cached_property

import numpy as np
from jaxtyping import Int
from nibabel import Nifti1Image

from bids_msseg.atlas.labels import LESION, WHOLE_BRAIN, label_table
from bids_msseg.atlas.parcels import PARCELS, cortical_regions, cortical_structures
from bids_msseg.derivatives.change_tables import LESION_LOAD
from bids_msseg.derivatives.measures import STRUCTURES, label_names, read_measures
from bids_msseg.derivatives.saved import INTRACRANIAL, SavedScan
from bids_msseg.images.grid import Grid
from bids_msseg.lesions.description import lesion_voxels, possible_voxels
from bids_msseg.longitudinal.records import tracked_of
from bids_msseg.longitudinal.visits import Visit, visit_of
from bids_msseg.longitudinal.volumetry import RegisteredSession, count_labels
from bids_msseg.saved_fit import SavedFit, Tracking


class SavedSession:
    """Each file is read once, when it is first needed."""

    def __init__(self, scan: SavedScan) -> None:
        self.scan, self.label = scan, f"ses-{scan.session}"

    @cached_property
    def fit(self) -> SavedFit:
        return self.scan.fit()

    @cached_property
    def record(self) -> dict:
        return self.scan.provenance()

    @cached_property
    def labels(self) -> Nifti1Image:
        return self.scan.image("dseg.nii.gz")

    @cached_property
    def labelled_volumes(self) -> dict[str, float]:
        """The volumes of its own tables. A name without a side is the mean of left and right."""
        measures = read_measures(self.scan, self.scan.quality())
        volumes = {WHOLE_BRAIN: measures["brain_mm3"], INTRACRANIAL: measures["icv_mm3"]}
        if "lesion_volume_mm3" in measures:
            volumes[LESION_LOAD] = measures["lesion_volume_mm3"]
        inside = [label.name for label in label_table().values() if label.intracranial and label.number != LESION]
        parts = {name: label_names(name) for name in STRUCTURES} | {name: [name] for name in inside}
        parts |= cortical_structures() | {name: [name] for name in cortical_regions()}
        return volumes | {
            name: sum(measures[side] for side in sides) / len(sides)
            for name, sides in parts.items()
            if all(side in measures for side in sides)
        }

    def registered(self, tracking: Tracking) -> RegisteredSession:
        name = f"seg-{PARCELS}_dseg.nii.gz"
        parcels = np.asarray(self.scan.image(name).dataobj) if self.scan.has(name) else None
        grid = Grid(self.labels.shape, self.scan.transform("atlas") @ self.labels.affine)
        return count_labels(tracked_of(tracking), np.asarray(self.labels.dataobj), self.fit.lesions, parcels, grid)

    @cached_property
    def listed_lesions(self) -> tuple[Int[np.ndarray, "x y z"], int]:
        """At each voxel, its row from 1 in the table of lesions followed by that of possible ones; and their count."""
        # The tables describe the fit, even if the labels were since edited.
        mask = (visit := self.alone()).painted(visit.mask)
        listed, rows = lesion_voxels(mask), np.zeros(mask.shape, np.int32)
        if (real := self.fit.lesions.real_image(mask.shape)) is not None:
            chances = [row["lesion_probability"] for row in self.scan.lesions()]
            listed += possible_voxels(mask, real, self.labels.header.get_best_affine(), chances)
        for row, voxels in enumerate(listed, start=1):
            rows[tuple(voxels.T)] = row
        return rows, len(listed)

    def was_compared_with(self, earlier: "SavedSession") -> bool:
        return self.fit.comparisons is not None and earlier.scan.name in self.fit.comparisons.sessions

    def alone(self) -> Visit:
        """Its own lesions, compared with nothing."""
        grid, own = Grid(self.labels.shape, self.labels.affine), self.fit.lesions
        voxels, nothing = np.transpose(np.unravel_index(own.voxels, grid.shape)), np.zeros(len(own.voxels))
        mask = own.probability > self.record["Settings"]["lesion_threshold"]
        compared = nothing, nothing, nothing, nothing > 0
        return Visit(grid, self.scan.transform("atlas"), voxels, own.atlas_mm.astype(float), mask, *compared)

    def visits(self, earlier: "SavedSession") -> tuple[Visit, Visit]:
        """An earlier session and this one. If they were not compared, they still share the subject's mesh."""
        if not self.was_compared_with(earlier):
            return earlier.alone(), self.alone()
        kept = {reference.session: reference.comparisons for reference in self.fit.references}
        theirs = kept.get(earlier.scan.name) or earlier.fit.comparisons
        assert theirs is not None and self.fit.comparisons is not None
        before, after = (
            visit_of(
                record,
                other.scan.name,
                np.asarray(own.labels.dataobj),
                Grid(own.labels.shape, own.labels.affine),
                own.scan.transform("atlas"),
            )
            for record, own, other in ((theirs, earlier, self), (self.fit.comparisons, self, earlier))
        )
        return before, after
