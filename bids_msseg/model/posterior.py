"""The probability of each structure at each voxel, given that it is not lesion (the paper's equation 2)."""

from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from bids_msseg.model import bias, mixture
from bids_msseg.model.gem import Intensities, Layout, Sample
from bids_msseg.model.mesh import Location, interpolate


class Anatomy(NamedTuple):
    """The fine mesh's label probabilities, which sum to one minus the lesion prior, and each label's classes."""

    tetrahedra: Int[Array, "tet 4"]
    priors: Float[Array, "node label"]
    lesion_prior: Float[Array, "node 1"]
    fractions: Float[Array, "label tissue"]


class Posterior(NamedTuple):
    """`log_healthy` and `log_lesion` are the log densities of the corrected values without and with a lesion."""

    probabilities: Float[Array, "point label"]
    best: Int[Array, " point"]
    confidence: Float[Array, " point"]
    corrected: Float[Array, "point contrast"]
    lesion_prior: Float[Array, " point"]
    log_healthy: Float[Array, " point"]
    log_lesion: Float[Array, " point"]


@partial(jax.jit, static_argnames="layout")
def classify(
    layout: Layout, anatomy: Anatomy, intensities: Intensities, voxels: Sample, location: Location
) -> Posterior:
    gaussians = intensities.gaussians
    corrected = voxels.values - bias.evaluate(intensities.bias, voxels.points)
    log_densities = mixture.log_densities(gaussians, corrected, voxels.patterns)
    mixing = anatomy.fractions[:, jnp.array(layout.gaussian_class)] * gaussians.weights
    best = reduce(jnp.maximum, log_densities)
    # The floor leaves the decision to the atlas where every density that it allows has underflowed.
    likelihoods = (jnp.exp(log_densities - best) + 1e-30).T @ mixing.T
    joint = interpolate(anatomy.priors, anatomy.tetrahedra, location) * likelihoods
    evidence = joint.sum(axis=1)
    lesion_prior = interpolate(anatomy.lesion_prior, anatomy.tetrahedra, location)[:, 0]
    return Posterior(
        probabilities=joint / evidence[:, None],
        best=joint.argmax(axis=1).astype(jnp.uint8),
        confidence=joint.max(axis=1) / evidence,
        corrected=corrected.T,
        lesion_prior=lesion_prior,
        log_healthy=jnp.log(evidence / (1 - lesion_prior)) + best,
        log_lesion=log_densities[-1],
    )
