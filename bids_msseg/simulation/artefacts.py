"""What scanners and preprocessing do to an image."""

import numpy as np
from jaxtyping import Float
from nibabel.affines import from_matvec

from bids_msseg.images.grid import Grid


def tissue_level(data: Float[np.ndarray, "x y z"]) -> float:
    """The typical intensity of the head."""
    positive = data[::2, ::2, ::2][data[::2, ::2, ::2] > 0]
    return float(np.median(positive[positive > 0.2 * np.percentile(positive, 95)]))


def with_bias(
    data: Float[np.ndarray, "x y z"], grid: Grid, random: np.random.Generator, strength: float
) -> Float[np.ndarray, "x y z"]:
    """Under a smooth field whose log varies by about `strength` either way within 80 mm of the centre."""
    axes = np.ix_(*((np.arange(n) - n / 2) * mm / 80 for n, mm in zip(grid.shape, grid.spacing, strict=True)))
    slopes, bends = random.normal(size=3), random.uniform(-0.5, 0.5, 3)
    terms = zip(axes, slopes / np.linalg.norm(slopes), bends, strict=True)
    field = sum((slope * np.sin(axis) + bend * np.cos(1.5 * axis)).astype(np.float32) for axis, slope, bend in terms)
    return data * np.exp(strength * field)


def with_noise(
    data: Float[np.ndarray, "x y z"], random: np.random.Generator, share: float
) -> Float[np.ndarray, "x y z"]:
    """With Rician noise of this share of the tissue's intensity. Zeros stay, as in a stripped brain."""
    real, imaginary = random.standard_normal((2, *data.shape), np.float32) * (share * tissue_level(data))
    return np.hypot(data + real, imaginary) * (data != 0)


def with_ghosts(
    data: Float[np.ndarray, "x y z"], random: np.random.Generator, voxels: float, axis: int = 1
) -> Float[np.ndarray, "x y z"]:
    """As if the head had shaken along the phase axis by about so many voxels, except in the centre of k-space."""
    frequencies = np.fft.rfftfreq(data.shape[axis])
    shifts = random.normal(0, voxels, len(frequencies)) * (random.random(len(frequencies)) < 0.4) * (frequencies > 0.03)
    phases = np.exp(2j * np.pi * frequencies * shifts).astype(np.complex64)
    spectrum = np.fft.rfft(data, axis=axis) * np.expand_dims(phases, [each for each in range(3) if each != axis])
    return np.abs(np.fft.irfft(spectrum, data.shape[axis], axis)) * (data != 0)


def in_slices(
    data: Float[np.ndarray, "x y z"], grid: Grid, thickness_mm: float, axis: int = 2
) -> tuple[Float[np.ndarray, "x y z"], Grid]:
    """Means over slices of about this thickness."""
    factor = max(round(thickness_mm / grid.spacing[axis]), 1)
    lines = np.moveaxis(data, axis, 0)[: data.shape[axis] // factor * factor]
    thick = np.moveaxis(lines.reshape(-1, factor, *lines.shape[1:]).mean(axis=1), 0, axis)
    scale = np.where(np.arange(3) == axis, factor, 1.0)
    return thick, Grid(thick.shape, grid.affine @ from_matvec(np.diag(scale), (scale - 1) / 2))


def with_neck(
    data: Float[np.ndarray, "x y z"], grid: Grid, length_mm: float
) -> tuple[Float[np.ndarray, "x y z"], Grid]:
    """An image in RAS order, carried on downwards by mirroring its lowest 25 mm."""
    added, lowest = round(length_mm / grid.spacing[2]), max(round(25 / grid.spacing[2]), 2)
    neck = np.pad(data[:, :, :lowest], [(0, 0), (0, 0), (added, 0)], mode="reflect")[:, :, :added]
    longer = np.concatenate([neck, data], axis=2)
    return longer, Grid(longer.shape, grid.affine @ from_matvec(np.eye(3), [0, 0, -added]))


def with_fill(data: Float[np.ndarray, "x y z"], level: float) -> Float[np.ndarray, "x y z"]:
    """With the air at one value, given as a share of the tissue's intensity."""
    tissue = tissue_level(data)
    return np.where(data < 0.12 * tissue, np.float32(level * tissue), data)


def quantised(data: Float[np.ndarray, "x y z"], bits: int) -> Float[np.ndarray, "x y z"]:
    return np.rint(data.clip(0) / data.max() * (2**bits - 1))


def saturated(data: Float[np.ndarray, "x y z"], share: float) -> Float[np.ndarray, "x y z"]:
    """With this share of the head clipped at one value."""
    return np.minimum(data, np.float32(np.quantile(data[data > 0.3 * tissue_level(data)], 1 - share)))
