"""The model's one likelihood, which GEM, the mesh's fit and the labelling all use.

    p(d_i) = sum_k prior_ik sum_g weight_kg N_g(d_i - C phi_i)

Each class k is a mixture of Gaussians g, and a Gaussian can serve several classes:

    class                        its Gaussians                                         weights
    a tissue                     its own, as in the paper                              fitted
    lesion                       its own, as in the paper, and CSF (see below)         equal
    the ventricles               pure CSF
    the CSF around the brain     pure CSF, its blends with gray matter, a wide one     fitted
    a border of tissue and CSF   that tissue's blends (`partial_volume.py`)            equal
    outlier                      pure CSF, as in a cavity, and the wide one            equal

Most sulci are thinner than a voxel, so what the atlas calls CSF there is mostly blend. No class of CSF has a Gaussian
that is free to move to a lesion, or to widen until it covers one. Lesions are likeliest beside the ventricles, which is
also where wide ventricles lie until the mesh has reached them. So the lesion class holds pure CSF, or its own Gaussian
would move there. With a FLAIR, it also holds the ventricles' rim: white matter's blends that are mostly CSF. In a T1w
or a T2w, lesions look like those blends.

Densities are computed relative to each voxel's best Gaussian, so that they cannot all underflow in float32.
"""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from bids_msseg.compilation.jit import cached_jit
from bids_msseg.model import bias, mixture, partial_volume
from bids_msseg.model.blocks import Block, map_blocks, materialize
from bids_msseg.model.mixture import LESION_INDEX, Gaussians
from bids_msseg.model.partial_volume import CSF_SHARES

# The outlier class's prior, which is the same everywhere.
OUTLIER_PRIOR = 2e-3
# Of the wide Gaussian, in logs. Its mean is the head's median.
WIDE_SD = 1.5
# The number of the outlier class.
OUTLIER = -1


class VoxelSample(NamedTuple):
    """Some or all of a scan's voxels.

    points: where they lie once the atlas is affinely placed, in its mm.
    values: their log intensities, the paper's d_i.
    patterns: which contrasts each has, as bits. See `mixture.py`.
    volumes: the mm3 of the head that each stands for. Padding has none.
    """

    points: Float[Array, "3 point"]
    values: Float[Array, "contrast point"]
    patterns: Int[Array, " point"]
    volumes: Float[Array, " point"]

    def within(self, block: Block) -> "VoxelSample":
        return VoxelSample._make(materialize(block.of(field, -1)) for field in self)


class Layout(NamedTuple):
    """Which classes and Gaussians there are.

    The atlas's classes come first, then the borders of white and of gray matter, and last the outlier class.

    The free Gaussians, which have parameters of their own, come first, and then the wide one. Those are of log
    intensities. Pure CSF and the blends follow, and are called linear because they are of the intensities themselves.

    gaussian_class: the class of each free Gaussian.
    white, gray: the numbers of these classes. Each has one Gaussian, of the same number.
    ventricles, sulci: the classes of CSF, which have no free Gaussian.
    outside: the classes of what lies outside the cranium.
    has_lesions: whether the last free Gaussian is the lesion's, which is tied to white matter's.
    has_flair: whether a contrast shows lesions bright and CSF dark.
    """

    gaussian_class: tuple[int, ...]
    white: int
    gray: int
    ventricles: int
    sulci: int
    has_lesions: bool
    outside: tuple[int, ...] = ()
    has_flair: bool = False

    @property
    def atlas_classes(self) -> int:
        return max(*self.gaussian_class, self.ventricles, self.sulci) + 1

    @property
    def blended(self) -> tuple[int, int]:
        """The classes that blend with CSF."""
        return self.white, self.gray

    @property
    def wide(self) -> int:
        return len(self.gaussian_class)

    @property
    def pure_csf(self) -> int:
        """The first linear Gaussian."""
        return self.wide + 1

    @property
    def home_class(self) -> Int[np.ndarray, " gaussian"]:
        """The class that each Gaussian belongs to first."""
        borders = self.atlas_classes + np.arange(len(self.blended)).repeat(len(CSF_SHARES))
        return np.array([*self.gaussian_class, borders[-1] + 1, self.ventricles, *borders])

    @property
    def csf_shares(self) -> Float[np.ndarray, " gaussian"]:
        """How much of a voxel of each Gaussian is CSF."""
        return np.array([*[0] * self.pure_csf, 1, *np.tile(CSF_SHARES, len(self.blended))], np.float32)

    @property
    def mixtures(self) -> Bool[np.ndarray, "class gaussian"]:
        """Which Gaussians each class is a mixture of."""
        used = np.arange(self.home_class[self.wide] + 1)[:, None] == self.home_class
        used[OUTLIER, self.pure_csf] = True
        used[self.sulci] = used[OUTLIER] | used[self.atlas_classes + self.blended.index(self.gray)]
        rim = used[self.atlas_classes + self.blended.index(self.white)] & (self.csf_shares > 0.5) & self.has_flair
        used[self.gaussian_class[LESION_INDEX]] |= (used[self.ventricles] | rim) & self.has_lesions
        return used


