"""The topology-preserving deformation prior (Ashburner et al. 2000).

A tetrahedron costs K V (1 + det J) (|J|^2 + |J^-1|^2 - 6), and infinitely much if it folds. J and V are measured in
the head, where `metric`, the linear part of the atlas's placement, takes atlas space.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from bids_msseg.model.mesh import Matrix, add_rows, dot, edges, flatten, inverse, product, transpose

STIFFNESS = 0.1


class Rest(NamedTuple):
    """The shape that costs nothing. `scale` is K V."""

    metric: Float[Array, "3 3"]
    inverse_edges: Matrix
    scale: Float[Array, " tet"]


@jax.jit
def at_rest(
    positions: Float[Array, "node 3"], tetrahedra: Int[Array, "tet 4"], metric: Float[Array, "3 3"], stiffness: float
) -> Rest:
    inverse_edges, determinant = inverse(edges(positions @ metric.T, tetrahedra)[1])
    return Rest(metric, inverse_edges, stiffness * determinant / 6)


def _jacobians(rest: Rest, positions: Float[Array, "node 3"], tetrahedra: Int[Array, "tet 4"]) -> Matrix:
    return product(edges(positions @ rest.metric.T, tetrahedra)[1], rest.inverse_edges)


def _squared_norm(matrix: Matrix) -> Array:
    return dot(flatten(matrix), flatten(matrix))


@jax.jit
def volume_ratios(
    rest: Rest, positions: Float[Array, "node 3"], tetrahedra: Int[Array, "tet 4"]
) -> Float[Array, " tet"]:
    return inverse(_jacobians(rest, positions, tetrahedra))[1]


def cost_and_gradient(
    rest: Rest, positions: Float[Array, "node 3"], tetrahedra: Int[Array, "tet 4"]
) -> tuple[Float[Array, ""], Float[Array, "node 3"]]:
    forward = _jacobians(rest, positions, tetrahedra)
    backward, ratio = inverse(forward)
    strain = _squared_norm(forward) + _squared_norm(backward) - 6
    cost = jnp.where(ratio > 0, rest.scale * (1 + ratio) * strain, jnp.inf).sum()

    cubed = product(product(backward, transpose(backward)), backward)
    by_volume, by_strain = rest.scale * ratio * strain, 2 * rest.scale * (1 + ratio)
    stress = [
        [by_volume * backward[j][i] + by_strain * (forward[i][j] - cubed[j][i]) for j in range(3)] for i in range(3)
    ]
    by_edge = product(rest.inverse_edges, transpose(stress))
    by_corner = [[-(x + y + z) for x, y, z in transpose(by_edge)], *by_edge]
    rows = jnp.stack(flatten(by_corner), axis=1).reshape(-1, 3)
    return cost, add_rows(jnp.zeros_like(positions), tetrahedra.ravel(), rows) @ rest.metric


def curvature(rest: Rest, positions: Float[Array, "node 3"], tetrahedra: Int[Array, "tet 4"]) -> Float[Array, " node"]:
    """Roughly the cost's second derivative in each node's own position. It soars where a tetrahedron is nearly flat."""
    backward, ratio = inverse(_jacobians(rest, positions, tetrahedra))
    gradients = [[-(x + y + z) for x, y, z in transpose(rest.inverse_edges)], *rest.inverse_edges]
    squeeze = _squared_norm(backward) / 3
    terms = [dot(g, g) + squeeze * dot(h, h) for g, h in zip(gradients, product(gradients, backward), strict=True)]
    rows = jnp.stack([2.7 * rest.scale * (1 + ratio) * term for term in terms], axis=1)
    return add_rows(jnp.zeros_like(positions[:, 0]), tetrahedra.ravel(), rows.ravel()) * jnp.sum(rest.metric**2) / 3
