"""A scan's lesions and changes with its corrections, in memory. The review page and every run both ask here."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from nibabel.affines import apply_affine

from bids_msseg.atlas.labels import label_table
from bids_msseg.corrections.decisions import ON_CHANGES, ON_ENHANCEMENT, ON_LESIONS, Decision
from bids_msseg.corrections.masks import GivenMask, load_mask
from bids_msseg.corrections.pending import Corrections, session_before
from bids_msseg.derivatives.saved import ENHANCEMENT, SavedScan, corrected_suffix, has_enhancement
from bids_msseg.derivatives.sessions import SavedSession
from bids_msseg.errors import InputError
from bids_msseg.images.volume import Volume
from bids_msseg.lesions.description import Voxels, lesion_voxels
from bids_msseg.lesions.growing import LONGEST_RADIUS_MM, grow_lesion
from bids_msseg.lesions.kinds import lesion_kinds
from bids_msseg.lesions.matching import nearest_lesion
from bids_msseg.lesions.outlines import Outline, Outlines
from bids_msseg.longitudinal import revised
from bids_msseg.longitudinal.lesion_changes import Change, LesionChanges, compare_visits, decided_by_masks
from bids_msseg.longitudinal.visits import Visit
from bids_msseg.settings import DRAWN_ON

Mask = Bool[np.ndarray, "x y z"]


class JudgedEnhancement(NamedTuple):
    """A decision on whether a lesion enhances. `kind` is the lesion's with it, and `flipped` if that is another."""

    voxels: Voxels
    kind: dict[str, Any]
    stands: bool
    flipped: bool


class Comparison(NamedTuple):
    before: Visit
    after: Visit
    changes: LesionChanges


class ReviewedScan(SavedSession):
    """What does not depend on the decisions, and so is worth keeping from one to the next."""

    def __init__(self, scan: SavedScan, earlier: "ReviewedScan | None" = None) -> None:
        super().__init__(scan)
        self.earlier = earlier
        self._given: dict[tuple, tuple[Mask, Volume | None]] = {}
        self._grown: dict[tuple, Voxels | None] = {}

    def require(self, *endings: str) -> None:
        if missing := [self.scan.path(ending) for ending in endings if not self.scan.has(ending)]:
            raise InputError(
                f"{missing[0]} is missing, and corrections need it. Restore it, or segment {self.scan.name} again."
            )

    @property
    def lesion_contrast(self) -> str:
        return min(self.record["Contrasts"], key=DRAWN_ON.index)

    @cached_property
    def lesion_image(self) -> Float[np.ndarray, "x y z"]:
        self.require(ending := corrected_suffix(self.lesion_contrast, self.record["Reference"]))
        return np.asarray(self.scan.image(ending).dataobj)

    def given(self, mask: GivenMask) -> tuple[Mask, Volume | None]:
        if (key := (mask.digest, mask.about.get("Space"))) not in self._given:
            self._given = {key: load_mask(mask.path, key[1], self)}
        return self._given[key]

    def grow(self, voxel: Int[np.ndarray, "3"]) -> Voxels | None:
        if (key := tuple(voxel)) not in self._grown:
            self._grown[key] = self._grow(voxel) if label_table()[self.structures[key]].intracranial else None
        return self._grown[key]

    def _grow(self, voxel: Int[np.ndarray, "3"]) -> Voxels:
        reach = np.ceil(LONGEST_RADIUS_MM / self.grid.spacing).astype(int) + 1
        low, table = np.maximum(voxel - reach, 0), label_table().values()
        box = tuple(map(slice, low, voxel + reach + 1))
        labels, sign = self.structures[box], -1 if self.lesion_contrast in ("T1w", "UNIT1") else 1
        # A lesion that the fit missed may have any label.
        tissue = np.isin(labels, [self.structures[*voxel], *(label.number for label in table if label.parenchyma)])
        white = np.isin(labels, [label.number for label in table if label.tissue == "white"]) & ~self.mask[box]
        return low + grow_lesion(sign * self.lesion_image[box], tissue, white, voxel - low, self.grid.spacing)

    @cached_property
    def comparison(self) -> Comparison | None:
        """With the session before, if their lesions were compared."""
        if self.earlier is None or not self.was_compared_with(self.earlier):
            return None
        self.earlier.require("fit.npz", "dseg.nii.gz")
        before, after = self.by_masks(*self.automatic_visits(self.earlier))
        return Comparison(before, after, compare_visits(before, after))

    def by_masks(self, before: Visit, after: Visit) -> tuple[Visit, Visit]:
        return decided_by_masks(before, after) if self.record["Settings"]["lesion_masks"] else (before, after)

    def place_of(self, decision: Decision) -> Float[np.ndarray, "3"]:
        return apply_affine(np.linalg.inv(self.grid.affine), decision.position)


