"""The volumes of a participant's sessions on one scale, and the changes between them.

Two labellings of one brain differ by more than a year of atrophy, so a change is not taken from their difference. The
labellings only give a region's mean size over the sessions. How it differs between them is the mean Jacobian of each
session's deformable registration over that region (`volume_changes.py`).

These volumes therefore differ a little from each session's own table. The outer CSF, the intracranial volume and a
session that was not registered keep the difference of their labellings, which has no standard error.
"""

import math
from collections.abc import Mapping
from statistics import geometric_mean
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from bids_msseg.atlas.parcels import cortical_regions, cortical_structures
from bids_msseg.images.grid import Grid
from bids_msseg.longitudinal import volume_changes
from bids_msseg.longitudinal.volume_changes import Tracked


class RegisteredSession(NamedTuple):
    """A session's registration, and the mm3 of each of its labels in each cell of that registration's lattice."""

    tracked: Tracked
    label_mm3: sparse.csr_array


class VolumeChange(NamedTuple):
    """Of one structure, from an earlier session to a later one. What is not known is NaN."""

    from_mm3: float
    to_mm3: float
    percent: float
    standard_error_percent: float


class Volumetry(NamedTuple):
    """By session: each structure's volume, and the registration if there is one. `regions` weigh its cells."""

    volumes: dict[str, dict[str, float]]
    tracked: dict[str, Tracked]
    regions: dict[str, Float[np.ndarray, "x y z"]]

    def changes(self, earlier: str, later: str) -> dict[str, VolumeChange]:
        before, after, errors = self.volumes[earlier], self.volumes[later], {}
        if earlier in self.tracked and later in self.tracked:
            errors = volume_changes.standard_errors(self.tracked[earlier], self.tracked[later], self.regions)
        return {
            name: VolumeChange(
                from_mm3=before[name],
                to_mm3=after[name],
                percent=100 * (after[name] / before[name] - 1) if before[name] else math.nan,
                standard_error_percent=100 * errors.get(name, math.nan),
            )
            for name in before
            if name in after
        }

    def held_to(self, reported: Mapping[str, Mapping[str, float]], new: str) -> "Volumetry":
        """The frozen sessions keep their `reported` volumes. The new one gets the mean of what its changes predict."""
        volumes = {session: self.volumes[session] | dict(own) for session, own in reported.items()}
        volumes[new] = dict(self.volumes[new])
        frozen = [session for session in reported if session in self.tracked and new in self.tracked]
        for name in self.regions.keys() & volumes[new].keys():
            if known := [own for own in frozen if self.volumes[own].get(name) and volumes[own][name]]:
                volumes[new][name] *= geometric_mean(volumes[own][name] / self.volumes[own][name] for own in known)
        return self._replace(volumes=volumes)


def count_labels(
    tracked: Tracked, structures: Int[np.ndarray, "x y z"], parcels: Int[np.ndarray, "x y z"] | None, grid: Grid
) -> RegisteredSession:
    """`grid` is that of both images, in the atlas's mm. A lesion has the label of the structure that it moves with."""
    known = np.isin(structures, np.concatenate(list(volume_changes.tracked_labels().values())), kind="table")
    structures = structures * known
    counts = volume_changes.count_in_cells(tracked.registration, structures, grid)
    if parcels is not None:
        counts += volume_changes.count_in_cells(tracked.registration, parcels, grid)
    return RegisteredSession(tracked, counts)


def follow_volumes(
    labelled: Mapping[str, Mapping[str, float]], registered: Mapping[str, RegisteredSession]
) -> Volumetry:
    """`labelled` has each session's own volumes. Those stand where a session or a structure was not registered."""
    volumes = {session: dict(own) for session, own in labelled.items()}
    if len(registered) < 2:
        return Volumetry(volumes, {}, {})
    # In the fit's order, so that rounding cannot depend on the order in time.
    sessions = sorted(registered, key=lambda session: registered[session].tracked.position)
    tracked = {session: registered[session].tracked for session in sessions}
    counts = sum(registered[session].label_mm3 for session in sessions)
    regions = volume_changes.region_weights(counts, _region_labels(), tracked[sessions[0]].registration.lattice)
    for name, weights in regions.items():
        if all(name in volumes[session] for session in sessions):
            jacobians = {session: volume_changes.relative_volume(tracked[session], weights) for session in sessions}
            at_midpoint = math.fsum(volumes[session][name] for session in sessions) / math.fsum(jacobians.values())
            for session in sessions:
                volumes[session][name] = at_midpoint * jacobians[session]
    return Volumetry(volumes, tracked, regions)


def _region_labels() -> dict[str, list[int]]:
    """The labels of each structure, parcel and lobe, for each side and for both together."""
    cortex = cortical_regions()
    both_sides = {
        name: [label for side in sides for label in cortex[side]] for name, sides in cortical_structures().items()
    }
    return volume_changes.tracked_labels() | cortex | both_sides
