"""Partial volume at the borders of CSF. This is not in the paper.

In the paper, every voxel is one pure tissue. The Gaussian of CSF then widens until it takes every voxel that is part
CSF, and thin ventricles come out up to three times too large.

So after the fit, `posterior.py` also lets a voxel be a blend of CSF with white or gray matter, and gives each structure
its share. With a share s of CSF, the intensities themselves mix, and not their logs:

    intensity = (1 - s) tissue + s CSF + noise

The pure tissues are the fitted Gaussians. Pure CSF is estimated apart, by `pure_csf`.
"""

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from bids_msseg.model import mixture
from bids_msseg.model.mesh import dot
from bids_msseg.model.mixture import Gaussians

# The blends' shares of CSF.
CSF_FRACTIONS = np.array([1, 3, 5, 7], np.float32) / 8
# The prior of a tissue's four blends together is this times the priors of CSF and of the tissue.
# So it peaks at their border.
BLENDING = 4.0
# The fitted Gaussians of CSF keep this weight, for what is neither CSF nor tissue: vessels, membranes and flow.
STRAY = 0.05
# The prior of CSF where the atlas has none, as in a cavity.
CAVITY = 1e-3
# The purest fifth of the ventricles stands for CSF, the purer the more. Even slit-like ones have that much.
PUREST = 0.2
# Flow and ringing make CSF vary by this share of its own intensity, beyond the noise.
CSF_SPREAD = 0.1
# Between these shares of the way from gray matter to CSF, a voxel's likeness to CSF rises from 0 to 1.
CSF_LIKE_FROM, CSF_LIKE_TO = 0.5, 0.75
# A contrast in which CSF and gray matter are closer than this, in logs, cannot tell CSF from lesion.
LEAST_CSF_CONTRAST = 0.35


class ClassNumbers(NamedTuple):
    """The numbers of four classes. Each has one Gaussian, of the same number.

    `outer_csf` is the CSF outside the ventricles.
    """

    white: int
    gray: int
    outer_csf: int
    ventricle: int


class Roles(NamedTuple):
    """The part that each label plays in blends, as a weight from 0 to 1.

    csf: it is a space that CSF fills.
    white, gray: it is a tissue that blends with CSF as white or as gray matter does.
    cavity: it is the one label that takes CSF where the atlas has none.
    """

    csf: Float[Array, " label"]
    white: Float[Array, " label"]
    gray: Float[Array, " label"]
    cavity: Float[Array, " label"]


def pure_csf(
    corrected: Float[np.ndarray, "contrast point"],
    patterns: Int[np.ndarray, " point"],
    weights: Float[np.ndarray, " point"],
    white_mean: Float[np.ndarray, " contrast"],
) -> Float[np.ndarray, " contrast"]:
    """The log intensity of unmixed CSF, from voxels that are weighted by their prior of being ventricle.

    Mixed voxels lie on the line from white matter to CSF. So the voxels are ranked by how far along that line they are,
    and the furthest are averaged.
    """
    observed = (patterns >> np.arange(len(white_mean))[:, None]) & 1
    # Intensities as multiples of white matter's, less one. Their mean gives the direction of the line.
    offsets = np.expm1(corrected - white_mean[:, None], dtype=float) * observed
    direction = offsets @ weights / (observed @ weights + 1e-9)
    order = np.argsort(-(direction @ offsets) / (direction**2 @ observed + 1e-9), kind="stable")
    # A weight that falls from 1 at the purest voxel to 0 at the share `PUREST` of the volume.
    purest = weights[order] * np.maximum(1 - np.cumsum(weights[order]) / (PUREST * weights.sum() + 1e-9), 0)
    offset = (offsets[:, order] @ purest + 1e-6 * direction) / (observed[:, order] @ purest + 1e-6)
    return (white_mean + np.log1p(offset.clip(-0.999))).astype(white_mean.dtype)


def likeness_to_csf(
    corrected: Float[Array, "contrast point"],
    patterns: Int[Array, " point"],
    gray_mean: Float[Array, " contrast"],
    csf_mean: Float[Array, " contrast"],
) -> Float[Array, " point"]:
    """How much each voxel looks like CSF, from 0 to 1, in the contrast where it does least.

    `gray_mean` and `csf_mean` are the log intensities of gray matter and of pure CSF.
    """
    telling = (jnp.abs(csf_mean - gray_mean) > LEAST_CSF_CONTRAST)[:, None] & mixture.observed(patterns, len(gray_mean))
    # How far along the way from gray matter (0) to CSF (1) each contrast puts the voxel.
    shares = jnp.expm1(corrected - gray_mean[:, None]) / jnp.expm1(csf_mean - gray_mean)[:, None]
    least = reduce(jnp.minimum, jnp.where(telling, shares, jnp.inf))
    return jnp.where(telling.any(axis=0), jnp.clip((least - CSF_LIKE_FROM) / (CSF_LIKE_TO - CSF_LIKE_FROM), 0, 1), 0)


