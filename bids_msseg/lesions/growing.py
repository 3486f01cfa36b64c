"""The outline of a lesion from one point in it, for a lesion that a person adds.

A blurred edge lies where the intensity is halfway between its two sides. So the lesion is the connected region around
the point that is nearer in intensity to the lesion's core than to the tissue around it. A lesion may touch other
tissue that is as bright, such as cortex. The level is then raised until the region no longer runs off along it.
"""

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import ndimage

# The core is the brightest place this near to the point, which a person need not hit exactly.
AIM_MM = 1.5
# A lesion that reaches further from its core than this has run into something else.
LONGEST_RADIUS_MM = 10.0
NOISE_BLUR_MM = 0.5
# Shares of the way from the surrounding tissue's intensity to the core's.
LEVELS = np.arange(0.5, 1, 0.05)


def grow_lesion(
    image: Float[np.ndarray, "x y z"],
    tissue: Bool[np.ndarray, "x y z"],
    white: Bool[np.ndarray, "x y z"],
    point: Int[np.ndarray, "3"],
    spacing: Float[np.ndarray, "3"],
) -> Int[np.ndarray, "n 3"]:
    """The lesion's voxels, which include the point. Lesions are bright in `image`, and lie within `tissue`."""
    reach = np.ceil(LONGEST_RADIUS_MM / spacing).astype(int) + 1
    low = np.maximum(point - reach, 0)
    box = tuple(map(slice, low, point + reach + 1))
    values, seed = ndimage.gaussian_filter(image[box].astype(np.float32), NOISE_BLUR_MM / spacing), tuple(point - low)
    distance = np.linalg.norm((np.moveaxis(np.indices(values.shape), 0, -1) - seed) * spacing, axis=-1)
    aimed = distance <= AIM_MM
    inside = tissue[box] | aimed
    core = np.unravel_index(np.where(aimed, values, -np.inf).argmax(), values.shape)
    around = np.median(values[white[box] if white[box].any() else inside])
    lesion = aimed
    for level in LEVELS if values[core] > around else ():
        parts = ndimage.label(inside & (values >= around + level * (values[core] - around)))[0]
        if distance[parts == parts[core]].max() <= LONGEST_RADIUS_MM:
            lesion = parts == parts[core]
            break
    # The way from the point to the core keeps them one lesion.
    lesion[*np.rint(np.linspace(seed, core, 20)).astype(int).T] = True
    return np.argwhere(lesion) + low
