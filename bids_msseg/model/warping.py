"""Moving the mesh's nodes towards given positions without folding it.

That is needed to carry a deformation from one mesh to another, and to average the meshes of several sessions.
`approach` lowers half the squared distance to the targets plus the deformation cost.
"""

from functools import partial

import jax.numpy as jnp
from jaxtyping import Array, Float

from bids_msseg.compilation.jit import cached_jit
from bids_msseg.model.deformation import Rest
from bids_msseg.model.descent import Motion, Pace, descend
from bids_msseg.model.mesh import Mesh

# The distance outweighs the deformation, so smooth steps are not needed. A tetrahedron couples four nodes, and this
# pace stays stable up to four times a node's own curvature. With longer steps, a node that is held back is in the
# way of its neighbours, until the whole mesh stands still.
PACE = Pace(rate=0.4, momentum=0.3, smooth=0.0, longest_mm=1.5)


def approach(
    mesh: Mesh, rest: Rest, positions: Float[Array, "node 3"], targets: Float[Array, "node 3"], steps: int
) -> Float[Array, "node 3"]:
    """Move the nodes towards `targets` without folding the mesh, which jumping there would."""
    pulls = [partial(_pull, targets)]
    return descend(mesh, rest, pulls, Motion.still(positions), steps, PACE).positions


@cached_jit()
def _pull(targets: Float[Array, "node 3"], positions: Float[Array, "node 3"]) -> Float[Array, "node 4"]:
    return jnp.pad(positions - targets, [(0, 0), (0, 1)], constant_values=1)
