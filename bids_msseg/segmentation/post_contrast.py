"""Laying a post-contrast T1w over a finished segmentation. It takes no part in the fit.

Nothing here checks that an agent was really given. Without one, no lesion enhances and nothing warns, unless the file
is a copy of the native one.
"""

from pathlib import PurePath
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from nibabel import Nifti1Image
from nibabel.affines import from_matvec
from nibabel.spatialimages import SpatialImage

from bids_msseg.atlas.labels import label_table
from bids_msseg.errors import InputError
from bids_msseg.images.grid import Grid
from bids_msseg.images.resampling import resample, resample_sharp
from bids_msseg.images.volume import image_like, stored_grid
from bids_msseg.lesions.description import bounding_box
from bids_msseg.lesions.enhancement import blur_to_match, blurred, compare_with_native
from bids_msseg.registration.rigid import coregister
from bids_msseg.segmentation.inputs import Source, read_contrast

# Two T1-weighted images of one brain correlate far better than this, even if their sequences differ.
LEAST_CORRELATION = 0.5
# The images are kept this far around the brain, where the dura and the sinuses lie.
MARGIN_MM = 10.0


class PostContrast(NamedTuple):
    """The images of `compare_with_native` on the reference's grid, and the matrix from its mm to the input's."""

    aligned: Nifti1Image
    enhancement: Nifti1Image
    transform: Float[np.ndarray, "4 4"]


def align_post_contrast(source: Source, native: Nifti1Image, labels: Nifti1Image) -> PostContrast:
    """`native` is the bias-corrected T1w. Raises `InputError` if the two cannot be compared."""
    post, numbers = read_contrast("post-contrast T1w", source), np.asarray(labels.dataobj)
    inside = np.isin(numbers, [own.number for own in label_table().values() if own.intracranial], kind="table")
    whole = stored_grid(labels)
    margins = np.ceil(MARGIN_MM / whole.spacing).astype(int)
    tight = bounding_box(inside if inside.any() else ~inside)
    box = tuple(slice(max(side.start - by, 0), side.stop + by) for side, by in zip(tight, margins, strict=True))
    corner = from_matvec(np.eye(3), [side.start for side in box])
    before, grid = np.asarray(native.dataobj)[box].clip(0), Grid(numbers[box].shape, whole.affine @ corner)

    motion = coregister((before, grid), (post.data, post.grid), (inside[box], grid))
    placed = post.grid.moved(np.linalg.inv(motion))
    ours, theirs = grid.affine[:3, :3], placed.affine[:3, :3]
    after = resample_sharp(blurred(post.data, blur_to_match(theirs, ours)), placed, grid)
    if (sigma := blur_to_match(ours, theirs)).any():
        # Thicker slices show a small dark lesion less, which would pass for enhancement. So the native image goes
        # through the same slices.
        before = resample_sharp(resample(blurred(before, sigma), grid, placed, gaps=True), placed, grid)
    aligned, enhancement, correlation = compare_with_native(before, after, numbers[box], grid.spacing)
    if not correlation >= LEAST_CORRELATION:
        raise InputError(
            f"{post.native.name} does not match the native T1w after alignment: their correlation is "
            f"{correlation:.2f}. Check that it is a T1w of the same brain."
        )

    def on_whole_grid(part: Float[np.ndarray, "x y z"]) -> Nifti1Image:
        voxels = np.zeros(labels.shape, np.float32, order="F")
        voxels[box] = part
        return image_like(labels, voxels)

    # Three digits of the enhancement are plenty, and its file is much smaller for it.
    return PostContrast(on_whole_grid(aligned), on_whole_grid(enhancement.clip(max=100).astype(np.float16)), motion)


def unmeasured(error: InputError, source: Source) -> str:
    """The scan's warning. Reports are passed around, so it names the file without its folder."""
    cause = str(error) if isinstance(source, SpatialImage) else str(error).replace(str(source), PurePath(source).name)
    return f"Enhancement is not measured. {cause}"
