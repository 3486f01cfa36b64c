"""Smooth movements of many nodes at once, on lattices of a few spacings.

A node that moves alone strains its small tetrahedra, so steps of single nodes shift a whole region only slowly.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from bids_msseg.model.mesh import add_rows, dot, once, take

# Cells along each axis of the atlas's box: about 7, 14 and 28 mm wide.
CELLS = (28, 14, 7)
# The lattices overlap in what they can move, so each takes only a share of its step.
SHARES = (0.7, 0.6, 0.4)
# The deformation cost's curvature in one knot, for each mm of spacing and a stiffness of one.
KNOT_CURVATURE = 28.0


class Lattices(NamedTuple):
    """Each node's eight knots on every lattice with their trilinear weights, and each knot's share and spacing."""

    knots: Int[Array, "node 24"]
    weights: Float[Array, "node 24"]
    shares: Float[Array, "knot 1"]
    spacings: Float[Array, "knot 1"]


def lattices(nodes: Float[Array, "node 3"]) -> Lattices:
    low, extent = nodes.min(axis=0), jnp.ptp(nodes, axis=0)
    sizes, cells = (np.array(CELLS) + 1) ** 3, np.repeat(CELLS, 8)
    knots, weights = jnp.zeros((), jnp.int32), jnp.ones((), nodes.dtype)
    for axis, side in enumerate(np.tile(np.indices((2, 2, 2)).reshape(3, -1), len(CELLS))):
        position = (nodes[:, axis, None] - low[axis]) / extent[axis] * cells
        knot = jnp.minimum(position.astype(jnp.int32), cells - 1) + side
        knots, weights = knots * (cells + 1) + knot, weights * (1 - jnp.abs(position - knot))
    shares, widths = (jnp.array(np.repeat(own, sizes)[:, None], nodes.dtype) for own in (SHARES, CELLS))
    return Lattices(knots + np.repeat(np.cumsum(sizes) - sizes, 8), weights, shares, extent.mean() / widths)


def smooth_step(levels: Lattices, forces: Float[Array, "node 4"], stiffness: Array) -> Float[Array, "node 3"]:
    """The knots' Newton steps, summed at the nodes. `forces` holds the whole gradient, then the data's curvature."""
    rows = (levels.weights[:, :, None] * forces[:, None]).reshape(-1, 4)
    totals = add_rows(jnp.zeros((len(levels.shares), 4), forces.dtype), levels.knots.ravel(), rows)
    moves = once(
        lambda: -levels.shares * totals[:, :3] / (totals[:, 3:] + KNOT_CURVATURE * stiffness * levels.spacings),
        levels.knots,
    )
    return dot(levels.weights.T[:, :, None], take(moves, levels.knots).swapaxes(0, 1))
