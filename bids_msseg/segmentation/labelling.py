"""The fitted model's verdict on every voxel."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from bids_msseg.atlas.classes import label_priors
from bids_msseg.model.fit import Fit
from bids_msseg.model.gem import Sample
from bids_msseg.model.posterior import Anatomy, Posterior, classify
from bids_msseg.model.queries import locations, padded
from bids_msseg.segmentation.preparation import Prepared


class Labelling(NamedTuple):
    """The structures as if there were no lesions, and what a lesion model needs. Fields are as in `Posterior`."""

    labels: Int[np.ndarray, " voxel"]
    voxel_counts: Float[np.ndarray, " label"]
    confidence: Float[np.ndarray, " voxel"]
    corrected: Float[np.ndarray, "voxel contrast"]
    lesion_prior: Float[np.ndarray, " voxel"]
    log_healthy: Float[np.ndarray, " voxel"]
    log_lesion: Float[np.ndarray, " voxel"]


def posteriors(scan: Prepared, fit: Fit, chosen: np.ndarray | slice = slice(None)) -> Iterator[tuple[slice, Posterior]]:
    """The posterior of the chosen voxels, a chunk at a time."""
    atlas, mesh = scan.trained.atlas, scan.trained.fine
    lesion_prior = atlas.fine.lesion_prior[:, None] * ("lesion" in scan.classes.names)
    priors = label_priors(atlas, atlas.fine, scan.classes)
    anatomy = jax.device_put(Anatomy(mesh.tetrahedra, priors, lesion_prior, scan.classes.fractions))  # type: ignore[arg-type]
    fields = [np.asarray(field)[..., chosen] for field in scan.voxels.sample]
    for chunk, location in locations(mesh, fit.positions, fields[0]):
        voxels = Sample._make(padded(field[..., chunk]) for field in fields)
        posterior = classify(scan.problem.layout, anatomy, fit.intensities, voxels, location)
        yield chunk, Posterior._make(np.asarray(field)[: chunk.stop - chunk.start] for field in posterior)


def label_voxels(scan: Prepared, fit: Fit) -> Labelling:
    counts, parts = np.zeros(len(scan.classes.labels)), []
    for _, posterior in posteriors(scan, fit):
        counts += np.einsum("vl->l", posterior.probabilities, dtype=float)
        parts.append(posterior[1:])
    best, *rest = (np.concatenate(field) for field in zip(*parts, strict=True))
    return Labelling(np.array(scan.classes.labels, np.int16)[best], counts, *rest)


def displaced_counts(scan: Prepared, fit: Fit, lesions: Float[np.ndarray, " voxel"]) -> Float[np.ndarray, " label"]:
    """How many voxels' worth of each structure is lesion instead."""
    chosen = np.flatnonzero(lesions)
    counts = np.zeros(len(scan.classes.labels))
    for chunk, posterior in posteriors(scan, fit, chosen):
        counts += lesions[chosen[chunk]].astype(float) @ posterior.probabilities
    return counts
