"""The point estimate of the mesh, Gaussians and bias field, by coordinate ascent (the paper's first appendix)."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bids_msseg.model import bias, gem, queries
from bids_msseg.model.deformation import STIFFNESS, Rest, at_rest
from bids_msseg.model.gem import Intensities, Layout, Sample
from bids_msseg.model.mesh import Location, Mesh, interpolate
from bids_msseg.model.mesh_fit import Evidence, Motion, deform
from bids_msseg.model.mixture import Gaussians
from bids_msseg.model.partial_volume import Tissues, fluid_likeness, pure_fluid
from bids_msseg.model.warping import approach
from bids_msseg.programs.compiling import blank, program

GEM_STEPS = 25
GEM_TOLERANCE = 1e-5
TRANSFER_STIFFNESS = 0.001
TRANSFER_EVALUATIONS = 12


class Level(NamedTuple):
    mesh: Mesh
    priors: Float[Array, "node tissue"]


class Problem(NamedTuple):
    """One scan. The intensity model has few parameters, so its `sparse` sample serves at both levels."""

    layout: Layout
    tissues: Tissues
    diagonal: bool
    metric: Float[np.ndarray, "3 3"]
    sparse: Sample
    dense: Sample


class Schedule(NamedTuple):
    """Rounds of `steps` of the mesh, each at its own rate and followed by a fit of the intensities.

    The first is repeated, up to `most_repeats` times, until it gains less than `TRAVELLING`. Then the falling rates
    let the mesh settle.
    """

    steps: int
    rates: tuple[float, ...]
    most_repeats: int


COARSE = Schedule(10, (0.4, 0.15), most_repeats=12)
FINE = Schedule(10, (0.35, 0.15, 0.05), most_repeats=6)
# A fall in the data cost, per mm3.
TRAVELLING = 0.01
# About what the mesh pays for each mm3 of fluid where it has tissue. The fit of the intensities does not see that.
MISPLACED_COST = 10.0


class Fit(NamedTuple):
    """`fluid` is the log intensity of pure fluid, and `counts` the volume that each Gaussian explains.

    `cost` is that of the data, and `gain` how far the mesh's last round lowered the whole cost. Both are per mm3.
    """

    positions: Float[Array, "node 3"]
    intensities: Intensities
    fluid: Float[np.ndarray, " contrast"]
    counts: Float[Array, " gaussian"]
    cost: float
    gain: float


def rest_shape(problem: Problem, mesh: Mesh, positions: Array | None = None, stiffness: float = STIFFNESS) -> Rest:
    return at_rest(mesh.nodes if positions is None else positions, mesh.tetrahedra, problem.metric, stiffness)


@program()
def _priors_at(level: Level, location: Location) -> Float[Array, "tissue point"]:
    return interpolate(level.priors, level.mesh.tetrahedra, location).T


def priors_at(level: Level, positions: Array, sample: Sample) -> Float[np.ndarray, "tissue point"]:
    found = queries.locations(level.mesh, positions, np.asarray(sample.points))
    return np.hstack(
        [np.asarray(_priors_at(level, location))[:, : chunk.stop - chunk.start] for chunk, location in found]
    )


@program()
def _corrected(intensities: Intensities, sample: Sample) -> Float[Array, "contrast point"]:
    return sample.values - bias.at_knots(intensities.bias, bias.nearest_knots(sample.points))


def _like_fluid(tissues: Tissues, intensities: Intensities, fluid: Array, sample: Sample) -> Float[Array, " point"]:
    gray = intensities.gaussians.means[tissues.gray]
    return fluid_likeness(_corrected(intensities, sample), sample.patterns, gray, fluid)


@program(static=2)
def _allowing_fluid(
    layout: Layout,
    tissues: Tissues,
    intensities: Intensities,
    fluid: Float[Array, " contrast"],
    sample: Sample,
    priors: Float[Array, "tissue point"],
) -> Float[Array, "tissue point"]:
    """Priors by which fluid that the mesh has yet to reach is ventricle.

    The Gaussian of white matter or of lesions would otherwise widen to explain it, and nothing would pull the mesh.
    """
    solid = jnp.array([tissues.white, *([] if layout.white is None else [len(priors) - 1])])
    moved = priors[solid] * _like_fluid(tissues, intensities, fluid, sample)
    return priors.at[solid].add(-moved).at[tissues.ventricle].add(moved.sum(axis=0))


@program(static=2)
def likelihoods(
    layout: Layout, tissues: Tissues, intensities: Intensities, fluid: Float[Array, " contrast"], sample: Sample
) -> Float[Array, "point tissue"]:
    by_class = gem.class_likelihoods(layout, intensities, sample)[0]
    if layout.white is not None:
        by_class = by_class.at[-1].multiply(1 - _like_fluid(tissues, intensities, fluid, sample))
    return by_class.T


def _pure_fluid(problem: Problem, priors: Float[np.ndarray, "tissue point"], intensities: Intensities) -> np.ndarray:
    sample, tissues = jax.device_get(problem.sparse), problem.tissues
    # The eyes belong to both classes of fluid alike, and so drop out.
    weights = sample.weights * (priors[tissues.ventricle] - priors[tissues.csf])
    corrected, chosen = np.asarray(_corrected(intensities, problem.sparse)), weights > 0
    white = np.asarray(intensities.gaussians.means)[tissues.white]
    return pure_fluid(corrected[:, chosen], sample.patterns[chosen], weights[chosen], white)


def fit_intensities(problem: Problem, level: Level, positions: Array, start: Intensities | None) -> Fit:
    """Without a `start`, the bias field is held still: it would absorb the misfit of a mesh that has not yet moved."""
    layout, tissues, diagonal, _, sample, _ = problem
    priors = priors_at(level, positions, sample)
    intensities = start or gem.initial_intensities(layout, sample, priors)
    fluid = _pure_fluid(problem, priors, intensities)
    allowed = _allowing_fluid(layout, tissues, intensities, fluid, sample, priors)
    done = gem.converge(layout, sample, allowed, intensities, diagonal, start is not None, GEM_STEPS, GEM_TOLERANCE)
    weights = np.asarray(sample.weights)
    misplaced = (np.asarray(allowed) - priors)[tissues.ventricle] @ weights
    cost = float((float(done.cost) + MISPLACED_COST * misplaced) / weights.sum())
    return Fit(positions, done.intensities, _pure_fluid(problem, priors, done.intensities), done.counts, cost, 0.0)


def fit_level(
    problem: Problem,
    level: Level,
    sample: Sample,
    rest: Rest,
    positions: Float[Array, "node 3"],
    intensities: Intensities | None,
    schedule: Schedule,
) -> Fit:
    """Alternate GEM on the intensities with descent of the mesh."""
    found = queries.locations(level.mesh, positions, np.asarray(sample.points))
    cells = np.concatenate([location.cells for _, location in found])[: len(sample.weights)]
    # Voxels that share a tetrahedron then share its place in the processor's cache.
    order = np.argsort(cells, kind="stable")
    sample = jax.device_put(Sample._make(np.asarray(field)[..., order] for field in sample))
    motion = Motion(*jax.device_put((positions, np.zeros_like(positions), cells[order], np.float32(0))))
    fit = fit_intensities(problem, level, positions, intensities)
    rates, repeats = list(schedule.rates), schedule.most_repeats
    while rates:
        explained = likelihoods(problem.layout, problem.tissues, fit.intensities, fit.fluid, sample)
        evidence = Evidence(level.priors, sample.points, sample.weights, explained)
        motion = deform(level.mesh, rest, evidence, motion, schedule.steps, rates[0])
        before, fit = fit.cost, fit_intensities(problem, level, motion.positions, fit.intensities)
        repeats = repeats - 1 if before - fit.cost > TRAVELLING else -1
        if repeats < 0:
            rates.pop(0)
    return fit._replace(gain=float(motion.gain) / float(np.sum(np.asarray(sample.weights))))


def transfer(problem: Problem, coarse: Mesh, positions: Float[Array, "node 3"], fine: Mesh) -> Float[Array, "fine 3"]:
    """The coarse mesh's deformation, carried over to the fine mesh, which is not nested in it."""
    targets = queries.values_at(coarse, coarse.nodes, np.asarray(positions), np.asarray(fine.nodes).T)
    rest = rest_shape(problem, fine, stiffness=TRANSFER_STIFFNESS)
    return approach(fine, rest, fine.nodes, targets, TRANSFER_EVALUATIONS)


