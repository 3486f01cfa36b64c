"""The intensity of pure CSF, which is measured in the ventricles when the fit of a mesh begins.

Maximum likelihood would set it by the far more numerous voxels of the sulci, of which few are pure. It then comes out
half way to gray matter, and the ventricles too large.

Intensities here are bias-corrected, and multiples of white matter's.
"""

import jax
import numpy as np
from jaxtyping import Bool, Float

from bids_msseg.model import bias, mixture
from bids_msseg.model.gem import initial_intensities
from bids_msseg.model.likelihood import Intensities, Layout, VoxelSample, likelihoods

# Even slit-like ventricles are pure in about this share of their volume.
PUREST = 0.2


def start(layout: Layout, sample: VoxelSample, priors: Float[np.ndarray, "class point"]) -> Intensities:
    """The model from which a fit starts, with the atlas placed only affinely.

    Wide ventricles then fill much of what the atlas calls white matter or putamen. A Gaussian that starts on both that
    tissue and CSF stays on both. So the brain's tissues start from the voxels that are nearer gray matter than CSF.
    """
    rough = first_guess(layout, initial_intensities(layout, sample, priors), sample, priors)
    relative, observed = _relative(layout, rough, sample)
    means = np.asarray(rough.gaussians.means)
    to_csf, to_gray = (
        (observed * (relative - level[:, None]) ** 2).sum(axis=0)
        for level in (np.asarray(rough.csf), np.exp(means[layout.gray] - means[layout.white]))
    )
    kept = (to_gray <= to_csf) | np.isin(range(len(priors)), layout.outside)[:, None]
    return first_guess(layout, initial_intensities(layout, sample, priors * kept), sample, priors)


def first_guess(
    layout: Layout, intensities: Intensities, sample: VoxelSample, priors: Float[np.ndarray, "class point"]
) -> Intensities:
    """The same model, with CSF as in the purest part of the ventricles.

    Mixed voxels lie on the line from white matter to CSF, so the purest are those furthest along it. Narrow ventricles
    can hold more lesion than CSF, so the sulci help to say in which direction that line runs.
    """
    relative, observed = _relative(layout, intensities, sample)
    offsets, ventricles = (relative - 1) * observed, _ventricles(layout, sample, priors)
    masses = np.asarray(sample.volumes) * np.array(
        [priors[layout.ventricles] + priors[layout.sulci], priors[layout.gray]]
    )
    fluid, gray = masses @ offsets.T / (masses @ observed.T + 1e-9)
    # What the atlas calls CSF is still in part white and gray matter, so its mean is taken from half way between those.
    direction = fluid - gray / 2
    order = np.argsort(-(direction @ offsets) / (direction**2 @ observed + 1e-9), kind="stable")
    # A weight that falls from 1 at the purest voxel to 0 at the share `PUREST` of the volume.
    weights = ventricles.copy()
    weights[order] *= np.maximum(1 - np.cumsum(ventricles[order]) / (PUREST * ventricles.sum() + 1e-9), 0)
    return _with_mean(intensities, relative, observed * weights, default=1 + fluid)


def measure(
    layout: Layout, intensities: Intensities, sample: VoxelSample, priors: Float[np.ndarray, "class point"]
) -> Intensities:
    """The same model, with CSF at the mean of the ventricles' voxels that `first_guess` takes for pure CSF.

    The guess alone lies beyond the truth in wide ventricles, since it picks the voxels that noise took furthest.
    """
    guess = first_guess(layout, intensities, sample, priors)
    by_class = np.asarray(likelihoods(layout, guess, sample)).T
    weights = _ventricles(layout, sample, priors) * by_class[layout.ventricles] / (by_class * priors).sum(axis=0)
    relative, observed = _relative(layout, intensities, sample)
    return _with_mean(intensities, relative, observed * weights, default=np.asarray(guess.csf))


def _relative(
    layout: Layout, intensities: Intensities, sample: VoxelSample
) -> tuple[Float[np.ndarray, "contrast point"], Bool[np.ndarray, "contrast point"]]:
    points, values, patterns, _ = jax.device_get(sample)
    white = np.asarray(intensities.gaussians.means)[layout.white, :, None]
    relative = np.exp(values - bias.evaluate(np.asarray(intensities.bias), points) - white, dtype=float)
    return relative, np.asarray(mixture.observed(patterns, len(values)))


def _ventricles(
    layout: Layout, sample: VoxelSample, priors: Float[np.ndarray, "class point"]
) -> Float[np.ndarray, " point"]:
    """The mm3 of ventricle that each voxel stands for. The eyes belong to both classes of CSF, and so drop out."""
    return np.asarray(sample.volumes, float) * (priors[layout.ventricles] - priors[layout.sulci]).clip(0)


def _with_mean(
    intensities: Intensities,
    relative: Float[np.ndarray, "contrast point"],
    weights: Float[np.ndarray, "contrast point"],
    default: Float[np.ndarray, " contrast"],
) -> Intensities:
    """A contrast that shows no ventricle takes the `default`."""
    mean = ((weights * relative).sum(axis=1) + 1e-6 * default) / (weights.sum(axis=1) + 1e-6)
    return intensities._replace(csf=jax.device_put(mean.astype(intensities.csf.dtype)))