class Intensities(NamedTuple):
    """The paper's theta_d and theta_les: the free Gaussians, the mixtures' weights, and the bias field.

    csf: the intensity of pure CSF, as a multiple of white matter's. It is measured, and not fitted: see `csf_level.py`.
    """

    gaussians: Gaussians
    weights: Float[Array, "class gaussian"]
    bias: Float[Array, "contrast 5 6 5"]
    csf: Float[Array, " contrast"]


def all_priors(layout: Layout, priors: Float[np.ndarray, "node class"]) -> Float[np.ndarray, "node class+3"]:
    """The priors of all classes, from those of the atlas's."""
    blended = partial_volume.with_blends(priors, layout.blended, (layout.ventricles, layout.sulci))
    return np.hstack([(1 - OUTLIER_PRIOR) * blended, np.full((len(priors), 1), OUTLIER_PRIOR, priors.dtype)])


@cached_jit(static=1)
def all_gaussians(layout: Layout, intensities: Intensities) -> Gaussians:
    """The Gaussians of log intensities, and from `layout.pure_csf` on the linear ones."""
    free = intensities.gaussians
    contrasts, dtype = free.means.shape[1], free.means.dtype
    wide = Gaussians(jnp.zeros((1, contrasts), dtype), WIDE_SD**2 * jnp.eye(contrasts, dtype=dtype)[None])
    linear = partial_volume.csf_and_blends(free, layout.white, layout.blended, intensities.csf)
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), free, wide, linear)


@cached_jit()
def quadratics(gaussians: Gaussians) -> Float[Array, "gaussian feature"]:
    """Each Gaussian's log density, as coefficients of the monomials."""
    return mixture.density_coefficients(gaussians, mixture.marginalize(gaussians))


class Densities(NamedTuple):
    """Each Gaussian's density of the log intensities over the voxel's best density, and the log of that best.

    monomials: of the log intensities, and of the intensities themselves.
    """

    relative: Float[Array, "gaussian point"]
    best: Float[Array, " point"]
    monomials: tuple[Float[Array, "feature point"], Float[Array, "feature point"]]


def densities_of(
    layout: Layout,
    coefficients: Float[Array, "gaussian feature"],
    corrected: Float[Array, "contrast point"],
    patterns: Int[Array, " point"],
) -> Densities:
    """`coefficients` are the `quadratics` of all the Gaussians."""
    of_logs, linear = (mixture.monomials(values, patterns) for values in (corrected, jnp.exp(corrected)))
    # The change of variables from intensities to their logs.
    jacobian = reduce(jnp.add, jnp.where(mixture.observed(patterns, len(corrected)), corrected, 0))
    first, second = jnp.split(coefficients, [layout.pure_csf])
    log_densities = jnp.concatenate(materialize([first @ of_logs, second @ linear]))
    log_densities = materialize(log_densities + (np.arange(len(coefficients))[:, None] >= layout.pure_csf) * jacobian)
    best = materialize(reduce(jnp.maximum, log_densities))
    return Densities(materialize(jnp.exp(log_densities - best)), best, (of_logs, linear))


def likelihoods(layout: Layout, intensities: Intensities, sample: VoxelSample) -> Float[Array, "class point"]:
    """The likelihood of each voxel under each class, but for a factor that does not depend on the mesh."""
    return _likelihoods(layout, quadratics(all_gaussians(layout, intensities)), intensities, sample)


@cached_jit(static=1)
def _likelihoods(
    layout: Layout, coefficients: Float[Array, "gaussian feature"], intensities: Intensities, sample: VoxelSample
) -> Float[Array, "class point"]:
    corrected = sample.values - bias.at_knots(intensities.bias, bias.nearest_knots(sample.points))

    def of_block(block: Block) -> Float[Array, "class point"]:
        own = materialize((block.of(corrected, 1), block.of(sample.patterns)))
        return intensities.weights @ densities_of(layout, coefficients, *own).relative

    return map_blocks(of_block, len(sample.patterns), axis=1)
