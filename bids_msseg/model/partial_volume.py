"""Fluid, and voxels that hold both fluid and tissue.

A Gaussian for fluid widens until it takes every mixed voxel, so thin fluid spaces come out far too large. Here a voxel
is pure fluid, pure tissue, or one of a few blends, whose intensities mix linearly and not as logs.
"""

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from bids_msseg.model import mixture
from bids_msseg.model.mesh import dot
from bids_msseg.model.mixture import Gaussians

# The blends' shares of fluid.
SHARES = np.array([1, 3, 5, 7], np.float32) / 8
# The prior of a blend is this times the priors of fluid and of the tissue, so it peaks at their border.
BLENDING = 4.0
# The fitted Gaussians of fluid keep this weight, for what is neither fluid nor tissue: vessels, membranes and flow.
STRAY = 0.05
# The prior of fluid where the atlas has none, as in a cavity.
CAVITY = 1e-3
# The purest fifth of the ventricles stands for fluid, the purer the more. Even slit-like ones have that much.
PUREST = 0.2
# Flow and ringing make fluid vary by this share of its own intensity, beyond the noise.
FLUID_SPREAD = 0.1
# From here to there on the way from gray matter to fluid, a voxel ceases to be a possible lesion.
FLUID_FROM, FLUID_TO = 0.5, 0.75
# A contrast in which fluid and gray matter are closer than this, in logs, cannot tell fluid from lesion.
LEAST_FLUID_CONTRAST = 0.35


class Tissues(NamedTuple):
    """Class numbers. Each of these classes has one Gaussian, of the same number."""

    white: int
    gray: int
    csf: int
    ventricle: int


class Roles(NamedTuple):
    """How far each label is fluid, and white or gray matter that blends with it. `cavity` marks the label of holes."""

    fluid: Float[Array, " label"]
    white: Float[Array, " label"]
    gray: Float[Array, " label"]
    cavity: Float[Array, " label"]


def pure_fluid(
    corrected: Float[np.ndarray, "contrast point"],
    patterns: Int[np.ndarray, " point"],
    weights: Float[np.ndarray, " point"],
    white: Float[np.ndarray, " contrast"],
) -> Float[np.ndarray, " contrast"]:
    """The log intensity of unmixed fluid, from voxels that are weighted by their prior of being ventricle."""
    observed = (patterns >> np.arange(len(white))[:, None]) & 1
    offsets = np.expm1(corrected - white[:, None], dtype=float) * observed
    direction = offsets @ weights / (observed @ weights + 1e-9)
    order = np.argsort(-(direction @ offsets) / (direction**2 @ observed + 1e-9), kind="stable")
    purest = weights[order] * np.maximum(1 - np.cumsum(weights[order]) / (PUREST * weights.sum() + 1e-9), 0)
    offset = (offsets[:, order] @ purest + 1e-6 * direction) / (observed[:, order] @ purest + 1e-6)
    return (white + np.log1p(offset.clip(-0.999))).astype(white.dtype)


def fluid_likeness(
    corrected: Float[Array, "contrast point"],
    patterns: Int[Array, " point"],
    gray: Float[Array, " contrast"],
    fluid: Float[Array, " contrast"],
) -> Float[Array, " point"]:
    """1 where a voxel looks like fluid in every contrast that can tell, and 0 where it looks like tissue in any."""
    telling = (jnp.abs(fluid - gray) > LEAST_FLUID_CONTRAST)[:, None] & mixture.observed(patterns, len(gray))
    shares = jnp.expm1(corrected - gray[:, None]) / jnp.expm1(fluid - gray)[:, None]
    least = reduce(jnp.minimum, jnp.where(telling, shares, jnp.inf))
    return jnp.where(telling.any(axis=0), jnp.clip((least - FLUID_FROM) / (FLUID_TO - FLUID_FROM), 0, 1), 0)


def blend_log_densities(
    gaussians: Gaussians,
    tissues: Tissues,
    fluid: Float[Array, " contrast"],
    corrected: Float[Array, "contrast point"],
    patterns: Int[Array, " point"],
) -> Float[Array, "blend point"]:
    """Densities of the log intensities under white matter's blends, then gray matter's, and last pure fluid."""
    levels, contrasts = jnp.exp(gaussians.means), len(fluid)
    variances = levels**2 * jnp.diagonal(gaussians.covariances, axis1=1, axis2=2)
    fluid_variance = variances[tissues.white] + (FLUID_SPREAD * jnp.exp(fluid)) ** 2
    partner = np.repeat([tissues.white, tissues.gray, tissues.gray], [len(SHARES), len(SHARES), 1])
    share = np.array([*SHARES, *SHARES, 1], np.float32)[:, None]
    way = jnp.exp(fluid) - levels[partner]
    # Each stands for a range of shares, so that their densities join up.
    covariances = way[:, :, None] * way[:, None, :] * (share[:, :, None] < 1) / (2 * len(SHARES)) ** 2
    covariances += ((1 - share) * variances[partner] + share * fluid_variance)[:, :, None] * jnp.eye(contrasts)
    linear = Gaussians(jnp.ones(len(share)), levels[partner] + share * way, covariances)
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

    What the fitted model gives to fluid and tissue together is shared out anew between them, and the rest stands.
    `blends` are on the scale of `densities`, and `cavity` is a voxel's likelihood as fluid out of place.
    """
    solid = roles.white + roles.gray
    by_role = [mixing * role[:, None] for role in (solid, roles.fluid, 1 - solid - roles.fluid)]
    partners = jnp.stack([roles.white, roles.gray, roles.fluid], axis=1)
    sums = jnp.concatenate([partners, *by_role], axis=1).T @ priors.T
    white_prior, gray_prior, fluid_prior = sums[:3]
    tissue, fluid, other = (dot(part, densities) for part in jnp.split(sums[3:], 3))

    white, gray = (BLENDING / len(SHARES) * part for part in jnp.split(blends[:-1], 2))
    as_white, as_gray = (fluid_prior * dot(1 - SHARES, part) for part in (white, gray))
    in_blends = white_prior * dot(SHARES, white) + gray_prior * dot(SHARES, gray)
    as_fluid = blends[-1] + in_blends
    hole = CAVITY * cavity * (white_prior + gray_prior)
    mixed = white_prior * as_white + gray_prior * as_gray + fluid_prior * in_blends
    involved = tissue + fluid + hole
    unmixed = tissue + STRAY * fluid + hole + mixed + fluid_prior * blends[-1]
    scale = jnp.where(unmixed > 0, (1 - other / (involved + other)) / unmixed, 0)

    # Labels meet the voxel only through a few factors, so one product gives all their shares.
    factors = jnp.concatenate(
        [densities * scale, densities / (involved + other), jnp.stack([as_white, as_gray, as_fluid]) * scale]
    )
    table = jnp.concatenate([by_role[0] + STRAY * by_role[1], by_role[2], partners], axis=1)
    shares = priors * (factors.T @ table.T) + (scale * hole)[:, None] * roles.cavity
    return shares, tissue + fluid + other + mixed
