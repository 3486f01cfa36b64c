"""The fitted model's verdict on every voxel."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from bids_msseg.atlas.classes import label_priors, label_roles
from bids_msseg.atlas.labels import CSF, labels_of
from bids_msseg.model.drainage import nearest_through
from bids_msseg.model.fit import Fit
from bids_msseg.model.gem import Sample
from bids_msseg.model.posterior import Anatomy, Posterior, classify
from bids_msseg.model.queries import locations, padded
from bids_msseg.segmentation.preparation import Prepared

# Fluid is out of place where the atlas gives tissue more chance than this.
TISSUE_EXPECTED = 2 / 3
# Whatever fluid a voxel of these holds is theirs.
VENTRICLES = labels_of("Lateral-Ventricle", "Inf-Lat-Vent")


class Labelling(NamedTuple):
    """The structures as if there were no lesions, and what a lesion model needs. Fields are as in `Posterior`.

    `misplaced` marks fluid where the atlas has tissue. It takes the label of the fluid space that it opens into.
    """

    labels: Int[np.ndarray, " voxel"]
    voxel_counts: Float[np.ndarray, " label"]
    misplaced: Bool[np.ndarray, " voxel"]
    confidence: Float[np.ndarray, " voxel"]
    corrected: Float[np.ndarray, "voxel contrast"]
    lesion_prior: Float[np.ndarray, " voxel"]
    log_healthy: Float[np.ndarray, " voxel"]
    log_lesion: Float[np.ndarray, " voxel"]
    like_fluid: Float[np.ndarray, " voxel"]
    tissue_prior: Float[np.ndarray, " voxel"]


def _posteriors(scan: Prepared, fit: Fit, chosen: np.ndarray | slice) -> Iterator[tuple[slice, Posterior]]:
    atlas, mesh, classes, problem = scan.trained.atlas, scan.trained.fine, scan.classes, scan.problem
    lesion_prior = atlas.fine.lesion_prior[:, None] * ("lesion" in classes.names)
    tables = (label_priors(atlas, atlas.fine, classes), lesion_prior, classes.fractions, label_roles(classes))
    anatomy = Anatomy(mesh.tetrahedra, *jax.device_put(tables))
    fields = [np.asarray(field)[..., chosen] for field in scan.voxels.sample]
    for chunk, location in locations(mesh, fit.positions, fields[0]):
        voxels = Sample._make(padded(field[..., chunk]) for field in fields)
        posterior = classify(problem.layout, problem.tissues, anatomy, fit.intensities, fit.fluid, voxels, location)
        yield chunk, Posterior._make(np.asarray(field)[: chunk.stop - chunk.start] for field in posterior)


def label_voxels(scan: Prepared, fit: Fit) -> Labelling:
    numbers, csf = np.array(scan.classes.labels, np.int16), scan.classes.labels.index(CSF)
    counts, parts = np.zeros(len(numbers)), []
    for _, posterior in _posteriors(scan, fit, slice(None)):
        shares = np.asarray(posterior.probabilities)
        counts += np.einsum("vl->l", shares, dtype=float)
        # On a CPU, NumPy's argmax is several times faster than XLA's.
        best = shares.argmax(axis=1).astype(np.uint8)
        parts.append((shares[:, csf].copy(), best, shares[np.arange(len(best)), best], *posterior[1:]))
    csf_share, best, *rest = (np.concatenate(field) for field in zip(*parts, strict=True))
    labels = numbers[best]
    misplaced = (labels == CSF) & (rest[-1] > TISSUE_EXPECTED)
    spaces = labels * np.isin(labels, [CSF, *VENTRICLES], kind="table")
    outlets = nearest_through(scan.voxels.image(spaces), scan.voxels.image(misplaced))
    labels[misplaced] = np.where(outlets, outlets, CSF)
    own = np.isin(labels, VENTRICLES, kind="table")
    moved = np.bincount(np.searchsorted(numbers, labels[own]), csf_share[own], len(numbers))
    moved[csf] -= moved.sum()
    return Labelling(labels, counts + moved, misplaced, *rest)


def label_shares(
    scan: Prepared, fit: Fit, labelling: Labelling, chosen: np.ndarray | slice = slice(None)
) -> Iterator[tuple[slice, Float[np.ndarray, "voxel label"]]]:
    """Each label's share of the chosen voxels, a chunk at a time."""
    labels, csf = labelling.labels[chosen], scan.classes.labels.index(CSF)
    for chunk, posterior in _posteriors(scan, fit, chosen):
        shares, rows = np.array(posterior.probabilities), np.flatnonzero(np.isin(labels[chunk], VENTRICLES))
        shares[rows, np.searchsorted(scan.classes.labels, labels[chunk][rows])] += shares[rows, csf]
        shares[rows, csf] = 0
        yield chunk, shares


def displaced_counts(
    scan: Prepared, fit: Fit, labelling: Labelling, lesions: Float[np.ndarray, " voxel"]
) -> Float[np.ndarray, " label"]:
    """How many voxels' worth of each structure is lesion instead."""
    chosen = np.flatnonzero(lesions)
    counts = np.zeros(len(scan.classes.labels))
    for chunk, shares in label_shares(scan, fit, labelling, chosen):
        counts += lesions[chosen[chunk]].astype(float) @ shares
    return counts
