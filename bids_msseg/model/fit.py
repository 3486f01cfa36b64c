"""The point estimate of the mesh, the Gaussians and the bias field (the paper's first appendix).

It maximises p(theta | D) by coordinate ascent. With the mesh held still, generalised EM (GEM) fits the intensity model.
With that held still, the mesh's nodes move. A coarse mesh is fitted first, and a fine one starts from its
deformation: see `fit_coarse` and `fit_fine`.

The intensity of pure CSF is measured when the fit of a mesh begins. From there on, the mesh and GEM lower one and the
same objective: that of `likelihood.py`, with the priors of the deformation and of the intensity model.

Costs are minus log probabilities. Each voxel counts by the volume that it stands for, so they do not depend on the
voxel size.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bids_msseg.compilation.jit import cached_jit
from bids_msseg.model import csf_level, gem
from bids_msseg.model.deformation import STIFFNESS, Rest, at_rest
from bids_msseg.model.descent import Motion
from bids_msseg.model.likelihood import Intensities, Layout, VoxelSample, likelihoods
from bids_msseg.model.location import Locator, locate, locate_from, prepare
from bids_msseg.model.mesh import Location, Mesh, interpolate
from bids_msseg.model.mesh_fit import DataTerm, deform
from bids_msseg.model.outcome import Outcome, require_finite
from bids_msseg.model.queries import CHUNK
from bids_msseg.model.warping import approach
from bids_msseg.threads import each, together


@dataclass(frozen=True)
class Schedule:
    """How one mesh is fitted. A round is `steps` steps of the mesh and then GEM, and each has one of the `rates`.

    The rate scales the mesh's steps. The first round is repeated, up to `most_repeats` times, until the mesh is near
    its place. Then the falling rates let it settle.
    """

    steps: int
    rates: tuple[float, ...]
    most_repeats: int


@dataclass(frozen=True)
class FitSettings:
    """How long the solvers run. None of these changes the objective."""

    fine: Schedule = Schedule(10, (0.25, 0.1, 0.035), most_repeats=12)
    # The coarse mesh need not settle fully, since the fine one moves on from it.
    coarse: Schedule = replace(fine, rates=fine.rates[:-1])  # noqa: RUF009
    # While a round lowers the data cost by more than this for each mm3, the mesh is still far from its place.
    least_cost_drop: float = 0.01
    # GEM ends after this many steps, or when one gains less than the tolerance for each mm3.
    gem_steps: int = 25
    gem_tolerance: float = 1e-5
    # For `transfer`. The mesh is all but free to follow.
    transfer_stiffness: float = 0.001
    transfer_steps: int = 12


class Level(NamedTuple):
    """One of the atlas's two meshes, with the probability of each class at its nodes."""

    mesh: Mesh
    priors: Float[Array, "class node"]


class Problem(NamedTuple):
    """One scan, ready to be fitted.

    diagonal: whether the covariances are.
    atlas_to_head: the linear map from the atlas's mm to the head's.
    sparse, dense: subsets of the voxels. Only the fine mesh has enough parameters to need the dense one, which
        comes in chunks of the size of the sparse one.
    """

    layout: Layout
    diagonal: bool
    atlas_to_head: Float[np.ndarray, "3 3"]
    sparse: VoxelSample
    dense: Sequence[VoxelSample]
    settings: FitSettings


class Fit(NamedTuple):
    """The estimate of the paper's theta.

    positions: of the mesh's nodes (theta_l), in the atlas's mm.
    counts: the mm3 that each Gaussian explains.
    cost: of the data and the intensity model's priors, per mm3.
    gain: how far the last round lowered that cost.
    outcome: `OUT_OF_STEPS` if the mesh was still far from its place after the last repeat.
    """

    positions: Float[Array, "node 3"]
    intensities: Intensities
    counts: Float[Array, " gaussian"]
    cost: float
    gain: float
    outcome: Outcome


def rest_shape(problem: Problem, mesh: Mesh, positions: Array | None = None, stiffness: float = STIFFNESS) -> Rest:
    """The shape from which the deformation cost is measured: the atlas's own, unless `positions` are given."""
    return at_rest(mesh, mesh.nodes if positions is None else positions, problem.atlas_to_head, stiffness)


@cached_jit()
def _priors_at(level: Level, location: Location) -> Float[Array, "class point"]:
    return interpolate(level.priors.T, level.mesh.tetrahedra, location).T


def priors_at(level: Level, positions: Array, sample: VoxelSample) -> Float[Array, "class point"]:
    """The paper's equation 1 for each class: its prior at each voxel, with the mesh's nodes at `positions`."""
    return _priors_at(level, _located(level.mesh, prepare(level.mesh, positions), sample))


def _located(mesh: Mesh, locator: Locator, sample: VoxelSample) -> Location:
    return locate(mesh, locator, sample.points, len(sample.volumes))


def fit_intensities(problem: Problem, level: Level, positions: Array, start: Intensities) -> Fit:
    """Fit the Gaussians and the bias field by GEM, with the mesh held at `positions`."""
    return _converge(problem, positions, priors_at(level, positions, problem.sparse), start, fit_bias=True)


