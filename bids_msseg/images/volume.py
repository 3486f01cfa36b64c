"""A checked 3D image in memory."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float


@dataclass(frozen=True)
class Volume:
    """Finite float32 voxels with the affine to RAS+ mm. `name` and `warnings` are for messages."""

    data: Float[np.ndarray, "x y z"]
    affine: Float[np.ndarray, "4 4"]
    name: str
    warnings: tuple[str, ...] = ()

    @property
    def spacing(self) -> Float[np.ndarray, "3"]:
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def voxel_mm3(self) -> float:
        return float(abs(np.linalg.det(self.affine[:3, :3])))
