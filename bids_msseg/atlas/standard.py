"""The template of standard space and its parcels, as they are stored."""

from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import UInt8

from bids_msseg.errors import InputError

# It lies beside an atlas's own parts, and is no part of its identity.
STANDARD = "standard.npz"


class Standard(NamedTuple):
    """On the template's grid: its image, and the parcel that is nearest to each voxel within its hemisphere.

    `surface` pictures a left hemisphere from both sides, as the parcel and the brightness of each pixel.
    """

    template: UInt8[np.ndarray, "197 233 189"]
    parcels: UInt8[np.ndarray, "197 233 189"]
    surface: UInt8[np.ndarray, "rows columns 2"]


@lru_cache(maxsize=1)
def load_standard(path: Path) -> Standard:
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
            return Standard._make(arrays[name] for name in Standard._fields)
    except Exception as error:
        raise InputError(f"{path} cannot be read ({error}). Delete it, and it will be fetched again.") from error