def blend_log_densities(
    gaussians: Gaussians,
    class_numbers: ClassNumbers,
    csf_mean: Float[Array, " contrast"],
    corrected: Float[Array, "contrast point"],
    patterns: Int[Array, " point"],
) -> Float[Array, "blend point"]:
    """The log densities of the log intensities under white matter's blends, then gray matter's, and last pure CSF."""
    # The Gaussians' means and variances as plain intensities, to first order.
    linear_means, contrasts = jnp.exp(gaussians.means), len(csf_mean)
    variances = linear_means**2 * jnp.diagonal(gaussians.covariances, axis1=1, axis2=2)
    # White matter is uniform, so its variance stands for the noise.
    csf_variance = variances[class_numbers.white] + (CSF_SPREAD * jnp.exp(csf_mean)) ** 2
    partner = np.repeat(
        [class_numbers.white, class_numbers.gray, class_numbers.gray], [len(CSF_FRACTIONS), len(CSF_FRACTIONS), 1]
    )
    share = np.array([*CSF_FRACTIONS, *CSF_FRACTIONS, 1], np.float32)[:, None]
    towards_csf = jnp.exp(csf_mean) - linear_means[partner]
    # Each blend is spread along the line to CSF, so that it stands for a range of shares and the densities join up.
    covariances = (
        towards_csf[:, :, None] * towards_csf[:, None, :] * (share[:, :, None] < 1) / (2 * len(CSF_FRACTIONS)) ** 2
    )
    covariances += ((1 - share) * variances[partner] + share * csf_variance)[:, :, None] * jnp.eye(contrasts)
    linear = Gaussians(jnp.ones(len(share)), linear_means[partner] + share * towards_csf, covariances)
    # The change of variables from intensities to their logs.
    jacobian = jnp.where(mixture.observed(patterns, contrasts), corrected, 0).sum(axis=0)
    return mixture.log_densities(linear, jnp.exp(corrected), patterns) + jacobian


def unmix(
    roles: Roles,
    priors: Float[Array, "point label"],
    mixing: Float[Array, "label gaussian"],
    densities: Float[Array, "gaussian point"],
    blends: Float[Array, "blend point"],
    cavity: Float[Array, " point"],
) -> tuple[Float[Array, "point label"], Float[Array, " point"]]:
    """Each label's expected share of each voxel, and the voxel's likelihood with the blends added.

    This extends the paper's equation 2. Labels that are neither brain nor CSF, such as skull, keep their posterior. The
    rest of the voxel is shared out anew among these explanations, in proportion to prior times density: pure tissue,
    each blend, pure CSF, stray matter in a CSF space, and a cavity in tissue. A blend's part is then split between CSF
    and its tissue.

    mixing: each Gaussian's weight in each label's mixture.
    densities: of the fitted Gaussians. blends: those of `blend_log_densities`, on the same scale.
    cavity: the voxel's likelihood as CSF in a place where the atlas has tissue.
    """
    # The priors of white matter, gray matter and CSF, and the paper's prior times density, summed by role.
    solid = roles.white + roles.gray
    solid_mixing, csf_mixing, other_mixing = (
        mixing * role[:, None] for role in (solid, roles.csf, 1 - solid - roles.csf)
    )
    partners = jnp.stack([roles.white, roles.gray, roles.csf], axis=1)
    sums = jnp.concatenate([partners, solid_mixing, csf_mixing, other_mixing], axis=1).T @ priors.T
    white_prior, gray_prior, csf_prior = sums[:3]
    tissue, fitted_csf, other = (dot(part, densities) for part in jnp.split(sums[3:], 3))

    # What the blends give to white matter, gray matter and CSF, each still to be multiplied by its own prior.
    white_blends, gray_blends = (BLENDING / len(CSF_FRACTIONS) * part for part in jnp.split(blends[:-1], 2))
    as_white, as_gray = (csf_prior * dot(1 - CSF_FRACTIONS, part) for part in (white_blends, gray_blends))
    csf_in_blends = white_prior * dot(CSF_FRACTIONS, white_blends) + gray_prior * dot(CSF_FRACTIONS, gray_blends)
    pure = blends[-1]
    as_csf = pure + csf_in_blends
    hole = CAVITY * cavity * (white_prior + gray_prior)
    mixed = white_prior * as_white + gray_prior * as_gray + csf_prior * csf_in_blends

    # `scale` makes the new explanations add up to what the fitted model gave to tissue and CSF together.
    fitted_total = tissue + fitted_csf + hole + other
    new_total = tissue + STRAY * fitted_csf + hole + mixed + csf_prior * pure
    scale = jnp.where(new_total > 0, (1 - other / fitted_total) / new_total, 0)

    # A label's share is its prior times a sum of three kinds of term: the Gaussians as tissue or stray matter,
    # the Gaussians as any other label, and the blends. `factors` has these for each voxel and `table` their
    # weights for each label, in the same order, so that one matrix product gives all shares.
    factors = jnp.concatenate(
        [densities * scale, densities / fitted_total, jnp.stack([as_white, as_gray, as_csf]) * scale]
    )
    table = jnp.concatenate([solid_mixing + STRAY * csf_mixing, other_mixing, partners], axis=1)
    shares = priors * (factors.T @ table.T) + (scale * hole)[:, None] * roles.cavity
    # For the lesion sampler: the paper's sum over the labels, and the blends, which are no lesions either.
    return shares, tissue + fitted_csf + other + mixed
