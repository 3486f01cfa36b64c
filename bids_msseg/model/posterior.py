"""The probability of each structure at each voxel, given that it is not lesion (the paper's equation 2)."""

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from bids_msseg.model import bias, mixture
from bids_msseg.model.gem import Intensities, Layout, Sample
from bids_msseg.model.mesh import Location, interpolate, once
from bids_msseg.model.partial_volume import Roles, Tissues, blend_log_densities, fluid_likeness, unmix
from bids_msseg.programs.compiling import program

# Where lesion explains a voxel a thousand times better than any structure, the atlas alone says which one is there.
LESION_CLAIM = 1e-3


class Anatomy(NamedTuple):
    """The fine mesh's label probabilities, which sum to one minus the lesion prior, and each label's classes."""

    tetrahedra: Int[Array, "tet 4"]
    priors: Float[Array, "node label"]
    lesion_prior: Float[Array, "node 1"]
    fractions: Float[Array, "label tissue"]
    roles: Roles


class Posterior(NamedTuple):
    """`probabilities` are each label's expected share of the voxel.

    `log_healthy` and `log_lesion` are the log densities of the corrected values without and with a lesion.
    """

    probabilities: Float[Array, "point label"]
    corrected: Float[Array, "point contrast"]
    lesion_prior: Float[Array, " point"]
    log_healthy: Float[Array, " point"]
    log_lesion: Float[Array, " point"]
    like_fluid: Float[Array, " point"]
    tissue_prior: Float[Array, " point"]


@program(static=2)
def classify(
    layout: Layout,
    tissues: Tissues,
    anatomy: Anatomy,
    intensities: Intensities,
    fluid: Float[Array, " contrast"],
    voxels: Sample,
    location: Location,
) -> Posterior:
    gaussians = intensities.gaussians
    corrected = once(lambda: voxels.values - bias.evaluate(intensities.bias, voxels.points), location.cells)
    log_densities = mixture.log_densities(gaussians, corrected, voxels.patterns)
    mixing = anatomy.fractions[:, jnp.array(layout.gaussian_class)] * gaussians.weights
    best = reduce(jnp.maximum, log_densities)
    # The floor leaves the decision to the atlas where every density that it allows has underflowed.
    densities = jnp.exp(log_densities - best) + 1e-20
    priors = once(lambda: interpolate(anatomy.priors, anatomy.tetrahedra, location), location.cells)
    blends = blend_log_densities(gaussians, tissues, fluid, corrected, voxels.patterns)
    like_fluid = fluid_likeness(corrected, voxels.patterns, gaussians.means[tissues.gray], fluid)
    cavity = like_fluid * densities[tissues.ventricle]
    terms = once(lambda: (densities, jnp.exp(jnp.minimum(blends - best, 15)), cavity), location.cells)
    shares, evidence = unmix(anatomy.roles, priors, mixing, *terms)
    tissue = anatomy.priors @ (anatomy.roles.white + anatomy.roles.gray)[:, None] + anatomy.lesion_prior
    lesion_prior, tissue_prior = interpolate(jnp.hstack([anatomy.lesion_prior, tissue]), anatomy.tetrahedra, location).T
    # Otherwise the widest Gaussian, as of the background, would lie under a bright lesion, and leave holes beside it.
    claim = LESION_CLAIM * lesion_prior * densities[-1] * (like_fluid < 0.5)
    as_lesion = (claim / (claim + evidence))[:, None]
    return Posterior(
        probabilities=(1 - as_lesion) * shares + as_lesion / (1 - lesion_prior[:, None]) * priors,
        corrected=corrected.T,
        lesion_prior=lesion_prior,
        log_healthy=jnp.log(evidence / (1 - lesion_prior)) + best,
        log_lesion=log_densities[-1],
        like_fluid=like_fluid,
        tissue_prior=tissue_prior,
    )
