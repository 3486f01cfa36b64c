"""Gross changes of anatomy, made in a labelled head."""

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
    spacing, identity = grid.spacing * scale, np.indices(source.shape, np.float32)
    waves = np.ix_(*(2 * np.pi * fft.fftfreq(size, mm) for size, mm in zip(source.shape, spacing, strict=True)))
    laplacian, origins = sum(wave**2 for wave in waves) + 1e-9, identity
    for _ in range(60):
        grown, rest = (ndimage.map_coordinates(each, origins, order=1) for each in (source, sink))
        growth = min(ml * 1000 / (grown.sum() * spacing.prod()) - 1, GROWTH_PER_STEP)
        if growth < 0.01:
            break
        # A flow that springs from the ventricles, and seeps away evenly in the brain.
        potential = fft.ifftn(fft.fftn(grown - rest * grown.sum() / rest.sum()) / laplacian).real * growth
        back = identity + np.array(np.gradient(potential, *spacing)) / spacing[:, None, None, None]
        origins = np.array([ndimage.map_coordinates(axis, back, order=1, mode="nearest") for axis in origins])
    fine = np.indices(labels.shape, np.float32) / scale[:, None, None, None].astype(np.float32)
    return np.array(
        [ndimage.map_coordinates(axis * step, fine, order=1) for axis, step in zip(origins, scale, strict=True)]
    )


def ball(grid: Grid, centre: Float[np.ndarray, "3"], radius_mm: float) -> Bool[np.ndarray, "x y z"]:
    """The voxels within `radius_mm` of the voxel `centre`."""
    axes = np.ix_(*((np.arange(n) - at) * mm for n, at, mm in zip(grid.shape, centre, grid.spacing, strict=True)))
    return axes[0] ** 2 + axes[1] ** 2 + axes[2] ** 2 < radius_mm**2