def blank_intensities(problem: Problem) -> Intensities:
    count, contrasts = len(problem.layout.gaussian_class), len(problem.sparse.values)
    gaussians = Gaussians(blank(count), blank(count, contrasts), blank(count, contrasts, contrasts))
    return Intensities(gaussians, blank(contrasts, *bias.SHAPE))


def _blank_rest(mesh: Mesh) -> Rest:
    return Rest(blank(3, 3), blank(3, 3, len(mesh.tetrahedra)), blank(len(mesh.tetrahedra)), 1.0)  # type: ignore[arg-type]


def expect_transfer(fine: Mesh) -> None:
    approach.expect(fine, _blank_rest(fine), fine.nodes, fine.nodes, TRANSFER_EVALUATIONS)


def expect_fit(problem: Problem, levels: Sequence[Level]) -> None:
    for (mesh, priors), sample in zip(levels, (problem.sparse, problem.dense), strict=True):
        count = len(sample.weights)
        evidence = Evidence(priors, sample.points, sample.weights, blank(count, priors.shape[1]))
        motion = Motion(mesh.nodes, mesh.nodes, blank(count, dtype=np.int32), blank())
        deform.expect(mesh, _blank_rest(mesh), evidence, motion, 1, 1.0)


def fit_coarse(problem: Problem, levels: Sequence[Level]) -> Fit:
    coarse = levels[0]
    return fit_level(problem, coarse, problem.sparse, rest_shape(problem, coarse.mesh), coarse.mesh.nodes, None, COARSE)


def fit_fine(problem: Problem, levels: Sequence[Level], start: Fit) -> Fit:
    coarse, fine = levels
    positions = transfer(problem, coarse.mesh, start.positions, fine.mesh)
    return fit_level(problem, fine, problem.dense, rest_shape(problem, fine.mesh), positions, start.intensities, FINE)
