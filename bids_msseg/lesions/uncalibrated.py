"""Lesion networks that release 0.2.0 trained, which users' atlas folders may hold.

They read the channels of `network_input.py`, and have no template and no calibration. Fixed rules turn their log odds
into probabilities instead. Nothing here may change, or those atlas folders would no longer give their results.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from scipy import ndimage
from scipy.special import expit

from bids_msseg.lesions.network_input import INPUT_CONTRASTS, NetworkInput, channels
from bids_msseg.lesions.unet import Weights, predict

Slices = Float[np.ndarray, "slice x y"]

# A million healthy voxels with a slight probability each would add up to millilitres, so this much is cut off each end.
FLOOR = 0.15
LEAST_PEAK = 0.95
# With a FLAIR, the sampler's probability times this, over the slice thickness in mm, is added to the log odds.
SAMPLER_VOTE = 2.5
# Without one, CORE_VOTE sqrt(p) - 1 is added, where p is the sampler's probability blurred by an SD of `CORE_MM`.
CORE_VOTE, CORE_MM = 7.0, 1.5


def refine_uncalibrated(ensemble: Sequence[Weights], network_input: NetworkInput) -> Slices:
    sampled, thickness_mm = network_input.sampled, network_input.thickness_mm
    if network_input.images[..., INPUT_CONTRASTS.index("FLAIR")].any():
        vote = SAMPLER_VOTE / max(thickness_mm, 1) * sampled
    else:
        vote = CORE_VOTE * np.sqrt(ndimage.gaussian_filter(sampled, CORE_MM / np.array([thickness_mm, 1, 1]))) - 1
        network_input = network_input._replace(sampled=np.zeros_like(sampled))
    log_odds = predict(ensemble, lambda slab: channels(network_input.window((slab,))), sampled.shape)
    return _halve_faint_blobs(stretched_sigmoid(log_odds + vote))


def stretched_sigmoid(log_odds: Slices) -> Slices:
    """`FLOOR` becomes 0, and 1 - `FLOOR` becomes 1. The change network's log odds go through this too."""
    return np.clip((expit(log_odds) - FLOOR) / (1 - 2 * FLOOR), 0, 1)


def _halve_faint_blobs(probability: Slices) -> Slices:
    blobs, count = ndimage.label(probability > 0.5, np.ones((3, 3, 3)))
    faint = np.bincount(blobs[probability > LEAST_PEAK], minlength=count + 1) == 0
    faint[0] = False
    return np.where(faint[blobs], probability / 2, probability)
