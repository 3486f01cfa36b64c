"""Moving the mesh's nodes down the sum of the deformation cost and another cost, without folding a tetrahedron.

This is Nesterov's method. Each node is pushed by its gradient over its own curvature, and by the smooth step that it
shares with its neighbours (`lattices.py`). There is no line search, and the host never waits for a value.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from bids_msseg.compilation.jit import cached_jit
from bids_msseg.model import deformation
from bids_msseg.model.blocks import materialize, parts_of
from bids_msseg.model.deformation import Rest
from bids_msseg.model.lattices import Lattices, lattices, smooth_step
from bids_msseg.model.mesh import Mesh, dot
from bids_msseg.threads import each

# After a step that could not be made safe, the next is cut to this share. Each safe step doubles it again, up to 1.
BACKTRACK = 0.35
# Only a nearly flat tetrahedron pushes a node this hard, at a stiffness of one. Its force would drag the
# whole region away. So its curvature counts in the smooth steps too, which holds them until its own nodes relieve it.
SLIVER_FORCE = 2e4

Vectors = Float[Array, "node 3"]
# For each node, a cost's gradient and then its curvature.
Derivatives = Float[Array, "node 4"]


class Pace(NamedTuple):
    """rate: 1 would be a Newton step for a node that moved alone. smooth: the weight of the smooth step."""

    rate: float
    momentum: float
    smooth: float
    longest_mm: float


class Motion(NamedTuple):
    """`reach` is the share of the next step that is tried."""

    positions: Vectors
    velocity: Vectors
    reach: Float[Array, ""]

    @classmethod
    def still(cls, positions: Vectors) -> "Motion":
        return cls(positions, *jax.device_put((np.zeros(positions.shape, positions.dtype), positions.dtype.type(1))))


def descend(
    mesh: Mesh, rest: Rest, pulls: Sequence[Callable[[Vectors], Derivatives]], start: Motion, steps: int, pace: Pace
) -> Motion:
    """The `pulls` give the derivatives of parts of the other cost. They run side by side with the deformation's."""
    grids, motion = lattices(mesh.nodes), start
    strains = [partial(_strain, mesh, rest, span) for span in parts_of(int(mesh.used))]
    for _ in range(steps):
        parts = each(lambda term, positions=motion.positions: term(positions), [*pulls, *strains])  # type: ignore[misc]
        pull, strain = reduce(_add, parts[: len(pulls)]), reduce(_add, parts[len(pulls) :])
        motion = take_step(mesh, motion, *_propose(mesh, grids, rest.stiffness, pull, strain, motion, pace))
    return motion


def take_step(mesh: Mesh, motion: Motion, step: Vectors, velocity: Vectors) -> Motion:
    """Each node goes as far along its step as it can without squeezing a tetrahedron."""
    return _advance(motion, step, velocity, *deformation.restrained_share(mesh, motion.positions, step))


def _strain(mesh: Mesh, rest: Rest, span: tuple, positions: Vectors) -> Derivatives:
    return deformation.derivatives(mesh, rest, positions, span)


@cached_jit()
def _add(first: Derivatives, second: Derivatives) -> Derivatives:
    return first + second


@cached_jit()
def _propose(
    mesh: Mesh,
    grids: Lattices,
    stiffness: Float[Array, ""],
    pull: Derivatives,
    strain: Derivatives,
    motion: Motion,
    pace: Pace,
) -> tuple[Vectors, Vectors]:
    """The next step and the next velocity, both shortened where the step is too long."""
    derivatives = pull + strain
    gradient, force = derivatives[:, :3] * mesh.mobile, strain.T[:3]
    at_sliver = dot(force, force) > (SLIVER_FORCE * stiffness) ** 2
    pooled = materialize(jnp.column_stack([gradient, pull[:, 3] + at_sliver * strain[:, 3]]))
    # Each node's own Newton step, and the smooth one that it shares with its neighbours.
    newton = pace.smooth * smooth_step(grids, pooled, stiffness) - gradient / derivatives[:, 3:]
    push = materialize(pace.rate * jnp.where(mesh.mobile, newton, 0))
    velocity = pace.momentum * motion.velocity + push
    step = materialize(pace.momentum * velocity + push)
    share = materialize(motion.reach * jnp.minimum(1, pace.longest_mm * jax.lax.rsqrt(dot(step.T, step.T) + 1e-12)))
    return share[:, None] * step, share[:, None] * velocity


@cached_jit()
def _advance(
    motion: Motion, step: Vectors, velocity: Vectors, share: Float[Array, "node 1"], safe: Bool[Array, ""]
) -> Motion:
    """If holding back single nodes has not made the step safe, no node moves."""
    reach = jnp.minimum(motion.reach * jnp.where(safe, 2, BACKTRACK), 1)
    return Motion(motion.positions + safe * share * step, safe * share * velocity, reach)
