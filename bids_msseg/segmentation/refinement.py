"""The refined lesion model: the lesion network, run on what the paper's model has fitted."""

import numpy as np
from jaxtyping import Float

from bids_msseg.atlas.store import LESION_NETWORK, unet_members
from bids_msseg.images.resampling import resample
from bids_msseg.lesions.unet import refine
from bids_msseg.model.fit import Fit
from bids_msseg.segmentation.labelling import Labelling
from bids_msseg.segmentation.lesion_view import from_view, in_cranium, view_of
from bids_msseg.segmentation.preparation import Prepared


def refine_lesions(
    scan: Prepared, fit: Fit, labelling: Labelling, sampled: Float[np.ndarray, " voxel"]
) -> Float[np.ndarray, " voxel"]:
    """Fluid is never lesion, whatever the network says."""
    if not (inside := in_cranium(labelling)).any():
        return sampled
    voxels, (view, grid) = scan.voxels, view_of(scan, fit, labelling, sampled)
    refined = refine(
        unet_members(scan.trained.atlas, LESION_NETWORK), view, resample(voxels.image(sampled), voxels.grid, grid)
    )
    return from_view(refined, grid, voxels) * (inside & (labelling.like_fluid < 0.5))