def _converge(
    problem: Problem, positions: Array, priors: Float[Array, "class point"], start: Intensities, fit_bias: bool
) -> Fit:
    layout, sample, settings = problem.layout, problem.sparse, problem.settings
    done = gem.converge(
        layout, sample, priors, start, problem.diagonal, fit_bias, settings.gem_steps, settings.gem_tolerance
    )
    require_finite(done.outcome, "the fit of the intensities")
    return Fit(positions, done.intensities, done.counts, float(done.cost), 0.0, Outcome(int(done.outcome)))


def _begin(problem: Problem, positions: Array, priors: Float[Array, "class point"], start: Intensities | None) -> Fit:
    """Measure pure CSF, and fit the rest of the intensity model.

    Without a `start`, the bias field stays at zero, as it would absorb the misfit of a mesh that has not yet moved.
    """
    layout, sample, fit_bias = problem.layout, problem.sparse, start is not None
    if start is None:
        start = _converge(problem, positions, priors, csf_level.start(layout, sample, priors), fit_bias).intensities
    return _converge(problem, positions, priors, csf_level.measure(layout, start, sample, priors), fit_bias)


def fit_in_place(problem: Problem, level: Level, positions: Array) -> Fit:
    """The whole intensity model, from nothing, for a mesh whose place is known."""
    begin = partial(_begin, problem, positions, priors_at(level, positions, problem.sparse))
    return begin(begin(None).intensities)


def fit_level(
    problem: Problem,
    level: Level,
    samples: Sequence[VoxelSample],
    rest: Rest,
    positions: Float[Array, "node 3"],
    intensities: Intensities | None,
    schedule: Schedule,
) -> Fit:
    """Alternate GEM with descent of the mesh, which is fitted to the voxels of `samples`, from `positions` on."""
    mesh, sparse, motion = level.mesh, problem.sparse, Motion.still(positions)
    located = partial(_located, mesh, prepare(mesh, positions))
    location = located(sparse)
    fit, tets = together(
        lambda: _begin(problem, positions, _priors_at(level, location), intensities),
        lambda: [located(sample).tets for sample in samples],
    )

    def one_round(fit: Fit, motion: Motion, rate: float) -> tuple[Fit, Motion]:
        nonlocal location

        def data_term(sample: VoxelSample) -> DataTerm:
            by_class = likelihoods(problem.layout, fit.intensities, sample)
            return DataTerm(level.priors, sample.points, sample.volumes, by_class)

        motion, tets[:] = deform(mesh, rest, each(data_term, samples), motion, tets, schedule.steps, rate)
        location = locate_from(mesh, motion.positions, sparse.points, location.tets, len(sparse.volumes))
        new = _converge(problem, motion.positions, _priors_at(level, location), fit.intensities, fit_bias=True)
        return new._replace(gain=fit.cost - new.cost), motion

    first_rate, *later_rates = schedule.rates
    outcome = Outcome.OUT_OF_STEPS
    for _ in range(1 + schedule.most_repeats):
        fit, motion = one_round(fit, motion, first_rate)
        if fit.gain <= problem.settings.least_cost_drop:
            outcome = Outcome.CONVERGED
            break
    for rate in later_rates:
        fit, motion = one_round(fit, motion, rate)
    return fit._replace(outcome=outcome)


def transfer(problem: Problem, coarse: Mesh, positions: Float[Array, "node 3"], fine: Mesh) -> Float[Array, "fine 3"]:
    """The coarse mesh's deformation, carried over to the fine mesh.

    The meshes are not nested, so interpolating the deformation would fold some fine tetrahedra. The fine nodes move
    towards the interpolated positions under a weak deformation prior instead.
    """
    location = locate(coarse, prepare(coarse, coarse.nodes), _as_chunk(fine.nodes), len(fine.nodes))
    targets = _carried(coarse, positions, location, fine.nodes)
    rest = rest_shape(problem, fine, stiffness=problem.settings.transfer_stiffness)
    return approach(fine, rest, fine.nodes, targets, problem.settings.transfer_steps)


@cached_jit()
def _as_chunk(nodes: Float[Array, "node 3"]) -> Float[Array, "3 point"]:
    return jnp.pad(nodes.T, [(0, 0), (0, -len(nodes) % CHUNK)])


@cached_jit()
def _carried(
    coarse: Mesh, positions: Float[Array, "node 3"], location: Location, nodes: Float[Array, "fine 3"]
) -> Float[Array, "fine 3"]:
    return interpolate(positions, coarse.tetrahedra, location)[: len(nodes)]


def fit_coarse(problem: Problem, levels: Sequence[Level]) -> Fit:
    """The first stage, from the affinely placed atlas."""
    coarse = levels[0]
    rest = rest_shape(problem, coarse.mesh)
    return fit_level(problem, coarse, [problem.sparse], rest, coarse.mesh.nodes, None, problem.settings.coarse)


def fit_fine(problem: Problem, levels: Sequence[Level], start: Fit) -> Fit:
    """The second stage, from the result of `fit_coarse`."""
    coarse, fine = levels
    positions = transfer(problem, coarse.mesh, start.positions, fine.mesh)
    rest = rest_shape(problem, fine.mesh)
    return fit_level(problem, fine, problem.dense, rest, positions, start.intensities, problem.settings.fine)
