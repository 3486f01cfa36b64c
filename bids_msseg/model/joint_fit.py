"""Fitting a participant's sessions together, through a subject mesh that lies between the atlas and each session's."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bids_msseg.model import deformation, fit
from bids_msseg.model.deformation import STIFFNESS, Rest
from bids_msseg.model.fit import Fit, Level, Problem, Schedule
from bids_msseg.model.mesh import Mesh
from bids_msseg.model.mesh_fit import approach, descend

# A person differs less from visit to visit than from the atlas.
SESSION_STIFFNESS = 3 * STIFFNESS
ALONE = Schedule(rounds=2, evaluations=12, tolerance=5e-4)
TOGETHER = Schedule(rounds=1, evaluations=10, tolerance=0.0)
ROUNDS = 2
SUBJECT_EVALUATIONS = 10


@jax.jit
def fit_subject(mesh: Mesh, anchors: Sequence[Rest], start: Float[Array, "node 3"]) -> Float[Array, "node 3"]:
    """The mesh of least deformation cost to all anchors. The cost of going either way between two meshes is equal."""
    rests = jax.tree.map(lambda *parts: jnp.stack(parts), *anchors)
    curvature = jax.lax.map(lambda rest: deformation.curvature(rest, start, mesh.tetrahedra), rests).sum(axis=0)

    def objective(moved: Float[Array, "node 3"], carry: tuple) -> tuple[Array, Array, tuple]:
        costs, gradients = jax.lax.map(lambda rest: deformation.cost_and_gradient(rest, moved, mesh.tetrahedra), rests)
        return costs.sum(), gradients.sum(axis=0), carry

    return descend(mesh, objective, curvature, start, (), SUBJECT_EVALUATIONS, 0.0).position


def fit_together(problems: Sequence[Problem], levels: Sequence[Sequence[Level]], coarse: Sequence[Fit]) -> list[Fit]:
    """The sessions share the atlas's placement. Each keeps its own Gaussians and bias field."""
    sessions = list(zip(problems, (fine for _, fine in levels), strict=True))
    common, mesh = problems[0], levels[0][1].mesh
    # Every session bears the subject's distance from the atlas, so that the atlas weighs as it does on one scan.
    to_atlas = fit.rest_shape(common, mesh, stiffness=len(sessions) * STIFFNESS)

    subject = fit.transfer(common, levels[0][0].mesh, _mean_positions(coarse), mesh)
    fits = [
        fit.fit_level(problem, fine, problem.dense, fit.rest_shape(common, mesh), subject, start.intensities, ALONE)
        for (problem, fine), start in zip(sessions, coarse, strict=True)
    ]
    loose = fit.rest_shape(common, mesh, stiffness=fit.TRANSFER_STIFFNESS)
    subject = approach(mesh, loose, subject, _mean_positions(fits), fit.TRANSFER_EVALUATIONS)

    fits = [each._replace(positions=subject) for each in fits]
    for done in range(ROUNDS):
        if done:
            anchors = [fit.rest_shape(common, mesh, each.positions, SESSION_STIFFNESS) for each in fits]
            subject = fit_subject(mesh, [*anchors, to_atlas], subject)
        rest = fit.rest_shape(common, mesh, subject, SESSION_STIFFNESS)
        fits = [
            fit.fit_level(problem, fine, problem.dense, rest, each.positions, each.intensities, TOGETHER)
            for (problem, fine), each in zip(sessions, fits, strict=True)
        ]
    return fits


def _mean_positions(fits: Sequence[Fit]) -> Float[Array, "node 3"]:
    return jax.device_put(np.mean([np.asarray(each.positions) for each in fits], axis=0))
