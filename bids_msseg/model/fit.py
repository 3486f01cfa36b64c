"""The point estimate of the mesh, Gaussians and bias field, by coordinate ascent (the paper's first appendix)."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from bids_msseg.model import gem, queries
from bids_msseg.model.deformation import STIFFNESS, Rest, at_rest
from bids_msseg.model.gem import Intensities, Layout, Sample
from bids_msseg.model.mesh import Location, Mesh, interpolate
from bids_msseg.model.mesh_fit import Evidence, approach, deform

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
    diagonal: bool
    metric: Float[np.ndarray, "3 3"]
    sparse: Sample
    dense: Sample


class Schedule(NamedTuple):
    """Rounds end early once one gains less than `tolerance` per mm3."""

    rounds: int
    evaluations: int
    tolerance: float


COARSE = Schedule(rounds=7, evaluations=12, tolerance=2e-3)
FINE = Schedule(rounds=4, evaluations=12, tolerance=4e-3)


class Fit(NamedTuple):
    """`counts` is the volume that each Gaussian explains; `gain` is the last round's, per mm3."""

    positions: Float[Array, "node 3"]
    intensities: Intensities
    counts: Float[Array, " gaussian"]
    gain: float


def rest_shape(problem: Problem, mesh: Mesh, positions: Array | None = None, stiffness: float = STIFFNESS) -> Rest:
    return at_rest(mesh.nodes if positions is None else positions, mesh.tetrahedra, problem.metric, stiffness)


@jax.jit
def _priors_at(level: Level, location: Location) -> Float[Array, "tissue point"]:
    return interpolate(level.priors, level.mesh.tetrahedra, location).T


@partial(jax.jit, static_argnames="layout")
def likelihoods(layout: Layout, intensities: Intensities, sample: Sample) -> Float[Array, "point tissue"]:
    return gem.class_likelihoods(layout, intensities, sample)[0].T


def priors_at(level: Level, positions: Array, sample: Sample) -> Float[np.ndarray, "tissue point"]:
    found = queries.locations(level.mesh, positions, np.asarray(sample.points))
    return np.hstack(
        [np.asarray(_priors_at(level, location))[:, : chunk.stop - chunk.start] for chunk, location in found]
    )


def fit_intensities(problem: Problem, level: Level, positions: Array, start: Intensities | None) -> gem.Progress:
    """Without a `start`, the bias field is held still: it would absorb the misfit of a mesh that has not yet moved."""
    priors = priors_at(level, positions, problem.sparse)
    intensities = start or gem.initial_intensities(problem.layout, problem.sparse, priors)
    fit_bias = start is not None
    return gem.converge(
        problem.layout, problem.sparse, priors, intensities, problem.diagonal, fit_bias, GEM_STEPS, GEM_TOLERANCE
    )


def fit_level(
    problem: Problem,
    level: Level,
    sample: Sample,
    rest: Rest,
    positions: Float[Array, "node 3"],
    intensities: Intensities | None,
    schedule: Schedule,
) -> Fit:
    """Alternate GEM on the intensities with L-BFGS on the mesh."""
    found = queries.locations(level.mesh, positions, np.asarray(sample.points))
    cells = np.concatenate([location.cells for _, location in found])[: len(sample.weights)]
    volume = float(np.sum(np.asarray(sample.weights)))
    progress = fit_intensities(problem, level, positions, intensities)
    for _ in range(schedule.rounds):
        explained = likelihoods(problem.layout, progress.intensities, sample)
        evidence = Evidence(level.priors, sample.points, sample.weights, explained)
        solution = deform(level.mesh, rest, evidence, positions, cells, schedule.evaluations, 1e-5 * volume)
        positions, cells = solution.position, solution.carry
        progress = fit_intensities(problem, level, positions, progress.intensities)
        gain = (float(solution.first_cost) - float(solution.cost)) / volume
        if gain < schedule.tolerance:
            break
    return Fit(positions, progress.intensities, progress.counts, gain)


def transfer(problem: Problem, coarse: Mesh, positions: Float[Array, "node 3"], fine: Mesh) -> Float[Array, "fine 3"]:
    """The coarse mesh's deformation, carried over to the fine mesh, which is not nested in it."""
    targets = queries.values_at(coarse, coarse.nodes, np.asarray(positions), np.asarray(fine.nodes).T)
    rest = rest_shape(problem, fine, stiffness=TRANSFER_STIFFNESS)
    return approach(fine, rest, fine.nodes, targets, TRANSFER_EVALUATIONS)


def fit_coarse(problem: Problem, levels: Sequence[Level]) -> Fit:
    coarse = levels[0]
    return fit_level(problem, coarse, problem.sparse, rest_shape(problem, coarse.mesh), coarse.mesh.nodes, None, COARSE)


def fit_fine(problem: Problem, levels: Sequence[Level], start: Fit) -> Fit:
    coarse, fine = levels
    positions = transfer(problem, coarse.mesh, start.positions, fine.mesh)
    return fit_level(problem, fine, problem.dense, rest_shape(problem, fine.mesh), positions, start.intensities, FINE)
