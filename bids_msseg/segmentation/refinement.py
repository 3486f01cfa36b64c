"""The refined lesion model: the lesion network, run on what the paper's model has fitted."""

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from bids_msseg.atlas.store import lesion_weights
from bids_msseg.images.resampling import resample
from bids_msseg.lesions.unet import refine
from bids_msseg.model.fit import Fit
from bids_msseg.segmentation.labelling import Labelling
from bids_msseg.segmentation.lesion_view import in_cranium, view_of
from bids_msseg.segmentation.preparation import Prepared


def refine_lesions(
    scan: Prepared, fit: Fit, labelling: Labelling, sampled: Float[np.ndarray, " voxel"]
) -> Float[np.ndarray, " voxel"]:
    """Fluid is never lesion, whatever the network says."""
    if not (inside := in_cranium(labelling)).any():
        return sampled
    voxels, (view, grid) = scan.voxels, view_of(scan, fit, labelling, sampled)
    refined = refine(lesion_weights(scan.trained.atlas), view, resample(voxels.image(sampled), voxels.grid, grid))
    # Where voxels were divided for the network, their parts are averaged again.
    parts = np.rint(1 / np.linalg.norm(grid.voxels_in(voxels.grid)[:3, :3], axis=0)).astype(int)
    if parts.max() > 1:
        refined = ndimage.uniform_filter(refined, parts - 1 + parts % 2)
    return resample(refined, grid, voxels.grid)[voxels.mask] * (inside & (labelling.like_fluid < 0.5))
