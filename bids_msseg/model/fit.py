"""The point estimate of the mesh, the Gaussians and the bias field (the paper's first appendix).

It maximises p(theta | D) by coordinate ascent. With the mesh held still, generalised EM (GEM) fits the intensity model.
With that held still, the mesh's nodes move. A coarse mesh is fitted first, and a fine one starts from its
deformation: see `fit_coarse` and `fit_fine`.

Costs are minus log probabilities. Each voxel counts by the volume that it stands for, so they do not depend on the
voxel size.

The treatment of CSF is not in the paper. Where a ventricle is much wider than the atlas's, its CSF lies where the mesh
has white matter, and the Gaussian of white matter or of lesion would widen to explain it. `_allowing_csf` and
`likelihoods` prevent that, so that this CSF pulls the mesh outwards instead.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bids_msseg.compilation.jit import cached_jit
from bids_msseg.model import bias, gem, queries
from bids_msseg.model.deformation import STIFFNESS, Rest, at_rest
from bids_msseg.model.gem import Intensities, Layout, VoxelSample
from bids_msseg.model.mesh import Location, Mesh, interpolate
from bids_msseg.model.mesh_fit import DataTerm, Motion, deform
from bids_msseg.model.mixture import LESION_INDEX
from bids_msseg.model.partial_volume import ClassNumbers, likeness_to_csf, pure_csf
from bids_msseg.model.warping import approach

# GEM ends after this many steps, or when one gains less than the tolerance for each mm3.
GEM_STEPS = 25
GEM_TOLERANCE = 1e-5
# For `transfer`. The mesh is all but free to follow.
TRANSFER_STIFFNESS = 0.001
TRANSFER_EVALUATIONS = 12


class Level(NamedTuple):
    """One of the atlas's two meshes, with the probability of each class at its nodes."""

    mesh: Mesh
    priors: Float[Array, "node class"]


class Problem(NamedTuple):
    """One scan, ready to be fitted.

    diagonal: whether the covariances are.
    atlas_to_head: the linear map from the atlas's mm to the head's.
    sparse, dense: subsets of the voxels. Only the fine mesh has enough parameters to need the dense one.
    """

    layout: Layout
    class_numbers: ClassNumbers
    diagonal: bool
    atlas_to_head: Float[np.ndarray, "3 3"]
    sparse: VoxelSample
    dense: VoxelSample


class Schedule(NamedTuple):
    """How one mesh is fitted. A round is `steps` steps of the mesh and then GEM, and each has one of the `rates`.

    The rate scales the mesh's steps. The first round is repeated, up to `most_repeats` times, until it gains less than
    `LEAST_COST_DROP`. Then the falling rates let the mesh settle.
    """

    steps: int
    rates: tuple[float, ...]
    most_repeats: int


COARSE = Schedule(10, (0.4, 0.15), most_repeats=12)
FINE = Schedule(10, (0.35, 0.15, 0.05), most_repeats=6)
# While a round lowers the data cost by more than this for each mm3, the mesh is still far from its place.
LEAST_COST_DROP = 0.01
# About what the mesh pays for each mm3 of CSF where it has tissue. `_allowing_csf` hides that cost from GEM, so it is
# added back, or a round in which the ventricles grow would seem to gain nothing.
MISPLACED_COST = 10.0


class Fit(NamedTuple):
    """The estimate of the paper's theta.

    positions: of the mesh's nodes (theta_l), in the atlas's mm.
    csf_mean: the log intensity of pure CSF. See `partial_volume.py`.
    counts: the mm3 that each Gaussian explains.
    cost: of the data and the intensity model's priors, with `MISPLACED_COST`, per mm3.
    gain: how far the mesh's last round lowered the cost of data and deformation together, per mm3.
    """

    positions: Float[Array, "node 3"]
    intensities: Intensities
    csf_mean: Float[np.ndarray, " contrast"]
    counts: Float[Array, " gaussian"]
    cost: float
    gain: float