def with_earlier_sessions(scan: SavedScan) -> ReviewedScan:
    earlier = session_before(scan)
    return ReviewedScan(scan, with_earlier_sessions(earlier) if earlier else None)


class CorrectedLesions:
    """`matched` has the outline that each decision concerns, by its index. `superseded` ones are in a given mask."""

    def __init__(self, scan: ReviewedScan, corrections: Corrections) -> None:
        scan.require("fit.npz", "dseg.nii.gz")
        self.scan, self.corrections = scan, corrections
        self.base, self.drawn_on_flair = scan.given(corrections.mask) if corrections.mask else (scan.mask, None)
        self.outlines = Outlines(scan.grid, self._listed(), self._unlisted, scan.grow)
        self.matched: dict[int, Outline] = {}
        self.superseded = corrections.in_mask()
        for index, decision in corrections.on_result().items():
            if decision.action not in ON_ENHANCEMENT:
                self._decide(index, decision)
        self.mask = self.outlines.mask()

    @cached_property
    def judged(self) -> dict[int, JudgedEnhancement]:
        """For each decision on enhancement that has a lesion of the corrected mask, by its index."""
        scan, standing = self.scan, self.corrections.on_result()
        decisions = {index: each for index, each in standing.items() if each.action in ON_ENHANCEMENT}
        if not decisions or not has_enhancement(scan.record):
            return {}
        scan.require(corrected_suffix("T1w", "T1w"), ENHANCEMENT)
        lesions, labels, spacing = lesion_voxels(self.mask), scan.labels_with(self.mask).dataobj, scan.grid.spacing
        found = {index: nearest_lesion(scan.place_of(each), lesions, spacing) for index, each in decisions.items()}
        latest, judged = {lesion: index for index, lesion in found.items()}, {}
        for index, lesion in found.items():
            if lesion is not None:
                said = decisions[index].action.startswith("accept")
                measured, kind = (
                    lesion_kinds([lesions[lesion]], np.asarray(labels), spacing, scan.t1, own)[0]
                    for own in (None, said)
                )
                flipped = bool(measured["enhancing"]) != said
                judged[index] = JudgedEnhancement(lesions[lesion], kind, latest[lesion] == index, flipped)
        return judged

    def judgement_of(self, voxels: Voxels) -> JudgedEnhancement | None:
        """The one that stands for the lesion that these voxels are part of."""
        standing = (each for each in self.judged.values() if each.stands)
        return next((each for each in standing if (each.voxels == voxels[0]).all(axis=1).any()), None)

    def _listed(self) -> list[Outline]:
        scan, base = self.scan, self.base
        outlines = [
            Outline(own, "lesion", True) for own in (scan.lesions if base is scan.mask else lesion_voxels(base))
        ]
        outlines += [Outline(own, "possible", False) for own in scan.possible if not base[*own.T].any()]
        outlines += [Outline(own, "erased", False) for own in scan.lesions if not base[*own.T].any()]
        if any(each.action in ON_CHANGES for each in self.corrections.decisions) and scan.comparison:
            gains = (scan.comparison.after.voxels[change.gained] for change in scan.comparison.changes.possible)
            outlines += [Outline(own, "change", False) for gain in gains if len(own := gain[~base[*gain.T]])]
        return outlines

    def _unlisted(self) -> list[Voxels]:
        return [own for own in self.scan.candidates if not self.base[*own.T].any()]

    def _decide(self, index: int, decision: Decision) -> None:
        place, is_lesion = self.scan.place_of(decision), not decision.action.startswith("reject")
        if decision.action in ON_CHANGES:
            outline = self._gain_at(place)
        elif index in self.superseded:
            outline = self.outlines.at(place)
        else:
            outline = self.outlines.added_at(place) if decision.action == "add" else self.outlines.at(place)
        if outline and (index not in self.superseded or outline.is_lesion == is_lesion):
            self.matched[index] = outline
            self.outlines.decide(outline, is_lesion, index)

    def _gain_at(self, place: Float[np.ndarray, "3"]) -> Outline | None:
        """The voxels that a possible change would add to the mask."""
        change = revised.change_at(place, *self.scan.comparison) if self.scan.comparison else None
        if change is None or self.scan.comparison is None or not change.is_possible:
            return None
        gain = self.scan.comparison.after.voxels[change.gained]
        gain = gain[~self.base[*gain.T]]
        return next(
            (own for own in self.outlines.all if own.kind == "change" and np.array_equal(own.voxels, gain)), None
        )

    @cached_property
    def ruled_out(self) -> Int[np.ndarray, " voxel"]:
        """As flat indices. To reject a change says nothing of the lesion."""
        decisions = self.corrections.decisions
        decided = (own for own in self.outlines.all if own.decided_by is not None and not own.is_lesion)
        voxels = [own.voxels for own in decided if decisions[own.decided_by or 0].action in ON_LESIONS]
        flat = np.ravel_multi_index(tuple(np.concatenate([np.empty((0, 3), int), *voxels]).T), self.mask.shape)
        return np.unique(flat[~self.mask.flat[flat]])

    def marks(self) -> revised.Marks:
        return revised.Marks(np.flatnonzero(self.mask), self.ruled_out, self.scan.structures)


