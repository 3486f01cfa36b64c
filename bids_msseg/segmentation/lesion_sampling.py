"""The probability of lesion at every voxel.

This chooses the candidate voxels, by the paper's intensity constraint and their probability without the VAE, and runs
the Gibbs sampler of `lesions/sampler.py` on them. By default the U-Net then refines the result.
"""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from jaxtyping import Bool, Float
from scipy.special import logit

from bids_msseg.images.resampling import resample
from bids_msseg.lesions.sampler import Candidates, NIWPrior, ShapeModel, run_chain
from bids_msseg.lesions.sparse_plan import make_plan
from bids_msseg.model.fit import Fit
from bids_msseg.model.lesion_tie import PSEUDO_VOLUME_MM3
from bids_msseg.model.queries import padded
from bids_msseg.segmentation.labelling import Labelling
from bids_msseg.segmentation.preparation import Prepared
from bids_msseg.segmentation.refinement import Lesions, refine_lesions
from bids_msseg.settings import Settings

BRIGHT_IN = ("FLAIR", "T2w")
# The shape model can only lower a voxel's probability, so the sampler skips voxels that start below this.
LEAST_CANDIDATE = 0.01
LEAST_PROBABILITY = 1e-3
# Sweeps of burn-in and of sampling. The quick chain first scouts all candidates, and keeps those that stay probable.
FULL_CHAIN = (50, 50)
SCOUTING = (0, 2)
QUICK_CHAIN = (13, 25)
BRIEF_CHAIN = (8, 8)


def lesion_probabilities(
    scan: Prepared, fit: Fit, labelling: Labelling, settings: Settings, meanwhile: Callable[[], object]
) -> Lesions:
    """`meanwhile` is other work, for a core that the sampler leaves idle. It may not be called."""
    voxels = scan.voxels
    if scan.given_lesions is not None:
        return Lesions((resample(*scan.given_lesions, voxels.grid)[voxels.mask] > 0.5).astype(np.float32))
    sample, refined = partial(sample_lesions, scan, fit, labelling, settings), settings.lesion_model == "refined"
    found = refine_lesions(scan, fit, labelling, sample, meanwhile) if refined else Lesions(sample())
    return found._replace(probability=np.where(found.probability < LEAST_PROBABILITY, np.float32(0), found.probability))


def bright_enough(scan: Prepared, fit: Fit, labelling: Labelling) -> Bool[np.ndarray, " voxel"]:
    """The paper's intensity constraint: above the mean of gray matter in FLAIR and T2w, wherever they are observed."""
    voxels = scan.voxels
    gray = np.asarray(fit.intensities.gaussians.means)[scan.problem.layout.gray]
    allowed = np.asarray(voxels.sample.patterns) > 0
    for index, name in enumerate(voxels.contrasts):
        if name in BRIGHT_IN:
            allowed &= (labelling.corrected[:, index] > gray[index]) | ~voxels.observed(name)
    return allowed


def sample_lesions(
    scan: Prepared, fit: Fit, labelling: Labelling, settings: Settings, brief: bool = False
) -> Float[np.ndarray, " voxel"]:
    """The posterior of the paper's model. Giving either number of sweeps runs the plain chain."""
    log_odds = labelling.log_lesion - labelling.log_healthy + logit(labelling.lesion_prior)
    possible = bright_enough(scan, fit, labelling) & (log_odds > logit(LEAST_CANDIDATE))
    chain = partial(_run_chain, scan, fit, labelling, settings)
    seed, scouting_seed = (0, settings.random_seed), (1, settings.random_seed)
    if settings.shape_model and settings.burn_in is None and settings.samples is None:
        scouted = chain(scouting_seed, possible, log_odds > 0, SCOUTING)
        return chain(seed, scouted > LEAST_PROBABILITY, scouted > 0.5, BRIEF_CHAIN if brief else QUICK_CHAIN)
    burn_in = FULL_CHAIN[0] if settings.burn_in is None else settings.burn_in
    return chain(seed, possible, log_odds > 0, (burn_in, settings.samples or FULL_CHAIN[1]))


def _run_chain(
    scan: Prepared,
    fit: Fit,
    labelling: Labelling,
    settings: Settings,
    seed: tuple[int, int],
    possible: Bool[np.ndarray, " voxel"],
    start: Bool[np.ndarray, " voxel"],
    sweeps: tuple[int, int],
) -> Float[np.ndarray, " voxel"]:
    voxels, atlas = scan.voxels, scan.trained.atlas
    chosen, probabilities = np.flatnonzero(possible), np.zeros(len(possible), np.float32)
    if not len(chosen):
        return probabilities

    shape, room = None, 1 << max(len(chosen).bit_length(), 16)
    if settings.shape_model:
        voxel_to_vae = np.linalg.solve(atlas.vae_affine, voxels.to_atlas @ voxels.grid.affine)
        shape = ShapeModel(atlas.vae, make_plan(voxels.indices[:, chosen].T.astype(int), voxel_to_vae))
        room = shape.plan.from_vae.index.shape[1]
    fields = (labelling.corrected.T, np.asarray(voxels.sample.patterns), labelling.lesion_prior, labelling.log_healthy)
    candidates = Candidates._make(padded(field[..., chosen], room) for field in fields)

    means, covariances = jax.device_get(fit.intensities.gaussians)
    white = scan.problem.layout.white
    # Very large voxels would leave the inverse-Wishart prior without degrees of freedom.
    nu = max(PSEUDO_VOLUME_MM3 / voxels.grid.voxel_mm3, 2.0 * len(voxels.contrasts) + 4)
    tie = NIWPrior(means[white], covariances[white], float(nu), scan.problem.diagonal)
    mean = run_chain(seed, tie, candidates, shape, padded(start[chosen], room), *sweeps)
    probabilities[chosen] = np.minimum(np.asarray(mean)[: len(chosen)], 1)
    return probabilities
