"""Pure CSF, and the voxels that are part CSF and part tissue. This is not in the paper.

In the paper, every voxel is one pure tissue. The Gaussian of CSF then widens until it takes every voxel that is part
CSF. Thin ventricles come out up to three times too large, and so wide a Gaussian can go on to explain a lesion.

Here CSF has one intensity, and varies only by the scanner's noise. With a share s of CSF, the intensities themselves
mix, and not their logs:

    intensity = (1 - s) tissue + s CSF + noise

So a blend has no parameters of its own. Its Gaussian follows from the tissue's and from the intensity of CSF. The noise
is added to the intensities too, which matters where CSF is all but black: a Gaussian of its logs would reach as far as
a bright lesion.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bids_msseg.model.mixture import Gaussians

# The blends' shares of CSF are the centres of four equal ranges.
CSF_SHARES = np.array([1, 3, 5, 7], np.float32) / 8
# Flow and ringing make CSF vary by this share of its own intensity, beyond the noise.
CSF_SPREAD = 0.1


def with_blends(
    priors: Float[np.ndarray, "node class"], tissues: tuple[int, ...], fluids: tuple[int, ...]
) -> Float[np.ndarray, "node class+tissue"]:
    """The classes' priors, followed by that of each tissue's blends with CSF. Their sum does not change.

    A voxel draws two classes from the atlas. If one is among the `tissues` and the other among the `fluids`, it is a
    blend. Otherwise the first class fills it. So a blend is likeliest where the atlas is least sure of a border.
    """
    pure, pairs = priors.copy(), priors[:, tissues, None] * priors[:, None, fluids]
    pure[:, tissues] -= pairs.sum(axis=2)
    pure[:, fluids] -= pairs.sum(axis=1)
    return np.hstack([pure.clip(0), 2 * pairs.sum(axis=2)])


def csf_and_blends(free: Gaussians, white: int, tissues: tuple[int, ...], csf: Float[Array, " contrast"]) -> Gaussians:
    """The Gaussians of pure CSF, and then of each tissue's blends. They are of intensities, unlike the `free` ones.

    `csf` is the intensity of pure CSF, as a multiple of white matter's.
    """
    # The tissues' means and covariances as plain intensities, to first order.
    means = jnp.exp(free.means)
    covariances = free.covariances * means[:, :, None] * means[:, None, :]
    csf_mean = csf * means[white]
    # White matter is uniform, so its variance stands for the noise.
    csf_covariance = covariances[white] + jnp.diag((CSF_SPREAD * csf_mean) ** 2)

    partner = np.repeat([white, *tissues], [1, *[len(CSF_SHARES)] * len(tissues)])
    share = np.array([1, *np.tile(CSF_SHARES, len(tissues))], np.float32)[:, None, None]
    towards_csf = csf_mean - means[partner]
    # The variances are mostly noise, which does not average out when two tissues share a voxel.
    noise = (1 - share) * covariances[partner] + share * csf_covariance
    # Each blend reaches half way to the next along the line to CSF, so that their sum has no gaps.
    along = towards_csf[:, :, None] * towards_csf[:, None, :] * (share < 1) / (2 * len(CSF_SHARES)) ** 2
    return Gaussians(means[partner] + share[:, 0] * towards_csf, noise + along)
