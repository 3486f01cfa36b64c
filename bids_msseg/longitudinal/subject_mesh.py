"""The subject's mesh, which lies between the atlas and each session's.

Each session is fitted to the atlas from a common start, and the subject's mesh is the mean of their nodes' positions.
All sessions then share its errors, which therefore drop out of the changes between them.
"""

from collections.abc import Sequence

from jaxtyping import Array, Float

from bids_msseg.compilation.jit import cached_jit
from bids_msseg.model import fit
from bids_msseg.model.fit import Fit, Level, Problem
from bids_msseg.model.warping import approach


def fit_subject(
    problems: Sequence[Problem], levels: Sequence[Sequence[Level]], coarse: Sequence[Fit]
) -> tuple[Float[Array, "node 3"], list[Fit]]:
    """The mean of the sessions' fits to the atlas, and those fits. The sessions share the atlas's placement."""
    common, mesh = problems[0], levels[0][1].mesh
    start, rest = fit.transfer(common, levels[0][0].mesh, _mean_positions(coarse), mesh), fit.rest_shape(common, mesh)
    fits = [
        fit.fit_level(problem, fine, problem.dense, rest, start, own.intensities, problem.settings.fine)
        for problem, (_, fine), own in zip(problems, levels, coarse, strict=True)
    ]
    loose = fit.rest_shape(common, mesh, stiffness=common.settings.transfer_stiffness)
    return approach(mesh, loose, start, _mean_positions(fits), common.settings.transfer_steps), fits


def move_to(problem: Problem, level: Level, start: Fit, positions: Float[Array, "node 3"]) -> Fit:
    """A session's fit with its mesh at `positions`, and its Gaussians and bias field estimated there."""
    moved = fit.fit_intensities(problem, level, positions, start.intensities)
    return moved._replace(gain=start.gain, outcome=start.outcome)


def fit_under(problem: Problem, level: Level, start: Fit, subject: Float[Array, "node 3"]) -> Fit:
    """A session's fit to the atlas's probabilities, deformed from the subject's mesh and not from the atlas's."""
    rest = fit.rest_shape(problem, level.mesh, subject)
    return fit.fit_level(problem, level, problem.dense, rest, subject, start.intensities, problem.settings.fine)


def _mean_positions(fits: Sequence[Fit]) -> Float[Array, "node 3"]:
    return _mean([each.positions for each in fits])


@cached_jit()
def _mean(positions: list[Float[Array, "node 3"]]) -> Float[Array, "node 3"]:
    return sum(positions[1:], positions[0]) / len(positions)
