"""The refined lesion model: the lesion network, run on what the paper's model has fitted."""

import numpy as np
from jaxtyping import Float

from bids_msseg.atlas.store import LESION_NETWORK, ensemble_weights
from bids_msseg.images.resampling import resample
from bids_msseg.lesions.unet import refine
from bids_msseg.model.fit import Fit
from bids_msseg.segmentation.labelling import Labelling
from bids_msseg.segmentation.network_input import from_input_grid, in_cranium, network_input_of
from bids_msseg.segmentation.preparation import Prepared


def refine_lesions(
    scan: Prepared, fit: Fit, labelling: Labelling, sampled: Float[np.ndarray, " voxel"]
) -> Float[np.ndarray, " voxel"]:
    """Fluid is never lesion, whatever the network says."""
    if not (inside := in_cranium(labelling)).any():
        return sampled
    voxels, (network_input, grid) = scan.voxels, network_input_of(scan, fit, labelling, sampled)
    refined = refine(
        ensemble_weights(scan.trained.atlas, LESION_NETWORK),
        network_input,
        resample(voxels.image(sampled), voxels.grid, grid),
    )
    return from_input_grid(refined, grid, voxels) * (inside & (labelling.csf_share < 0.5))
