"""Each structure's expected share of each voxel (the paper's equation 2), under the likelihood of `likelihood.py`.

The likelihood is a sum of terms, one for each Gaussian of each class. Bayes' rule gives each term's posterior, and the
term hands it on to its hosts, which are groups of labels. A pure tissue's host is its class. A blend gives one part to
CSF and the rest to its tissue. The labels of a host share in proportion to the atlas's priors.

Whether a voxel is lesion is decided afterwards, by `lesions/sampler.py`, from the two densities that `classify` also
returns. So the lesion's posterior goes to the brain tissue that the lesion would lie in.
"""

import math
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from bids_msseg.compilation.jit import cached_jit
from bids_msseg.model import bias
from bids_msseg.model.blocks import Block, map_blocks, materialize
from bids_msseg.model.likelihood import OUTLIER, OUTLIER_PRIOR, Intensities, Layout, VoxelSample, densities_of
from bids_msseg.model.mesh import Location, dot, interpolate
from bids_msseg.model.mixture import LESION_INDEX

# The hosts that follow the atlas's classes.
UNEXPECTED_CSF, FLUID, TISSUE, ANY = -4, -3, -2, -1


class Hosts(NamedTuple):
    """members: each label's part in each host. shares: the part of each term's posterior that each host takes."""

    members: Float[Array, "label host"]
    shares: Float[Array, "host term"]


class Anatomy(NamedTuple):
    """What the fine mesh knows of each label and class.

    priors: at the nodes, each label's alpha (1 - beta), which the paper misprints as alpha (beta - 1). Then those of
        the classes, which the fit used.
    """

    tetrahedra: Int[Array, "tet 4"]
    priors: Float[Array, "node label+class"]
    hosts: Hosts


class Posterior(NamedTuple):
    """What the fitted model says of each voxel.

    shares: each label's expected share of the voxel, if it does not end up in the lesion mask.
    best, confidence: the number of the greatest of those, and that share. outer_csf: the share of the label CSF.
    corrected: the log intensities less the bias field.
    lesion_prior: the paper's rho_i. parenchyma_prior: the atlas's probability of brain tissue, lesions included.
    log_healthy, log_lesion: the log densities of the corrected values, without and with a lesion. The second means
        nothing where lesions are not modelled.
    csf_share: the expected share of CSF. outlier: the posterior of the outlier class.
    """

    shares: Float[Array, "label point"]
    best: Int[Array, " point"]
    outer_csf: Float[Array, " point"]
    confidence: Float[Array, " point"]
    corrected: Float[Array, "contrast point"]
    lesion_prior: Float[Array, " point"]
    log_healthy: Float[Array, " point"]
    log_lesion: Float[Array, " point"]
    csf_share: Float[Array, " point"]
    outlier: Float[Array, " point"]
    parenchyma_prior: Float[Array, " point"]


def hosts_of(
    layout: Layout, fractions: Float[np.ndarray, "label class"], tissue: Bool[np.ndarray, " label"], csf: int
) -> Hosts:
    """`fractions` has each label's share in each of the atlas's classes, and `tissue` marks the brain's own labels.

    The label `csf` takes the CSF that the atlas does not expect, of which its priors cannot say whose it is.
    """
    fluid = fractions[:, layout.ventricles] + fractions[:, layout.sulci]
    unexpected = np.arange(len(tissue)) == csf
    members = np.column_stack([fractions, unexpected, fluid, tissue, np.ones(len(tissue))]).astype(np.float32)
    # Where the atlas has no gray matter at all, what looks like it is meninges or vessel, and stays with the CSF.
    members[:, layout.gray] += OUTLIER_PRIOR * fractions[:, layout.sulci]
    # What the wide Gaussian explains is not CSF, so a ventricle takes it only where the atlas has nothing else.
    members[:, ANY] -= (1 - OUTLIER_PRIOR) * fractions[:, layout.ventricles]
    terms, of_csf = np.argwhere(layout.mixtures), layout.csf_shares
    shares = np.zeros((members.shape[1], len(terms)), np.float32)
    for term, (own, gaussian) in enumerate(terms):
        in_atlas, share = own < layout.atlas_classes, of_csf[gaussian]
        if own in (layout.ventricles, layout.sulci):
            shares[own, term] = share
        else:
            of_border = not in_atlas and own != terms[OUTLIER, 0]
            shares[FLUID if of_border else UNEXPECTED_CSF, term] = share
        if 0 < share < 1:
            shares[layout.blended[layout.home_class[gaussian] - layout.atlas_classes], term] = 1 - share
        elif not share:
            shares[own if in_atlas else ANY, term] = 1
    return Hosts(members, shares)  # type: ignore[arg-type]


