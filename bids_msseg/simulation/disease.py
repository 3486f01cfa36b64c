"""Changes of anatomy, made in a labelled head.

A region grows if tissue flows out of it. The flow is the gradient of a potential whose Laplacian is the wanted growth,
and is found with the FFT. Large changes are made in small steps, so that the head never folds.
"""

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import fft, ndimage

from bids_msseg.atlas.labels import label_table, labels_of
from bids_msseg.images.grid import Grid

FLOW_MM = 2.0
GROWTH_PER_STEP = 0.15


def ventricles_widened(labels: Int[np.ndarray, "x y z"], grid: Grid, ml: float) -> Float[np.ndarray, "3 x y z"]:
    """For each voxel, where to read the head so that its lateral ventricles hold about `ml`, at the brain's cost."""
    zoom = np.minimum(grid.spacing / FLOW_MM, 1)
    ventricles = np.isin(labels, labels_of("Lateral-Ventricle", "Inf-Lat-Vent", "choroid-plexus"))
    brain = np.isin(labels, [label.number for label in label_table().values() if label.parenchyma])
    source, sink = (ndimage.zoom(mask.astype(np.float32), zoom, order=1) for mask in (ventricles, brain))
    scale = (np.array(labels.shape) - 1) / (np.array(source.shape) - 1)
    spacing, origins = grid.spacing * scale, np.indices(source.shape, np.float32)
    for _ in range(60):
        grown, rest = (ndimage.map_coordinates(each, origins, order=1) for each in (source, sink))
        growth = min(ml * 1000 / (grown.sum() * spacing.prod()) - 1, GROWTH_PER_STEP)
        if growth < 0.01:
            break
        origins = _after(origins, _flow(growth * grown, rest, spacing), spacing)
    fine = np.indices(labels.shape, np.float32) / scale[:, None, None, None].astype(np.float32)
    return np.array(
        [ndimage.map_coordinates(axis * step, fine, order=1) for axis, step in zip(origins, scale, strict=True)]
    )


def volumes_scaled(
    growth: Float[np.ndarray, "x y z"],
    sink: Float[np.ndarray, "x y z"],
    cranium: Float[np.ndarray, "x y z"],
    spacing: Float[np.ndarray, "3"],
) -> Float[np.ndarray, "3 x y z"]:
    """For each voxel, the offset in mm at which to read a head, so that its volume there is about exp(`growth`) times
    what it was. The `sink` makes up the difference, and nothing moves outside the `cranium`.
    """
    steps = int(np.abs(growth).max() / GROWTH_PER_STEP / 2) + 1
    origins = identity = np.indices(growth.shape, np.float32)
    for _ in range(steps):
        source, rest = (ndimage.map_coordinates(each, origins, order=1) for each in (growth, sink))
        origins = _after(origins, cranium * _flow(source / steps, rest, spacing), spacing)
    return (origins - identity) * spacing[:, None, None, None]


def _flow(
    source: Float[np.ndarray, "x y z"], sink: Float[np.ndarray, "x y z"], spacing: Float[np.ndarray, "3"]
) -> Float[np.ndarray, "3 x y z"]:
    """The offsets in mm back along a flow that springs from `source`, and seeps away evenly in `sink`."""
    waves = np.ix_(*(2 * np.pi * fft.fftfreq(size, mm) for size, mm in zip(source.shape, spacing, strict=True)))
    laplacian = sum(wave**2 for wave in waves) + 1e-9
    potential = fft.ifftn(fft.fftn(source - sink * source.sum() / sink.sum()) / laplacian).real
    return np.array(np.gradient(potential, *spacing))


def _after(
    origins: Float[np.ndarray, "3 x y z"], offsets: Float[np.ndarray, "3 x y z"], spacing: Float[np.ndarray, "3"]
) -> Float[np.ndarray, "3 x y z"]:
    """The voxel that each one came from, after a further step."""
    back = np.indices(origins.shape[1:], np.float32) + offsets / spacing[:, None, None, None]
    return np.array([ndimage.map_coordinates(axis, back, order=1, mode="nearest") for axis in origins])


def ball(grid: Grid, centre: Float[np.ndarray, "3"], radius_mm: float) -> Bool[np.ndarray, "x y z"]:
    """The voxels within `radius_mm` of the voxel `centre`."""
    axes = np.ix_(*((np.arange(n) - at) * mm for n, at, mm in zip(grid.shape, centre, grid.spacing, strict=True)))
    return axes[0] ** 2 + axes[1] ** 2 + axes[2] ** 2 < radius_mm**2