def rest_shape(problem: Problem, mesh: Mesh, positions: Array | None = None, stiffness: float = STIFFNESS) -> Rest:
    """The shape from which the deformation cost is measured: the atlas's own, unless `positions` are given."""
    return at_rest(mesh.nodes if positions is None else positions, mesh.tetrahedra, problem.atlas_to_head, stiffness)


@cached_jit()
def _priors_at(level: Level, location: Location) -> Float[Array, "class point"]:
    return interpolate(level.priors, level.mesh.tetrahedra, location).T


def priors_at(level: Level, positions: Array, sample: VoxelSample) -> Float[np.ndarray, "class point"]:
    """The paper's equation 1 for each class: its prior at each voxel, with the mesh's nodes at `positions`."""
    found = queries.locations(level.mesh, positions, np.asarray(sample.points))
    return np.hstack(
        [np.asarray(_priors_at(level, location))[:, : chunk.stop - chunk.start] for chunk, location in found]
    )


@cached_jit()
def _corrected(intensities: Intensities, sample: VoxelSample) -> Float[Array, "contrast point"]:
    """The log intensities less the bias field."""
    return sample.values - bias.at_knots(intensities.bias, bias.nearest_knots(sample.points))


def _csf_likeness(
    class_numbers: ClassNumbers, intensities: Intensities, csf_mean: Array, sample: VoxelSample
) -> Float[Array, " point"]:
    gray = intensities.gaussians.means[class_numbers.gray]
    return likeness_to_csf(_corrected(intensities, sample), sample.patterns, gray, csf_mean)


@cached_jit(static=2)
def _allowing_csf(
    layout: Layout,
    class_numbers: ClassNumbers,
    intensities: Intensities,
    csf_mean: Float[Array, " contrast"],
    sample: VoxelSample,
    priors: Float[Array, "class point"],
) -> Float[Array, "class point"]:
    """The priors for GEM. Where a voxel looks like CSF, those of white matter and lesion go to the ventricles."""
    lesion = [LESION_INDEX % len(priors)] if layout.has_lesions else []
    solid = jnp.array([class_numbers.white, *lesion])
    moved = priors[solid] * _csf_likeness(class_numbers, intensities, csf_mean, sample)
    return priors.at[solid].add(-moved).at[class_numbers.ventricle].add(moved.sum(axis=0))


@cached_jit(static=2)
def likelihoods(
    layout: Layout,
    class_numbers: ClassNumbers,
    intensities: Intensities,
    csf_mean: Float[Array, " contrast"],
    sample: VoxelSample,
) -> Float[Array, "point class"]:
    """The likelihood of each voxel under each class, which the mesh is fitted to.

    Each is relative to the voxel's best Gaussian, a factor that does not depend on the mesh. Lesion does not explain a
    voxel that looks like CSF.
    """
    by_class = gem.class_likelihoods(layout, intensities, sample)[0]
    if layout.has_lesions:
        by_class = by_class.at[LESION_INDEX].multiply(1 - _csf_likeness(class_numbers, intensities, csf_mean, sample))
    return by_class.T


def _pure_csf(problem: Problem, priors: Float[np.ndarray, "class point"], intensities: Intensities) -> np.ndarray:
    """The log intensity of pure CSF, from the voxels where the atlas expects ventricle."""
    sample, class_numbers = jax.device_get(problem.sparse), problem.class_numbers
    # `atlas/classes.json` puts the label Fluid_Inside_Eyes in both classes, so their difference leaves the eyes out.
    weights = sample.volumes * (priors[class_numbers.ventricle] - priors[class_numbers.outer_csf])
    corrected, chosen = np.asarray(_corrected(intensities, problem.sparse)), weights > 0
    white = np.asarray(intensities.gaussians.means)[class_numbers.white]
    return pure_csf(corrected[:, chosen], sample.patterns[chosen], weights[chosen], white)


