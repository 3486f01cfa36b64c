"""The probability of lesion at every voxel."""

import jax
import numpy as np
from jaxtyping import Bool, Float
from scipy.special import logit

from bids_msseg.images.resampling import resample
from bids_msseg.lesions.sampler import Candidates, ShapeModel, Tie, run_chain
from bids_msseg.lesions.sparse_plan import make_plan
from bids_msseg.model.fit import Fit
from bids_msseg.model.lesion_tie import PSEUDO_VOLUME_MM3
from bids_msseg.model.queries import padded
from bids_msseg.settings import Settings
from bids_msseg.steps.labelling import Labelling
from bids_msseg.steps.scan import Scan

BRIGHT_IN = ("FLAIR", "T2w")
# The shape model can only lower a voxel's probability, so the sampler skips voxels that start below this.
LEAST_CANDIDATE = 0.01
LEAST_PROBABILITY = 1e-3
DEFAULT_BURN_IN = 50
DEFAULT_SAMPLES = 50


def lesion_probabilities(scan: Scan, fit: Fit, labelling: Labelling, settings: Settings) -> Float[np.ndarray, " voxel"]:
    voxels = scan.voxels
    if scan.given_lesions is not None:
        return (resample(*scan.given_lesions, voxels.grid)[voxels.mask] > 0.5).astype(np.float32)
    probabilities = sample_lesions(scan, fit, labelling, settings)
    return np.where(probabilities < LEAST_PROBABILITY, np.float32(0), probabilities)


def bright_enough(scan: Scan, fit: Fit, labelling: Labelling) -> Bool[np.ndarray, " voxel"]:
    """The paper's intensity constraint: above the mean of gray matter in FLAIR and T2w, wherever they are observed."""
    voxels = scan.voxels
    gray = np.asarray(fit.intensities.gaussians.means)[scan.classes.gaussian("gray")]
    allowed = np.asarray(voxels.sample.patterns) > 0
    for index, name in enumerate(voxels.contrasts):
        if name in BRIGHT_IN:
            allowed &= (labelling.corrected[:, index] > gray[index]) | ~voxels.observed(name)
    return allowed


def sample_lesions(scan: Scan, fit: Fit, labelling: Labelling, settings: Settings) -> Float[np.ndarray, " voxel"]:
    voxels, atlas = scan.voxels, scan.trained.atlas
    log_odds = labelling.log_lesion - labelling.log_healthy + logit(labelling.lesion_prior)
    chosen = np.flatnonzero(bright_enough(scan, fit, labelling) & (log_odds > logit(LEAST_CANDIDATE)))
    probabilities = np.zeros(len(log_odds), np.float32)
    if not len(chosen):
        return probabilities

    shape, size = None, 1 << max(len(chosen).bit_length(), 16)
    if settings.shape_model:
        to_network = np.linalg.solve(atlas.network_affine, voxels.to_atlas @ voxels.grid.affine)
        shape = ShapeModel(atlas.network, make_plan(voxels.indices[:, chosen].T.astype(int), to_network))  # type: ignore[arg-type]
        size = shape.plan.from_network.index.shape[1]
    fields = (labelling.corrected.T, np.asarray(voxels.sample.patterns), labelling.lesion_prior, labelling.log_healthy)
    candidates = Candidates(*(padded(field[..., chosen], size) for field in fields))  # type: ignore[arg-type]

    _, means, covariances = jax.device_get(fit.intensities.gaussians)
    white = scan.classes.gaussian("white")
    # Very large voxels would leave the inverse-Wishart prior without degrees of freedom.
    nu = max(PSEUDO_VOLUME_MM3 / voxels.grid.voxel_mm3, 2.0 * len(voxels.contrasts) + 4)
    tie = Tie(means[white], covariances[white], nu, scan.problem.diagonal)
    burn_in = DEFAULT_BURN_IN if settings.burn_in is None else settings.burn_in
    samples = DEFAULT_SAMPLES if settings.samples is None else settings.samples
    start = padded(log_odds[chosen] > 0, size)
    chain = run_chain(jax.random.key(np.uint32(settings.random_seed)), tie, candidates, shape, start, burn_in, samples)
    probabilities[chosen] = np.asarray(chain)[: len(chosen)]
    return probabilities
