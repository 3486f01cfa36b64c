"""Networks that release 0.2.0 trained, which users' atlas folders may hold.

They read the channels of `network_input.py`, and have no template and no calibration. Fixed rules turn a lesion
network's log odds into probabilities instead. Nothing here may change, or those networks would no longer give their
answers.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from scipy import ndimage
from scipy.special import expit

from bids_msseg.images.intensities import SD_PER_MAD
from bids_msseg.lesions.network_input import INPUT_CONTRASTS, NetworkInput, channels, units
from bids_msseg.lesions.tiles import predict, tabulate
from bids_msseg.lesions.unet import Weights

Slices = Float[np.ndarray, "slice x y"]

# A million healthy voxels with a slight probability each would add up to millilitres, so this much is cut off each end.
FLOOR = 0.15
LEAST_PEAK = 0.95
# With a FLAIR, the sampler's probability times this, over the slice thickness in mm, is added to the log odds.
SAMPLER_VOTE = 2.5
# Without one, CORE_VOTE sqrt(p) - 1 is added, where p is the sampler's probability blurred by an SD of `CORE_MM`.
CORE_VOTE, CORE_MM = 7.0, 1.5
# These scale a change network's extra channels.
DIFFERENCE_SCALE, LARGEST_DIFFERENCE, NOISE_SCALE = 2, 8, 4


def refine_uncalibrated(ensemble: Sequence[Weights], network_input: NetworkInput) -> Slices:
    sampled, thickness_mm = network_input.sampled, network_input.thickness_mm
    if network_input.images[..., INPUT_CONTRASTS.index("FLAIR")].any():
        vote = SAMPLER_VOTE / max(thickness_mm, 1) * sampled
    else:
        vote = CORE_VOTE * np.sqrt(ndimage.gaussian_filter(sampled, CORE_MM / np.array([thickness_mm, 1, 1]))) - 1
        network_input = network_input._replace(sampled=np.zeros_like(sampled))
    log_odds = predict(ensemble, tabulate(lambda voxels: channels(network_input.window(voxels)), network_input.filled))
    return _halve_faint_blobs(_stretched_sigmoid(log_odds + vote))


def _stretched_sigmoid(log_odds: Slices) -> Slices:
    """`FLOOR` becomes 0, and 1 - `FLOOR` becomes 1."""
    return np.clip((expit(log_odds) - FLOOR) / (1 - 2 * FLOOR), 0, 1)


def _halve_faint_blobs(probability: Slices) -> Slices:
    blobs, count = ndimage.label(probability > 0.5, np.ones((3, 3, 3)))
    faint = np.bincount(blobs[probability > LEAST_PEAK], minlength=count + 1) == 0
    faint[0] = False
    return np.where(faint[blobs], probability / 2, probability)


def change_odds_uncalibrated(
    ensemble: Sequence[Weights], own: NetworkInput, other: Float[np.ndarray, "slice x y 3"]
) -> Slices:
    """A change network's log odds. It also reads, for each contrast, the sessions' difference and its noise."""
    difference, shown, unit = own.images - other, other > 0, units(own)
    samples = (difference[:, ::2, ::2, c][shown[:, ::2, ::2, c]] for c in range(len(INPUT_CONTRASTS)))
    noise = np.array([SD_PER_MAD * np.median(np.abs(each)) if each.size else 0 for each in samples], np.float32)
    own = own._replace(sampled=np.zeros_like(own.sampled))

    def inputs(voxels: tuple[np.ndarray, ...]) -> Float[np.ndarray, "1 1 voxel channel"]:
        scaled = np.clip(DIFFERENCE_SCALE * difference[voxels] / unit, -LARGEST_DIFFERENCE, LARGEST_DIFFERENCE)
        return np.concatenate([channels(own.window(voxels)), scaled, NOISE_SCALE * noise / unit * shown[voxels]], -1)

    return predict(ensemble, tabulate(inputs, own.filled | shown.any(axis=-1)))