def fit_intensities(problem: Problem, level: Level, positions: Array, start: Intensities | None) -> Fit:
    """Fit the Gaussians and the bias field by GEM, with the mesh held at `positions`.

    Without a `start`, the bias field stays at zero, as it would absorb the misfit of a mesh that has not yet moved.
    """
    layout, class_numbers, sample = problem.layout, problem.class_numbers, problem.sparse
    priors = priors_at(level, positions, sample)
    intensities = start or gem.initial_intensities(layout, sample, priors)
    csf_mean = _pure_csf(problem, priors, intensities)
    allowed = _allowing_csf(layout, class_numbers, intensities, csf_mean, sample, priors)
    fit_bias = start is not None
    done = gem.converge(layout, sample, allowed, intensities, problem.diagonal, fit_bias, GEM_STEPS, GEM_TOLERANCE)
    volumes = np.asarray(sample.volumes)
    misplaced_mm3 = (np.asarray(allowed) - priors)[class_numbers.ventricle] @ volumes
    cost = float((float(done.cost) + MISPLACED_COST * misplaced_mm3) / volumes.sum())
    csf_mean = _pure_csf(problem, priors, done.intensities)
    return Fit(positions, done.intensities, csf_mean, done.counts, cost, gain=0.0)


def fit_level(
    problem: Problem,
    level: Level,
    sample: VoxelSample,
    rest: Rest,
    positions: Float[Array, "node 3"],
    intensities: Intensities | None,
    schedule: Schedule,
) -> Fit:
    """Alternate GEM with descent of the mesh, which is fitted to the voxels of `sample`, from `positions` on."""
    found = queries.locations(level.mesh, positions, np.asarray(sample.points))
    tets = np.concatenate([location.tets for _, location in found])[: len(sample.volumes)]
    # Voxels that share a tetrahedron then share its place in the processor's cache.
    order = np.argsort(tets, kind="stable")
    sample = jax.device_put(VoxelSample._make(np.asarray(field)[..., order] for field in sample))
    motion = jax.device_put(Motion(positions, np.zeros_like(positions), tets[order], np.float32(0)))  # type: ignore[arg-type]
    fit = fit_intensities(problem, level, positions, intensities)

    def one_round(fit: Fit, motion: Motion, rate: float) -> tuple[Fit, Motion]:
        by_class = likelihoods(problem.layout, problem.class_numbers, fit.intensities, fit.csf_mean, sample)
        data_term = DataTerm(level.priors, sample.points, sample.volumes, by_class)
        motion = deform(level.mesh, rest, data_term, motion, schedule.steps, rate)
        return fit_intensities(problem, level, motion.positions, fit.intensities), motion

    first_rate, *later_rates = schedule.rates
    for _ in range(1 + schedule.most_repeats):
        cost_before = fit.cost
        fit, motion = one_round(fit, motion, first_rate)
        if not cost_before - fit.cost > LEAST_COST_DROP:
            break
    for rate in later_rates:
        fit, motion = one_round(fit, motion, rate)
    return fit._replace(gain=float(motion.total_gain) / float(np.sum(np.asarray(sample.volumes))))


def transfer(problem: Problem, coarse: Mesh, positions: Float[Array, "node 3"], fine: Mesh) -> Float[Array, "fine 3"]:
    """The coarse mesh's deformation, carried over to the fine mesh.

    The meshes are not nested, so interpolating the deformation would fold some fine tetrahedra. The fine nodes move
    towards the interpolated positions under a weak deformation prior instead.
    """
    targets = queries.values_at(coarse, coarse.nodes, np.asarray(positions), np.asarray(fine.nodes).T)
    rest = rest_shape(problem, fine, stiffness=TRANSFER_STIFFNESS)
    return approach(fine, rest, fine.nodes, targets, TRANSFER_EVALUATIONS)


def fit_coarse(problem: Problem, levels: Sequence[Level]) -> Fit:
    """The first stage, from the affinely placed atlas."""
    coarse = levels[0]
    return fit_level(problem, coarse, problem.sparse, rest_shape(problem, coarse.mesh), coarse.mesh.nodes, None, COARSE)


def fit_fine(problem: Problem, levels: Sequence[Level], start: Fit) -> Fit:
    """The second stage, from the result of `fit_coarse`."""
    coarse, fine = levels
    positions = transfer(problem, coarse.mesh, start.positions, fine.mesh)
    return fit_level(problem, fine, problem.dense, rest_shape(problem, fine.mesh), positions, start.intensities, FINE)
