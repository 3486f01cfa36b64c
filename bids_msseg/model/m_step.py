"""The M-step of the free Gaussians, to which pure CSF and the blends are tied.

The expected cost Q is a sum over all Gaussians. The linear ones are functions of the free ones, so Q has no minimum in
closed form. They therefore enter the paper's updates as pseudo-observations of their tissues, placed so that
they have the gradient of the linear Gaussians' own cost. A fixed point of that update is a stationary point of Q.

The update is then shortened if that lowers Q further, down to no step at all. So Q never rises.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from bids_msseg.model import mixture
from bids_msseg.model.lesion_tie import apart_from_csf, maximize_tied, tie_cost
from bids_msseg.model.likelihood import Intensities, Layout, all_gaussians
from bids_msseg.model.mixture import Gaussians, Moments

STEP_LENGTHS = (1.0, 0.5, 0.125, 0.0)


def prior_cost(layout: Layout, free: Gaussians) -> Float[Array, ""]:
    """Minus the log prior of the Gaussians, up to a constant."""
    if layout.has_lesions:
        return mixture.floor_cost(free.covariances[:-1]) + tie_cost(free, layout.white)
    return mixture.floor_cost(free.covariances)


def improve(layout: Layout, old: Intensities, moments: Moments, diagonal: Bool[Array, ""]) -> Gaussians:
    """Free Gaussians whose Q is no higher than that of `old`, given the moments of all the Gaussians."""

    def expected_costs(free: Gaussians) -> Float[Array, " gaussian"]:
        return mixture.expected_costs(all_gaussians(layout, old._replace(gaussians=free)), moments)

    slopes = jax.grad(lambda free: expected_costs(free)[layout.pure_csf :].sum())(old.gaussians)
    # The number of pseudo-observations sets only the length of the step. A voxel counts by its share of the tissue.
    borders = layout.home_class[layout.pure_csf :] - layout.atlas_classes
    tissue_shares = np.zeros((layout.wide, len(borders)), np.float32)
    for index, tissue in enumerate(layout.blended):
        tissue_shares[tissue] = (borders == index) * (1 - layout.csf_shares[layout.pure_csf :])
    own = Moments._make(field[: layout.wide] for field in moments)
    pooled = _pooled(old.gaussians, own, slopes, moments.counts[layout.pure_csf :] @ tissue_shares.T)
    new = mixture.bounded(mixture.maximize(pooled, diagonal))
    if layout.has_lesions:
        tied = maximize_tied(old.gaussians, new, pooled, layout.white, diagonal)
        new = mixture.bounded(apart_from_csf(tied, layout.white, old.csf, diagonal))

    def towards_new(length: Array) -> Gaussians:
        return jax.tree.map(lambda a, b: a + length * (b - a), old.gaussians, new)

    lengths = jnp.array(STEP_LENGTHS, new.means.dtype)
    costs = jax.vmap(lambda free: expected_costs(free).sum() + prior_cost(layout, free))(jax.vmap(towards_new)(lengths))
    return towards_new(lengths[jnp.argmin(jnp.where(jnp.isfinite(costs), costs, jnp.inf))])


def _pooled(old: Gaussians, moments: Moments, slopes: Gaussians, added: Float[Array, " gaussian"]) -> Moments:
    """The moments, with `added` pseudo-observations whose cost has these `slopes` at the `old` Gaussians."""
    counts, means, covariances = moments
    # Sums of the deviations from the old means, and of their squares.
    offsets, spread = means - old.means, old.covariances
    first = counts[:, None] * offsets - jnp.einsum("gcd,gd->gc", spread, slopes.means)
    second = counts[:, None, None] * (covariances + offsets[:, :, None] * offsets[:, None, :])
    second += added[:, None, None] * spread - spread @ (slopes.covariances + slopes.covariances.swapaxes(1, 2)) @ spread
    total = jnp.maximum(counts + added, 1e-6)
    shift = first / total[:, None]
    covariances = second / total[:, None, None] - shift[:, :, None] * shift[:, None, :]
    return Moments(counts + added, old.means + shift, covariances)