@cached_jit(static=1)
def classify(
    layout: Layout,
    anatomy: Anatomy,
    intensities: Intensities,
    coefficients: Float[Array, "gaussian feature"],
    voxels: VoxelSample,
    location: Location,
    used: int,
) -> tuple[Posterior, Float[Array, " label"]]:
    """The posterior of the first `used` voxels, which lie at `location` in the deformed mesh. Also each label's volume.

    `coefficients` are the `quadratics` of all the Gaussians.
    """

    def of_block(block: Block) -> Posterior:
        own = Location._make(materialize(block.of(field)) for field in location)
        priors = materialize(materialize(interpolate(anatomy.priors, anatomy.tetrahedra, own)).T)
        return _posterior(layout, anatomy.hosts, intensities, coefficients, voxels.within(block), priors)

    posterior = map_blocks(of_block, len(voxels.volumes), -1, (0, used))
    # In short runs, so that float32 loses nothing.
    runs = materialize(jnp.where(voxels.volumes > 0, posterior.shares * voxels.volumes, 0))
    return posterior, runs.reshape(len(runs), -1, math.gcd(runs.shape[1], 1024)).sum(axis=2).sum(axis=1)


def _posterior(
    layout: Layout,
    hosts: Hosts,
    intensities: Intensities,
    coefficients: Float[Array, "gaussian feature"],
    voxels: VoxelSample,
    all_priors: Float[Array, "label+class point"],
) -> Posterior:
    (members, shares), (labels, priors) = hosts, jnp.split(all_priors, [len(hosts.members)])
    corrected = materialize(voxels.values - bias.evaluate(intensities.bias, voxels.points))
    densities = densities_of(layout, coefficients, corrected, voxels.patterns)
    classes, of_class = np.nonzero(layout.mixtures)
    terms = materialize(priors[classes] * intensities.weights[classes, of_class, None] * densities.relative[of_class])

    of_lesion_class = (classes == layout.atlas_classes - 1) & layout.has_lesions
    is_lesion = of_lesion_class & (of_class < layout.pure_csf)
    is_outlier = (classes == classes[OUTLIER]) | (of_lesion_class & ~is_lesion)
    lesion_prior = priors[layout.atlas_classes - 1] * layout.has_lesions
    sums = np.array([~is_lesion, is_lesion, layout.csf_shares[of_class], is_outlier], np.float32)
    by_host, (healthy, lesion, csf, outlier) = jnp.split(jnp.vstack([shares, sums]) @ terms, [len(shares)])
    host_priors = materialize(materialize(members.T) @ labels)
    by_label = materialize(labels * materialize(members @ (by_host / (host_priors + 1e-20))))
    # The outlier class leaves every label that the atlas allows a part. So a lesion that is far brighter than any
    # tissue follows the atlas's priors, and not the widest Gaussian.
    in_tissue = materialize(dot(members[:, TISSUE], by_label))
    raised = materialize(jnp.where(in_tissue > 0, lesion, 0) / (in_tissue + 1e-20))
    by_label = materialize(by_label * (1 + members[:, TISSUE, None] * raised))
    total, most = materialize((reduce(jnp.add, by_label), reduce(jnp.maximum, by_label)))
    best = reduce(jnp.minimum, [jnp.where(own == most, index, len(labels) - 1) for index, own in enumerate(by_label)])
    return Posterior(
        shares=by_label / total,
        best=best.astype(jnp.int32),
        outer_csf=dot(members[:, UNEXPECTED_CSF], by_label) / total,
        confidence=most / total,
        corrected=corrected,
        lesion_prior=lesion_prior,
        log_healthy=jnp.log(healthy / (1 - lesion_prior)) + densities.best,
        log_lesion=dot(coefficients[: layout.wide][LESION_INDEX], densities.monomials[0]),
        csf_share=csf / (healthy + lesion),
        outlier=outlier / (healthy + lesion),
        parenchyma_prior=host_priors[TISSUE] + lesion_prior,
    )
