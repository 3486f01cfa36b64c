"""The refined lesion model: the lesion network, run on what the paper's model has fitted."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from bids_msseg.atlas.store import LESION_NETWORK, ensemble_weights, network_extras
from bids_msseg.lesions.calibration import calibrate
from bids_msseg.lesions.network import MOST_CSF, LesionNetwork, calibrated_as
from bids_msseg.lesions.tiles import in_box
from bids_msseg.lesions.uncalibrated import refine_uncalibrated
from bids_msseg.model.fit import Fit
from bids_msseg.segmentation.labelling import Labelling
from bids_msseg.segmentation.network_input import (
    Cranium,
    from_input_grid,
    in_cranium,
    mirror_and_places,
    network_input_of,
    placer,
)
from bids_msseg.segmentation.preparation import Prepared
from bids_msseg.threads import together


class Lesions(NamedTuple):
    """Each voxel's probability of lesion.

    real: within the outline of each candidate, the probability that it is a lesion. Only a calibrated network has it.
    """

    probability: Float[np.ndarray, " voxel"]
    real: Float[np.ndarray, " voxel"] | None = None


def refine_lesions(
    scan: Prepared,
    fit: Fit,
    labelling: Labelling,
    sample: Callable[[bool], Float[np.ndarray, " voxel"]],
    meanwhile: Callable[[], object],
) -> Lesions:
    """`sample(brief)` gives the paper's probability. It stands where a voxel has none of the network's contrasts."""
    if not (inside := in_cranium(labelling)).any():
        return Lesions(sample(False))
    voxels, atlas = scan.voxels, scan.trained.atlas
    ensemble, extras, real = ensemble_weights(atlas, LESION_NETWORK), network_extras(atlas, LESION_NETWORK), None

    def prepare() -> tuple:
        cranium = Cranium.of(voxels, inside, as_list=bool(extras))
        unsampled = network_input_of(scan, fit, labelling, cranium)
        mirror = mirror_and_places(scan, fit, labelling, unsampled, cranium, beyond=False) if extras else ()
        return cranium, unsampled, (*mirror, placer(voxels, cranium.grid)(labelling.csf_share), cranium.rows)

    # Given a FLAIR, this network leans so little on the sampler that a longer chain changes its mask about as much as
    # another seed does. That is not so with a T1w alone.
    brief = bool(extras) and scan.problem.layout.has_flair
    # The sampler keeps only one core busy.
    sampled, (cranium, network_input, surroundings), _ = together(partial(sample, brief), prepare, meanwhile)
    network_input, grid = network_input._replace(sampled=cranium.placed(sampled[inside])), cranium.grid
    sampled, shown = (in_box(own, cranium.rows) for own in (network_input.sampled, network_input.images.any(axis=-1)))
    at_voxels = partial(from_input_grid, grid=grid, voxels=voxels)
    if not extras:
        refined = refine_uncalibrated(ensemble, network_input)
    elif shown.any():
        network = LesionNetwork.from_arrays(ensemble, extras)
        calibration = network.calibrations[calibrated_as(network_input)]
        tabulated = network.tabulate(network_input, *surroundings)
        # The models' layers need this memory.
        del network_input, surroundings, cranium
        refined, real = calibrate(network.predict(tabulated), calibration, grid.spacing)
        real = carry_candidates(real, at_voxels)
    else:
        refined = sampled
    probability = at_voxels(np.where(shown, refined, sampled))
    return Lesions(probability * (inside & (labelling.csf_share < MOST_CSF)), real)


def carry_candidates(real: np.ndarray, interpolate: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Interpolate the candidates' outlines to another grid, and keep each one's probability as it is."""
    share = interpolate((real > 0).astype(np.float32))
    return np.where(share >= 0.5, interpolate(real) / np.maximum(share, 0.5), np.float32(0))
