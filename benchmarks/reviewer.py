"""A simulated reviewer, who answers the review page from the raters' masks."""

import base64
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage

from bids_msseg.derivatives.manual import Manual
from bids_msseg.derivatives.saved import SavedScan
from bids_msseg.errors import InputError
from bids_msseg.lesions.description import lesion_voxels
from bids_msseg.review.study import open_study
from bids_msseg.statistics.agreement import DETECTED_SHARE, SMALLEST_LESION_MM3, lesion_agreement
from bids_msseg.workflow.participant.correcting import apply_corrections

MOST_DECISIONS = 40

# An action and its position.
Step = tuple[str, Sequence[float]]


class Reviewer:
    """Each way of working yields its steps one by one, and sees the result of those before."""

    def __init__(self, scan: SavedScan, mask: Path) -> None:
        self.scan, self.manual, self.study = scan, Manual.load(scan, mask), open_study(scan.root)
        self.drawn, self.to_world = self.manual.mask(), self.manual.to_reference() @ self.manual.volume.affine

    def _is_drawn(self, item: dict, about: dict) -> bool:
        flat = np.frombuffer(base64.b64decode(item["voxels"]), "<u4")
        voxels = np.transpose(np.unravel_index(flat, about["shape"], order="F"))
        to_drawn = np.linalg.solve(self.to_world, [*about["affine"], [0, 0, 0, 1]])
        drawn = ndimage.map_coordinates(self.drawn, apply_affine(to_drawn, voxels).T, order=0, mode="grid-constant")
        return drawn.mean() >= DETECTED_SHARE

    def answers(self, *, wrong_only: bool) -> Iterator[Step]:
        """Down the page's list."""
        about = self.study.describe(self.scan.name)
        for item in (item for item in about["items"] if not item["decision"]):
            if (is_drawn := self._is_drawn(item, about)) != item["counts"] or not wrong_only:
                yield "accept" if is_drawn else "reject", item["position"]

    def clicks(self) -> Iterator[Step]:
        """One in the middle of each of the raters' lesions that is still missing, the largest first."""
        found, grid = self._found(), self.manual.volume.grid
        depth = ndimage.distance_transform_edt(self.drawn, grid.spacing)
        for voxels in lesion_voxels(self.drawn):
            if len(voxels) * grid.voxel_mm3 > SMALLEST_LESION_MM3 - 1e-3 and found[*voxels.T].mean() < DETECTED_SHARE:
                deepest = voxels[depth[*voxels.T] == depth[*voxels.T].max()]
                middle = deepest[np.linalg.norm(deepest - voxels.mean(axis=0), axis=1).argmin()]
                yield "add", apply_affine(self.to_world, middle).tolist()

    def ways(self) -> dict[str, Iterator[Step]]:
        half = islice(self.answers(wrong_only=False), MOST_DECISIONS // 2)
        return {
            "automatic": iter(()),
            "listed": self.answers(wrong_only=True),
            "confirming": chain(half, self.clicks(), self.answers(wrong_only=False)),
            "correcting": chain(self.answers(wrong_only=True), self.clicks()),
        }

    def _found(self) -> np.ndarray:
        assert not apply_corrections(self.scan.root, self.scan.participant, None)
        return self.manual.found_lesions()

    def work(self, steps: Iterator[Step]) -> dict:
        """The scores of the files that a run writes after these steps, from a clean table of decisions."""
        self.study.decisions.path.unlink(missing_ok=True)
        made = dict.fromkeys(("accept", "reject", "add", "refused"), 0)
        for action, position in islice(steps, MOST_DECISIONS):
            try:
                self.study.decide(self.scan.name, {"action": action, "position": position, "reviewer": "simulated"})
            except InputError:
                action = "refused"
            made[action] += 1
        return made | lesion_agreement(self._found(), self.drawn, self.manual.volume.grid.voxel_mm3)