class CorrectedChanges:
    """`proposed` follows from the corrected masks, and `final` from the decisions on changes as well.

    `matched` has the proposed change that each of those decisions concerns, by its index.
    """

    def __init__(self, earlier: CorrectedLesions, later: CorrectedLesions) -> None:
        scan, automatic = later.scan, later.scan.comparison
        assert automatic is not None
        visits = automatic.before, revised.without_unlisted(automatic.after, automatic.changes)
        if earlier.corrections.effect() or later.corrections.effect():
            visits = scan.by_masks(*revised.with_marks(visits, (earlier.marks(), later.marks())))
            self.proposed = compare_visits(*visits)
        else:
            self.proposed = automatic.changes
        self.before, self.after = visits
        self._decisions = later.corrections.on_result()
        self.matched: dict[int, Change] = {}
        for index, decision in ((n, each) for n, each in self._decisions.items() if each.action in ON_CHANGES):
            change = revised.change_at(scan.place_of(decision), *visits, self.proposed)
            if change and (not self.accepts(index) or self._could_count(change)):
                self.matched[index] = change
        self.latest = {id(change): index for index, change in self.matched.items()}

    def _could_count(self, change: Change) -> bool:
        return counts_as_change(change) or any(map(len, revised.part_to_count(self.before, self.after, change)))

    def accepts(self, index: int) -> bool:
        return self._decisions[index].action == "accept-change"

    def flips(self, index: int) -> bool:
        return self.accepts(index) != counts_as_change(self.matched[index])

    @cached_property
    def final(self) -> LesionChanges:
        heeded = [index for index in self.latest.values() if self.flips(index) or self.matched[index].is_possible]
        verdicts = [(self.matched[index], self.accepts(index)) for index in heeded]
        return revised.judged(self.before, self.after, verdicts) if verdicts else self.proposed


def counts_as_change(change: Change) -> bool:
    return not change.is_possible and change.row["change"] in revised.COUNTED
