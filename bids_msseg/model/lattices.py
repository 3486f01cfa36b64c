"""Smooth movements of many nodes at once, which speed up the mesh's descent. This is not in the paper.

A node that moves alone strains its small tetrahedra, so steps of single nodes shift a whole region only slowly. As in a
multigrid method, the gradient is therefore also summed onto the knots of three regular lattices. Each knot takes a
Newton step, and those steps are interpolated back to the nodes. The cost and its minimum stay the same.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from bids_msseg.compilation.jit import cached_jit
from bids_msseg.model.blocks import Block, fold_blocks, materialize
from bids_msseg.model.mesh import add_rows, dot, take

# Cells along each axis of the atlas's box: about 7, 14 and 28 mm wide. Each lattice halves the cells of the next.
CELLS = (28, 14, 7)
# The lattices overlap in what they can move, so each takes only a share of its step.
STEP_SHARE = 0.6
# The deformation cost's curvature in one knot, for each mm of spacing and a stiffness of one.
KNOT_CURVATURE = 20.0
# Which end of its cell each of the eight knots is, along each axis.
SIDES = np.indices((2, 2, 2), np.int32).reshape(3, -1)


class Lattices(NamedTuple):
    """Each node's eight knots on the finest lattice, and their trilinear weights. Also that lattice's spacing in mm."""

    knots: Int[Array, "8 node"]
    weights: Float[Array, "8 node"]
    spacing: Float[Array, ""]


@cached_jit()
def lattices(nodes: Float[Array, "node 3"]) -> Lattices:
    """The lattices over the box of the undeformed nodes."""
    cells, extent = CELLS[0], jnp.ptp(nodes, axis=0)
    places = materialize(((nodes - nodes.min(axis=0)) / extent * cells).T)[:, None]
    knots = jnp.minimum(places.astype(jnp.int32), cells - 1) + SIDES[:, :, None]
    (i, j, k), (u, v, w) = knots, 1 - jnp.abs(places - knots)
    return Lattices((i * (cells + 1) + j) * (cells + 1) + k, u * v * w, extent.mean() / cells)


def _along_each_axis(matrix: np.ndarray, values: Float[Array, "x y z channel"]) -> Float[Array, "u v w channel"]:
    return jnp.einsum("ai,bj,ck,ijkn->abcn", matrix, matrix, matrix, values)


def smooth_step(grids: Lattices, derivatives: Float[Array, "node 4"], stiffness: Array) -> Float[Array, "node 3"]:
    """The knots' Newton steps, summed at the nodes.

    The first three columns of `derivatives` are the gradient of the whole cost. The fourth is the curvature of the data
    cost and of nearly flat tetrahedra alone. A smooth movement strains the others much less than that of one node.
    """
    size, dtype = CELLS[0] + 1, derivatives.dtype

    def add(totals: Array, block: Block) -> Array:
        rows = materialize((block.of(grids.weights, 1) * block.fresh)[:, :, None] * block.of(derivatives))
        return add_rows(totals, block.of(grids.knots, 1).ravel(), rows.reshape(-1, 4))

    totals = fold_blocks(add, jnp.zeros((size**3, 4), dtype), len(derivatives)).reshape(size, size, size, 4)
    moves = jnp.zeros_like(totals)
    for cells in CELLS:
        # A coarser lattice's weights are trilinear within the finest one's cells, so its sums follow from those.
        width = CELLS[0] // cells
        weights = np.maximum(1 - np.abs(np.arange(size) / width - np.arange(cells + 1)[:, None]), 0).astype(dtype)
        own = totals if width == 1 else _along_each_axis(weights, totals)
        own = -STEP_SHARE * own / (own[..., 3:] + KNOT_CURVATURE * stiffness * width * grids.spacing)
        moves += own if width == 1 else _along_each_axis(weights.T, own)
    table = materialize(moves.reshape(-1, 4))
    return materialize(dot(grids.weights[:, :, None], [take(table, knots) for knots in grids.knots]))[:, :3]
