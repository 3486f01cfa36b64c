"""Deciding, one position at a time, which of a scan's outlines are lesions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from jaxtyping import Bool, Float, Int

from bids_msseg.images.grid import Grid
from bids_msseg.lesions.description import Voxels
from bids_msseg.lesions.matching import nearest_lesion

Kind = Literal["lesion", "possible", "erased", "unlisted", "added", "change"]
Place = Float[np.ndarray, "3"]


@dataclass(eq=False)
class Outline:
    """A region that is lesion or not as a whole. `decided_by` is the index of the decision that stands for it.

    Its kind says where it comes from: the mask, the table of possible lesions, the automatic mask where a given one has
    nothing, the network's other candidates, a person's click, or a possible change.
    """

    voxels: Voxels
    kind: Kind
    is_lesion: bool
    decided_by: int | None = None

    @property
    def flipped(self) -> bool:
        return self.is_lesion != (self.kind == "lesion")


class Outlines:
    """`unlisted` gives those that are sought only where no other lies, and `grow` makes one from a voxel."""

    def __init__(
        self,
        grid: Grid,
        listed: Sequence[Outline],
        unlisted: Callable[[], Sequence[Voxels]],
        grow: Callable[[Int[np.ndarray, "3"]], Voxels | None],
    ) -> None:
        self.grid, self.all, self._unlisted, self._grow = grid, list(listed), unlisted, grow

    def mask(self) -> Bool[np.ndarray, "x y z"]:
        mask = np.zeros(self.grid.shape, bool)
        for outline in self.all:
            mask[*outline.voxels.T] |= outline.is_lesion
        return mask

    def at(self, place: Place) -> Outline | None:
        """Where outlines overlap, one that is lesion comes first."""
        ordered = sorted(self.all, key=lambda outline: not outline.is_lesion)
        if (found := nearest_lesion(place, [each.voxels for each in ordered], self.grid.spacing)) is not None:
            return ordered[found]
        if (found := nearest_lesion(place, unlisted := self._unlisted(), self.grid.spacing)) is None:
            return None
        self.all.append(Outline(unlisted[found], "unlisted", False))
        return self.all[-1]

    def added_at(self, place: Place) -> Outline | None:
        """The outline that holds the voxel, or else a new one. There is none outside the brain."""
        voxel = np.rint(place).astype(int)
        holding = [each for each in self.all if each.kind != "change" or each.is_lesion]
        if holding := [each for each in holding if (each.voxels == voxel).all(axis=1).any()]:
            return max(holding, key=lambda outline: outline.is_lesion)
        if (voxel < 0).any() or (voxel >= self.grid.shape).any() or (grown := self._grow(voxel)) is None:
            return None
        self.all.append(Outline(grown[~self.mask()[*grown.T]], "added", False))
        return self.all[-1]

    def decide(self, outline: Outline, is_lesion: bool, decision: int) -> None:
        """A possible lesion and a possible change may be one spot, and then fall together."""
        outline.is_lesion, outline.decided_by = is_lesion, decision
        twins = {"change": ("possible", "unlisted"), "possible": ("change",), "unlisted": ("change",)}
        for other in self.all if not is_lesion else ():
            if other.is_lesion and other.kind in twins.get(outline.kind, ()) and self._overlap(outline, other):
                other.is_lesion, other.decided_by = False, decision

    def _overlap(self, *pair: Outline) -> bool:
        return bool(np.isin(*(np.ravel_multi_index(tuple(each.voxels.T), self.grid.shape) for each in pair)).any())
