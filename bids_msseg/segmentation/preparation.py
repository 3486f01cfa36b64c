"""A scan that is aligned and ready to be fitted."""

from collections.abc import Mapping
from dataclasses import dataclass

import jax
import numpy as np

from bids_msseg.atlas.classes import Classes, class_priors, group_labels
from bids_msseg.errors import InputError
from bids_msseg.images.grid import Grid
from bids_msseg.images.loading import load_volume
from bids_msseg.images.volume import Volume
from bids_msseg.model.fit import Level, Problem
from bids_msseg.model.likelihood import all_priors
from bids_msseg.model.queries import padded
from bids_msseg.segmentation.alignment import Transforms
from bids_msseg.segmentation.coverage import coverage
from bids_msseg.segmentation.inputs import Contrast, Mask
from bids_msseg.segmentation.trained import Trained
from bids_msseg.segmentation.voxels import Voxels, gather_voxels, mask_grid, pose_problem
from bids_msseg.settings import Settings

# With less of the scalp than this, too little of the head is left to have Gaussians of its own.
BRAIN_ONLY_SCALP = 0.1


@dataclass(frozen=True)
class Prepared:
    """`given_lesions` is the user's mask, with its grid in the reference's mm."""

    trained: Trained
    contrasts: Mapping[str, Contrast]
    transforms: Transforms
    given_lesions: tuple[np.ndarray, Grid] | None
    coverage: dict[str, float]
    voxels: Voxels
    classes: Classes
    levels: tuple[Level, Level]
    problem: Problem

    @property
    def reference(self) -> str:
        return next(iter(self.contrasts))

    @property
    def native_grid(self) -> Grid:
        return self.contrasts[self.reference].stored_grid

    def in_atlas(self, contrast: str, grid: Grid) -> Grid:
        """A grid in that contrast's mm, placed in the atlas's."""
        return grid.moved(self.transforms["atlas"] @ np.linalg.inv(self.transforms[contrast]))


def read_lesion_mask(source: Mask | None, settings: Settings) -> Volume | None:
    if source is None:
        return None
    if not settings.lesions:
        raise InputError("A lesion mask was given, but lesions are turned off. Drop one of the two.")
    mask = source if isinstance(source, Volume) else load_volume(source, mask=True)
    values = np.unique(mask.data[mask.data != 0])
    if len(values) > 1:
        raise InputError(
            f"{mask.name} has {len(values)} different values besides 0, so it is not a lesion mask. "
            "Give a binary image, with 1 in lesions."
        )
    return mask


def prepare_scan(
    contrasts: Mapping[str, Contrast], transforms: Transforms, mask: Volume | None, trained: Trained, settings: Settings
) -> Prepared:
    given = None if mask is None else ((mask.data != 0).astype(np.float32), mask_grid(mask, contrasts, transforms))
    voxels = gather_voxels(contrasts, transforms, trained, given)
    atlas, shown = trained.atlas, coverage(contrasts, transforms, trained)
    classes = group_labels(
        atlas,
        contrasts,
        lesion_class=settings.lesions and mask is None,
        hypointensities=not settings.lesions,
        brain_only=all(shown[f"Scalp{name}"] < BRAIN_ONLY_SCALP for name in contrasts),
    )
    coarse, fine = (
        Level(
            mesh,
            jax.device_put(padded(all_priors(classes.layout, class_priors(atlas, level, classes)).T, len(mesh.nodes))),
        )
        for mesh, level in ((trained.coarse, atlas.coarse), (trained.fine, atlas.fine))
    )
    problem = pose_problem(voxels, trained, classes, settings.covariance)
    return Prepared(trained, contrasts, transforms, given, shown, voxels, classes, (coarse, fine), problem)
