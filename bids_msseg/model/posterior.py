"""The probability of each structure at each voxel, given that it is not lesion (the paper's equation 2).

It is the atlas's prior times the fitted density, normalised over the labels, with the blends of `partial_volume.py`
added at the borders of CSF. Whether a voxel is lesion is decided afterwards, by `lesions/sampler.py`, from the two
densities that `classify` also returns.
"""

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from bids_msseg.compilation.jit import cached_jit
from bids_msseg.model import bias, mixture
from bids_msseg.model.gem import Intensities, Layout, VoxelSample
from bids_msseg.model.mesh import Location, interpolate, materialize
from bids_msseg.model.mixture import LESION_INDEX
from bids_msseg.model.partial_volume import ClassNumbers, Roles, blend_log_densities, likeness_to_csf, unmix

# Where lesion is a thousand times likelier than all structures, half of the label's posterior is the atlas's prior.
LESION_CLAIM = 1e-3
# A blend can be far likelier than the best Gaussian. The log of that ratio is capped, to keep the sums finite.
MOST_LOG_RATIO = 15


class Anatomy(NamedTuple):
    """What the fine mesh knows of each label.

    priors: at the nodes, alpha (1 - beta), which the paper misprints as alpha (beta - 1).
    node_lesion_prior: the paper's beta.
    fractions: each label's share in each class. Most labels belong to one class, but the thalamus to two.
    """

    tetrahedra: Int[Array, "tet 4"]
    priors: Float[Array, "node label"]
    node_lesion_prior: Float[Array, "node 1"]
    fractions: Float[Array, "label class"]
    roles: Roles


class Posterior(NamedTuple):
    """What the fitted model says of each voxel.

    probabilities: each label's expected share of the voxel, if it is not lesion.
    corrected: the log intensities less the bias field.
    lesion_prior: the paper's rho_i. parenchyma_prior: the atlas's probability of brain tissue, lesions included.
    log_healthy, log_lesion: the log densities of the corrected values, without and with a lesion. The first
        includes the blends. The second means nothing where lesions are not modelled.
    csf_likeness: see `likeness_to_csf`.
    """

    probabilities: Float[Array, "point label"]
    corrected: Float[Array, "point contrast"]
    lesion_prior: Float[Array, " point"]
    log_healthy: Float[Array, " point"]
    log_lesion: Float[Array, " point"]
    csf_likeness: Float[Array, " point"]
    parenchyma_prior: Float[Array, " point"]


@cached_jit(static=2)
def classify(
    layout: Layout,
    class_numbers: ClassNumbers,
    anatomy: Anatomy,
    intensities: Intensities,
    csf_mean: Float[Array, " contrast"],
    voxels: VoxelSample,
    location: Location,
) -> Posterior:
    """The posterior of the voxels, which lie at `location` in the deformed mesh."""
    gaussians = intensities.gaussians
    corrected = materialize(lambda: voxels.values - bias.evaluate(intensities.bias, voxels.points), location.tets)
    log_densities = mixture.log_densities(gaussians, corrected, voxels.patterns)
    mixing = anatomy.fractions[:, jnp.array(layout.gaussian_class)] * gaussians.weights
    best = reduce(jnp.maximum, log_densities)
    # The floor leaves the decision to the atlas where every density that it allows has underflowed.
    densities = jnp.exp(log_densities - best) + 1e-20
    priors = materialize(lambda: interpolate(anatomy.priors, anatomy.tetrahedra, location), location.tets)
    blends = blend_log_densities(gaussians, class_numbers, csf_mean, corrected, voxels.patterns)
    csf_likeness = likeness_to_csf(corrected, voxels.patterns, gaussians.means[class_numbers.gray], csf_mean)
    cavity = csf_likeness * densities[class_numbers.ventricle]
    scaled = materialize(
        lambda: (densities, jnp.exp(jnp.minimum(blends - best, MOST_LOG_RATIO)), cavity), location.tets
    )
    shares, evidence = unmix(anatomy.roles, priors, mixing, *scaled)

    parenchyma = anatomy.priors @ (anatomy.roles.white + anatomy.roles.gray)[:, None] + anatomy.node_lesion_prior
    lesion_prior, parenchyma_prior = interpolate(
        jnp.hstack([anatomy.node_lesion_prior, parenchyma]), anatomy.tetrahedra, location
    ).T
    # No structure explains a bright lesion, so the one with the widest Gaussian would win there, be it the background.
    # Such a voxel would be a hole in the brain if it ended below the lesion threshold, so it gets the atlas's prior.
    claim = LESION_CLAIM * lesion_prior * densities[LESION_INDEX] * (csf_likeness < 0.5)
    as_lesion = (claim / (claim + evidence))[:, None]
    return Posterior(
        probabilities=(1 - as_lesion) * shares + as_lesion / (1 - lesion_prior[:, None]) * priors,
        corrected=corrected.T,
        lesion_prior=lesion_prior,
        log_healthy=jnp.log(evidence / (1 - lesion_prior)) + best,
        log_lesion=log_densities[LESION_INDEX],
        csf_likeness=csf_likeness,
        parenchyma_prior=parenchyma_prior,
    )
