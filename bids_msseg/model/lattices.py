"""Smooth movements of many nodes at once, on lattices of a few spacings.

A node that moves alone strains its small tetrahedra, so steps of single nodes shift a whole region only slowly.
"""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from bids_msseg.model.mesh import add_rows, dot, take

# Cells along each axis of the atlas's box: about 7, 14 and 28 mm wide.
CELLS = (28, 14, 7)
# The lattices overlap in what they can move, so each takes only a share of its step.
SHARES = (0.7, 0.6, 0.4)
# The deformation cost's curvature in one knot, for each mm of spacing and a stiffness of one.
KNOT_CURVATURE = 28.0


class Lattice(NamedTuple):
    """Each node's eight knots and their trilinear weights."""

    knots: list[Int[Array, " node"]]
    weights: list[Float[Array, " node"]]
    size: int
    spacing: Float[Array, ""]


def lattices(nodes: Float[Array, "node 3"]) -> list[Lattice]:
    low, extent = nodes.min(axis=0), jnp.ptp(nodes, axis=0)
    found = []
    for cells in CELLS:
        position = ((nodes - low) / extent * cells).T
        below = jnp.minimum(position.astype(jnp.int32), cells - 1)
        sides = [((i, 1 - part), (i + 1, part)) for i, part in zip(below, position - below, strict=True)]
        corners = list(itertools.product(*sides))
        knots = [(i * (cells + 1) + j) * (cells + 1) + k for (i, _), (j, _), (k, _) in corners]
        weights = [u * v * w for (_, u), (_, v), (_, w) in corners]
        found.append(Lattice(knots, weights, (cells + 1) ** 3, extent.mean() / cells))
    return found


def smooth_step(levels: list[Lattice], forces: Float[Array, "node 4"], stiffness: Array) -> Float[Array, "node 3"]:
    """The knots' Newton steps, summed at the nodes. `forces` holds the whole gradient, then the data's curvature."""
    step = jnp.zeros_like(forces[:, :3])
    for lattice, share in zip(levels, SHARES, strict=True):
        totals = jnp.zeros((lattice.size, 4), forces.dtype)
        for knots, weights in zip(lattice.knots, lattice.weights, strict=True):
            totals = add_rows(totals, knots, weights[:, None] * forces)
        moves = -share * totals[:, :3] / (totals[:, 3:] + KNOT_CURVATURE * stiffness * lattice.spacing)
        step += dot([weights[:, None] for weights in lattice.weights], [take(moves, knots) for knots in lattice.knots])
    return step
