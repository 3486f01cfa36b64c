"""Scans that lack a part of the brain, or show something else in its place. Images are in RAS order."""

import numpy as np
from jaxtyping import Bool, Float
from nibabel.affines import from_matvec
from scipy import ndimage

from bids_msseg.images.grid import Grid


def cut_below(
    data: Float[np.ndarray, "x y z"], grid: Grid, brain: Bool[np.ndarray, "x y z"], share: float
) -> tuple[Float[np.ndarray, "x y z"], Grid]:
    """With a field of view that misses the lowest `share` of the brain."""
    first = int(np.searchsorted(np.cumsum(brain.sum(axis=(0, 1))), share * brain.sum())) + 1
    return data[:, :, first:], Grid(data[:, :, first:].shape, grid.affine @ from_matvec(np.eye(3), [0, 0, first]))


def defaced(
    data: Float[np.ndarray, "x y z"], grid: Grid, brain: Bool[np.ndarray, "x y z"], share: float
) -> Float[np.ndarray, "x y z"]:
    """With the face erased by a plane that also takes `share` of the brain."""
    _, forward, upward = np.ix_(*(np.arange(n) * mm for n, mm in zip(grid.shape, grid.spacing, strict=True)))
    beyond = np.broadcast_to(2 * forward - upward, grid.shape)
    return np.where(beyond > np.quantile(beyond[brain], 1 - share), 0, data)


def wrapped(
    data: Float[np.ndarray, "x y z"], grid: Grid, brain: Bool[np.ndarray, "x y z"], axis: int, spare_mm: float
) -> tuple[Float[np.ndarray, "x y z"], Grid]:
    """In a field of view that is `spare_mm` longer than the brain, so that the rest of the head folds over."""
    rows, spare = np.nonzero(brain)[axis], round(spare_mm / grid.spacing[axis])
    first, length = rows.min() - spare // 2, np.ptp(rows) + 1 + spare
    planes = np.moveaxis(data, axis, 0)
    folded = np.zeros((length, *planes.shape[1:]), data.dtype)
    np.add.at(folded, (np.arange(len(planes)) - first) % length, planes)
    folded = np.moveaxis(folded, 0, axis)
    return folded, Grid(folded.shape, grid.affine @ from_matvec(np.eye(3), first * np.eye(3)[axis]))


def with_motion(
    data: Float[np.ndarray, "x y z"], grid: Grid, random: np.random.Generator, mm: float, axis: int = 1
) -> Float[np.ndarray, "x y z"]:
    """With the head about `mm` away from its place in every third of 24 shots, each a block of k-space's lines."""
    size, spectrum = data.shape[axis], np.fft.fft(data, axis=axis)
    shots = np.fft.ifftshift((np.arange(size) + size // 48) * 24 // size)
    for shot in range(2, 24, 3):
        shift = random.choice([-1, 1], 3) * random.uniform(0.5, 1, 3) * mm / grid.spacing
        lines = (slice(None),) * axis + (shots == shot,)
        spectrum[lines] = np.fft.fft(ndimage.shift(data, shift, order=1), axis=axis)[lines]
    return np.abs(np.fft.ifft(spectrum, axis=axis)).astype(np.float32)


def with_crosstalk(data: Float[np.ndarray, "x y z"], loss: float, period: int = 2) -> Float[np.ndarray, "x y z"]:
    """With one axial slice in each `period` darker by the share `loss`."""
    return data * np.where(np.arange(data.shape[2]) % period == 1, np.float32(1 - loss), np.float32(1))


def with_tumour(
    data: Float[np.ndarray, "x y z"],
    grid: Grid,
    random: np.random.Generator,
    mass: Bool[np.ndarray, "x y z"],
    level: float,
) -> Float[np.ndarray, "x y z"]:
    """With `mass` at about this intensity, mottled, and fading into the brain around it as a glioma does."""
    mottle = ndimage.gaussian_filter(random.standard_normal(data.shape, np.float32), 3 / grid.spacing)
    tumour = level * (1 + 0.08 * mottle / mottle.std() + 0.03 * random.standard_normal(data.shape, np.float32))
    share = ndimage.gaussian_filter(mass.astype(np.float32), 1.5 / grid.spacing) * (data > 0)
    return data + share * (tumour - data)
