"""Levelling slices whose brightness alternates, as cross-talk between interleaved slices makes it.

The bias field is too smooth to follow that, and the bright slices would pass for lesions.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from bids_msseg.images.volume import Volume
from bids_msseg.threads import each

# Slices are acquired in two or three interleaved packs.
PERIODS = (2, 3)
# A pattern is real if it repeats this often, explains this share of the steps between slices, and is this deep.
FEWEST_CYCLES, EXPLAINED, LEAST_DEPTH = 4, 0.6, 0.02


def level_slices(volume: Volume) -> tuple[Volume, float]:
    """The levelled volume, and how much darker its darkest slices were than its brightest, as a share."""
    found = each(lambda axis: _periodic_gains(np.moveaxis(volume.data, axis, 0)), range(3))
    gains, axis = max(zip(found, range(3), strict=True), key=lambda own: np.ptp(own[0]))
    if np.ptp(gains) < LEAST_DEPTH:
        return volume, 0.0
    factors = np.resize(np.exp(-gains), volume.data.shape[axis]).astype(np.float32)
    data = volume.data * np.expand_dims(factors, [other for other in range(3) if other != axis])
    return replace(volume, data=data), float(1 - np.exp(-np.ptp(gains)))


def _periodic_gains(slices: Float[np.ndarray, "slice x y"]) -> Float[np.ndarray, " phase"]:
    """The log gain of each slice in a cycle, or a single zero if there is no cycle."""
    sparse = np.ascontiguousarray(slices[:, ::4, ::4])
    tissue = sparse > np.mean(sparse.clip(0))
    both = tissue[1:] & tissue[:-1]
    counts = both.sum(axis=(1, 2))
    # At the ends of the head, anatomy alone changes much from one slice to the next.
    used = np.flatnonzero(counts > counts.max() / 3)
    steps = np.array([np.median(np.log(sparse[k + 1][both[k]] / sparse[k][both[k]])) for k in used])
    for period in PERIODS:
        phases = used % period
        if np.bincount(phases, minlength=period).min() < FEWEST_CYCLES:
            break
        cycle = np.array([np.median(steps[phases == phase]) for phase in range(period)])
        if np.abs(steps - cycle[phases]).mean() < (1 - EXPLAINED) * np.abs(steps - cycle.mean()).mean():
            gains = np.concatenate([[0], np.cumsum(cycle - cycle.mean())[:-1]])
            return gains - gains.mean()
    return np.zeros(1)
