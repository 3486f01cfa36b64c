"""Each structure's expected share of each voxel (the paper's equation 2), under the likelihood of `likelihood.py`.

The likelihood is a sum of terms, one for each Gaussian of each class. Bayes' rule gives each term's posterior, and the
term hands it on to its hosts, which are groups of labels. A pure tissue's host is its class. A blend gives one part to
CSF and the rest to its tissue. The labels of a host share in proportion to the atlas's priors.

Whether a voxel is lesion is decided afterwards, by `lesions/sampler.py`, from the two densities that `classify` also
returns. So the lesion's posterior goes to the brain tissue that the lesion would lie in.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from bids_msseg.compilation.jit import cached_jit
from bids_msseg.model import bias, mixture
from bids_msseg.model.likelihood import OUTLIER, OUTLIER_PRIOR, Intensities, Layout, VoxelSample, relative_densities
from bids_msseg.model.mesh import Location, interpolate, materialize
from bids_msseg.model.mixture import LESION_INDEX

# The hosts that follow the atlas's classes.
UNEXPECTED_CSF, FLUID, TISSUE, ANY = -4, -3, -2, -1


class Hosts(NamedTuple):
    """members: each label's part in each host. shares: the part of each term's posterior that each host takes."""

    members: Float[Array, "label host"]
    shares: Float[Array, "host term"]


class Anatomy(NamedTuple):
    """What the fine mesh knows of each label and class.

    label_priors: at the nodes, alpha (1 - beta), which the paper misprints as alpha (beta - 1).
    class_priors: those that the fit used.
    """

    tetrahedra: Int[Array, "tet 4"]
    label_priors: Float[Array, "node label"]
    class_priors: Float[Array, "node class"]
    hosts: Hosts


class Posterior(NamedTuple):
    """What the fitted model says of each voxel.

    probabilities: each label's expected share of the voxel, if it does not end up in the lesion mask.
    corrected: the log intensities less the bias field.
    lesion_prior: the paper's rho_i. parenchyma_prior: the atlas's probability of brain tissue, lesions included.
    log_healthy, log_lesion: the log densities of the corrected values, without and with a lesion. The second means
        nothing where lesions are not modelled.
    csf_share: the expected share of CSF. outlier: the posterior of the outlier class.
    """

    probabilities: Float[Array, "point label"]
    corrected: Float[Array, "point contrast"]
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
    layout: Layout, anatomy: Anatomy, intensities: Intensities, voxels: VoxelSample, location: Location
) -> Posterior:
    """The posterior of the voxels, which lie at `location` in the deformed mesh."""
    (members, shares), tets = anatomy.hosts, location.tets
    corrected = materialize(lambda: voxels.values - bias.evaluate(intensities.bias, voxels.points), tets)
    densities, best = materialize(lambda: relative_densities(layout, intensities, corrected, voxels.patterns), tets)
    labels = materialize(lambda: interpolate(anatomy.label_priors, anatomy.tetrahedra, location), tets)
    priors = materialize(lambda: interpolate(anatomy.class_priors, anatomy.tetrahedra, location).T, tets)
    classes, of_class = np.nonzero(layout.mixtures)
    terms = materialize(
        lambda: priors[classes] * intensities.weights[classes, of_class, None] * densities[of_class], tets
    )

    of_lesion_class = (classes == layout.atlas_classes - 1) & layout.has_lesions
    is_lesion = of_lesion_class & (of_class < layout.pure_csf)
    is_outlier = (classes == classes[OUTLIER]) | (of_lesion_class & ~is_lesion)
    lesion_prior = priors[layout.atlas_classes - 1] * layout.has_lesions
    sums = np.array([~is_lesion, is_lesion, layout.csf_shares[of_class], is_outlier], np.float32)
    healthy, lesion, csf, outlier = sums @ terms
    host_priors = labels @ members
    by_label = labels * (((shares @ terms).T / (host_priors + 1e-20)) @ members.T)
    # The outlier class leaves every label that the atlas allows a part. So a lesion that is far brighter than any
    # tissue follows the atlas's priors, and not the widest Gaussian.
    in_tissue = by_label @ members[:, TISSUE]
    hosted = jnp.where(in_tissue > 0, lesion, 0)
    by_label *= 1 + members[:, TISSUE] * (hosted / (in_tissue + 1e-20))[:, None]
    lesion_gaussian = mixture.Gaussians._make(field[LESION_INDEX:] for field in intensities.gaussians)
    return Posterior(
        probabilities=by_label / by_label.sum(axis=1, keepdims=True),
        corrected=corrected.T,
        lesion_prior=lesion_prior,
        log_healthy=jnp.log(healthy / (1 - lesion_prior)) + best,
        log_lesion=mixture.log_densities(lesion_gaussian, corrected, voxels.patterns)[0],
        csf_share=csf / (healthy + lesion),
        outlier=outlier / (healthy + lesion),
        parenchyma_prior=host_priors[:, TISSUE] + lesion_prior,
    )
