"""A healthy brain, drawn on a real scan's anatomy, whose normal bright tracts can be made weak or strong."""

import numpy as np
from jaxtyping import Float, Int

from bids_msseg.simulation.implants import Kind, soften


def healthy_images(
    kinds: Int[np.ndarray, "slice x y"],
    pattern: Float[np.ndarray, "contrast slice x y"],
    gray: Float[np.ndarray, " contrast"],
    csf: Float[np.ndarray, " contrast"],
    blur: Float[np.ndarray, "3"],
) -> Float[np.ndarray, "contrast slice x y"]:
    """Without noise, as multiples of white matter's intensity.

    Cortex and CSF are even, at `gray` and `csf`. White matter and the nuclei have the logs in `pattern`. `blur` is the
    scanner's, in voxels along each axis.
    """
    even = np.where(kinds == Kind.CORTEX, gray[:, None, None, None], csf[:, None, None, None])
    return soften(np.where(np.isin(kinds, (Kind.OUTSIDE, Kind.CORTEX, Kind.CSF)), even, np.exp(pattern)), blur)
