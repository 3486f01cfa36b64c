"""Smooth movements of many nodes at once, which speed up the mesh's descent. This is not in the paper.

A node that moves alone strains its small tetrahedra, so steps of single nodes shift a whole region only slowly. As in a
multigrid method, the gradient is therefore also summed onto the knots of three regular lattices. Each knot takes a
Newton step, and those steps are interpolated back to the nodes. The cost and its minimum stay the same.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from bids_msseg.model.mesh import add_rows, dot, materialize, take

# Cells along each axis of the atlas's box: about 7, 14 and 28 mm wide.
CELLS = (28, 14, 7)
# The lattices overlap in what they can move, so each takes only a share of its step.
STEP_SHARE = 0.6
# The deformation cost's curvature in one knot, for each mm of spacing and a stiffness of one.
KNOT_CURVATURE = 20.0


class Lattices(NamedTuple):
    """All three lattices, with their knots numbered in one sequence.

    knots, weights: each node's eight knots on each lattice, and their trilinear weights.
    spacings: for each knot, its lattice's spacing in mm.
    """

    knots: Int[Array, "node 24"]
    weights: Float[Array, "node 24"]
    spacings: Float[Array, "knot 1"]


def lattices(nodes: Float[Array, "node 3"]) -> Lattices:
    """The lattices over the box of the undeformed nodes."""
    low, extent = nodes.min(axis=0), jnp.ptp(nodes, axis=0)
    sizes, cells = (np.array(CELLS) + 1) ** 3, np.repeat(CELLS, 8)
    # Flat indices and weights are built up an axis at a time. `side` is 0 or 1: which of the cell's two ends a knot is.
    knots, weights = jnp.zeros((), jnp.int32), jnp.ones((), nodes.dtype)
    corner_sides = np.tile(np.indices((2, 2, 2)).reshape(3, -1), len(CELLS))
    for axis, side in enumerate(corner_sides):
        position = (nodes[:, axis, None] - low[axis]) / extent[axis] * cells
        knot = jnp.minimum(position.astype(jnp.int32), cells - 1) + side
        knots, weights = knots * (cells + 1) + knot, weights * (1 - jnp.abs(position - knot))
    cells_across = jnp.array(np.repeat(CELLS, sizes)[:, None], nodes.dtype)
    first_knots = np.repeat(np.cumsum(sizes) - sizes, 8)
    return Lattices(knots + first_knots, weights, extent.mean() / cells_across)


def smooth_step(grids: Lattices, derivatives: Float[Array, "node 4"], stiffness: Array) -> Float[Array, "node 3"]:
    """The knots' Newton steps, summed at the nodes.

    The first three columns of `derivatives` are the gradient of the whole cost. The fourth is the curvature of the data
    cost and of nearly flat tetrahedra alone. A smooth movement strains the others much less than that of one node.
    """
    rows = (grids.weights[:, :, None] * derivatives[:, None]).reshape(-1, 4)
    totals = add_rows(jnp.zeros((len(grids.spacings), 4), derivatives.dtype), grids.knots.ravel(), rows)
    moves = materialize(
        lambda: -STEP_SHARE * totals[:, :3] / (totals[:, 3:] + KNOT_CURVATURE * stiffness * grids.spacings),
        grids.knots,
    )
    return dot(grids.weights.T[:, :, None], take(moves, grids.knots).swapaxes(0, 1))
