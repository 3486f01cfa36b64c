"""The intensity of pure CSF, which is measured in the ventricles when the fit of a mesh begins.

Maximum likelihood would set it by the far more numerous voxels of the sulci, of which few are pure. It then comes out
half way to gray matter, and the ventricles too large.

Intensities here are bias-corrected, and multiples of white matter's.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bids_msseg.compilation.jit import cached_jit
from bids_msseg.model import bias, mixture
from bids_msseg.model.blocks import materialize
from bids_msseg.model.gem import initial_intensities
from bids_msseg.model.likelihood import Intensities, Layout, VoxelSample, likelihoods
from bids_msseg.model.mesh import add_rows, dot, take

# Even slit-like ventricles are pure in about this share of their volume.
PUREST = 0.2
# The voxels are ranked by a histogram of this many bins, which is far quicker than sorting them.
BINS = 2**14

Priors = Float[Array, "class point"]
ByContrast = Float[Array, "contrast point"]


def start(layout: Layout, sample: VoxelSample, priors: Priors) -> Intensities:
    """The model from which a fit starts, with the atlas placed only affinely.

    Wide ventricles then fill much of what the atlas calls white matter or putamen. A Gaussian that starts on both that
    tissue and CSF stays on both. So the brain's tissues start from the voxels that are nearer gray matter than CSF.
    """
    rough = initial_intensities(layout, sample, priors)
    relative = _relative(layout, rough, sample)
    kept = _without_csf(layout, rough, _first_guess(layout, relative, sample, priors), relative, sample, priors)
    intensities = initial_intensities(layout, sample, kept)
    return intensities._replace(csf=_first_guess(layout, _relative(layout, intensities, sample), sample, priors))


def measure(layout: Layout, intensities: Intensities, sample: VoxelSample, priors: Priors) -> Intensities:
    """The same model, with CSF at the mean of the ventricles' voxels that a first guess takes for pure CSF.

    The guess alone lies beyond the truth in wide ventricles, since it picks the voxels that noise took furthest.
    """
    relative = _relative(layout, intensities, sample)
    guess = _first_guess(layout, relative, sample, priors)
    by_class = likelihoods(layout, intensities._replace(csf=guess), sample)
    return intensities._replace(csf=_pure_mean(layout, guess, by_class, relative, sample, priors))


@cached_jit(static=1)
def _relative(layout: Layout, intensities: Intensities, sample: VoxelSample) -> ByContrast:
    field = bias.at_knots(intensities.bias, bias.nearest_knots(sample.points))
    return jnp.exp(sample.values - field - intensities.gaussians.means[layout.white, :, None])


@cached_jit(static=1)
def _without_csf(
    layout: Layout,
    rough: Intensities,
    csf: Float[Array, " contrast"],
    relative: ByContrast,
    sample: VoxelSample,
    priors: Priors,
) -> Priors:
    means, observed = rough.gaussians.means, mixture.observed(sample.patterns, len(relative))
    to_csf, to_gray = (
        dot(observed, (relative - level[:, None]) ** 2)
        for level in (csf, jnp.exp(means[layout.gray] - means[layout.white]))
    )
    return priors * ((to_gray <= to_csf) | np.isin(range(len(priors)), layout.outside)[:, None])


@cached_jit(static=1)
def _first_guess(
    layout: Layout, relative: ByContrast, sample: VoxelSample, priors: Priors
) -> Float[Array, " contrast"]:
    """CSF as in the purest part of the ventricles.

    Mixed voxels lie on the line from white matter to CSF, so the purest are those furthest along it. Narrow ventricles
    can hold more lesion than CSF, so the sulci help to say in which direction that line runs.
    """
    observed = materialize(mixture.observed(sample.patterns, len(relative)).astype(relative.dtype))
    offsets, ventricles = materialize(((relative - 1) * observed, _ventricles(layout, sample, priors)))
    masses = sample.volumes * jnp.stack([priors[layout.ventricles] + priors[layout.sulci], priors[layout.gray]])
    fluid, gray = masses @ offsets.T / (masses @ observed.T + 1e-9)
    # What the atlas calls CSF is still in part white and gray matter, so its mean is taken from half way between those.
    direction = materialize(fluid - gray / 2)
    along = dot(direction, offsets) / (dot(direction**2, observed) + 1e-9)
    # The arctangent keeps the order, and brings every voxel into the histogram. The purest come first.
    bins = materialize(((0.5 - jnp.arctan(along) / np.pi) * BINS).astype(jnp.int32).clip(0, BINS - 1))
    counts = add_rows(jnp.zeros(BINS, ventricles.dtype), bins, ventricles)
    purer = materialize(jnp.cumsum(counts))
    # A weight that falls from 1 at the purest voxel to 0 at the share `PUREST` of the volume.
    weights = ventricles * jnp.maximum(1 - take(purer - counts / 2, bins) / (PUREST * purer[-1] + 1e-9), 0)
    return _mean(relative, observed * weights, default=1 + fluid)


@cached_jit(static=1)
def _pure_mean(
    layout: Layout,
    guess: Float[Array, " contrast"],
    by_class: Float[Array, "class point"],
    relative: ByContrast,
    sample: VoxelSample,
    priors: Priors,
) -> Float[Array, " contrast"]:
    weights = _ventricles(layout, sample, priors) * by_class[layout.ventricles] / dot(by_class, priors)
    return _mean(relative, mixture.observed(sample.patterns, len(relative)) * weights, default=guess)


def _ventricles(layout: Layout, sample: VoxelSample, priors: Priors) -> Float[Array, " point"]:
    """The mm3 of ventricle that each voxel stands for. The eyes belong to both classes of CSF, and so drop out."""
    return sample.volumes * jnp.maximum(priors[layout.ventricles] - priors[layout.sulci], 0)


def _mean(relative: ByContrast, weights: ByContrast, default: Float[Array, " contrast"]) -> Float[Array, " contrast"]:
    """A contrast that shows no ventricle takes the `default`."""
    return ((weights * relative).sum(axis=1) + 1e-6 * default) / (weights.sum(axis=1) + 1e-6)
