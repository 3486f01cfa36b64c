"""The saved sessions of a participant, read back as `longitudinal/` takes them."""

from functools import cached_property

import numpy as np
from jaxtyping import Int

from bids_msseg.atlas.labels import LESION, WHOLE_BRAIN, label_table
from bids_msseg.atlas.parcels import PARCELS, cortical_regions, cortical_structures
from bids_msseg.derivatives.automatic import AutomaticResult, Revision, painted, read_revision
from bids_msseg.derivatives.change_tables import LESION_LOAD
from bids_msseg.derivatives.measures import STRUCTURES, label_names, read_measures
from bids_msseg.derivatives.saved import INTRACRANIAL
from bids_msseg.longitudinal.records import tracked_of
from bids_msseg.longitudinal.revised import Marks, with_marks
from bids_msseg.longitudinal.visits import Visit, visit_of
from bids_msseg.longitudinal.volumetry import RegisteredSession, count_labels
from bids_msseg.saved_fit import Tracking


class SavedSession(AutomaticResult):
    """A session's automatic result, and what corrections have made of it on disk."""

    @property
    def label(self) -> str:
        return f"ses-{self.scan.session}"

    @cached_property
    def revision(self) -> Revision | None:
        return read_revision(self.scan)

    @cached_property
    def labelled_volumes(self) -> dict[str, float]:
        """The volumes of its own tables. A name without a side is the mean of left and right."""
        measures = read_measures(self.scan, self.scan.quality(), self.record)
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
        parcels = np.asarray(self.image(name).dataobj) if self.scan.has(name) else None
        grid = self.grid.moved(self.scan.transform("atlas"))
        return count_labels(tracked_of(tracking), self.structures, parcels, grid)

    def painted_numbers(self) -> Int[np.ndarray, "x y z"]:
        """At each voxel, the number that its lesion or possible lesion has in the tables."""
        if self.revision is not None:
            return painted(self.revision.listed, self.grid.shape, self.revision.numbers)
        return self.automatic_numbers()

    def automatic_numbers(self) -> Int[np.ndarray, "x y z"]:
        return self.painted_rows([row["lesion"] for row in self.rows])

    def was_compared_with(self, earlier: "SavedSession") -> bool:
        return self.fit.comparisons is not None and earlier.scan.name in self.fit.comparisons.sessions

    def contrast_compared(self, earlier: "SavedSession") -> str:
        compared = self.fit.comparisons
        assert compared is not None
        return str(compared.contrasts[list(compared.sessions).index(earlier.scan.name)])

    def _alone(self) -> Visit:
        """Its own lesions, compared with nothing."""
        own, nothing = self.fit.lesions, np.zeros(len(self.fit.lesions.voxels))
        voxels, mask = np.transpose(np.unravel_index(own.voxels, self.grid.shape)), self.mask.flat[own.voxels]
        compared = nothing, nothing, nothing, nothing > 0
        return Visit(self.grid, self.scan.transform("atlas"), voxels, own.atlas_mm.astype(float), mask, *compared)

    def automatic_visits(self, earlier: "SavedSession") -> tuple[Visit, Visit]:
        """An earlier session and this one. If they were not compared, they still share the subject's mesh."""
        if not self.was_compared_with(earlier):
            return earlier._alone(), self._alone()
        kept = {reference.session: reference.comparisons for reference in self.fit.references}
        theirs = kept.get(earlier.scan.name) or earlier.fit.comparisons
        assert theirs is not None and self.fit.comparisons is not None
        before, after = (
            visit_of(record, other.scan.name, own.mask_voxels, own.grid, own.scan.transform("atlas"))
            for record, own, other in ((theirs, earlier, self), (self.fit.comparisons, self, earlier))
        )
        return before, after

    def visits(self, earlier: "SavedSession") -> tuple[Visit, Visit]:
        """The same, with the corrected masks."""
        if self.revision is None and earlier.revision is None:
            return self.automatic_visits(earlier)
        return with_marks(self.automatic_visits(earlier), (earlier.marks(), self.marks()))

    def marks(self) -> Marks:
        mask, ruled_out = self.revision[:2] if self.revision else (self.mask_voxels, self.mask_voxels[:0])
        return Marks(mask, ruled_out, self.structures)
