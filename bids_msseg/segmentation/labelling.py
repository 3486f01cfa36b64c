"""Labelling every voxel with the fitted model, as if there were no lesions (the paper's equation 2).

The fit read only a subset of the voxels. Here all go through `model/posterior.py`, a chunk at a time. CSF that lies
beyond the mesh's ventricles is then given to the space that it opens into.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from bids_msseg.atlas.classes import class_priors, label_hosts, label_priors
from bids_msseg.atlas.labels import CSF, labels_of
from bids_msseg.model.csf_spaces import joined_ventricles, open_to
from bids_msseg.model.fit import Fit
from bids_msseg.model.likelihood import VoxelSample, all_priors
from bids_msseg.model.mesh import Location
from bids_msseg.model.posterior import Anatomy, Posterior, classify
from bids_msseg.model.queries import Located, locations, padded
from bids_msseg.segmentation.preparation import Prepared
from bids_msseg.threads import each

# Whatever CSF a voxel of these holds is theirs.
VENTRICLES = labels_of("Lateral-Ventricle", "Inf-Lat-Vent")

Part = TypeVar("Part")


class Labelling(NamedTuple):
    """The structures as if there were no lesions, and what a lesion model needs. Fields are as in `Posterior`."""

    labels: Int[np.ndarray, " voxel"]
    voxel_counts: Float[np.ndarray, " label"]
    confidence: Float[np.ndarray, " voxel"]
    corrected: Float[np.ndarray, "voxel contrast"]
    lesion_prior: Float[np.ndarray, " voxel"]
    log_healthy: Float[np.ndarray, " voxel"]
    log_lesion: Float[np.ndarray, " voxel"]
    csf_share: Float[np.ndarray, " voxel"]
    outlier: Float[np.ndarray, " voxel"]
    parenchyma_prior: Float[np.ndarray, " voxel"]
    located: Located


def _anatomy(scan: Prepared) -> Anatomy:
    atlas, classes = scan.trained.atlas, scan.classes
    of_classes = all_priors(classes.layout, class_priors(atlas, atlas.fine, classes))
    tables = (label_priors(atlas, atlas.fine, classes), of_classes, label_hosts(classes))
    return Anatomy(scan.trained.fine.tetrahedra, *jax.device_put(tables))


def _by_chunks(
    scan: Prepared, fit: Fit, chosen: np.ndarray | slice, located: Located, use: Callable[[slice, Posterior], Part]
) -> list[Part]:
    problem, anatomy = scan.problem, _anatomy(scan)
    fields = [np.asarray(field)[..., chosen] for field in scan.voxels.sample]

    def part(found: tuple[slice, Location]) -> Part:
        chunk, location = found
        voxels = VoxelSample._make(padded(field[..., chunk]) for field in fields)
        posterior = classify(problem.layout, anatomy, fit.intensities, voxels, location)
        return use(chunk, Posterior._make(np.asarray(field)[: chunk.stop - chunk.start] for field in posterior))

    return each(part, located)


def label_voxels(scan: Prepared, fit: Fit) -> Labelling:
    numbers, csf = np.array(scan.classes.labels, np.int16), scan.classes.labels.index(CSF)

    def summary(_: slice, posterior: Posterior) -> tuple:
        shares = np.asarray(posterior.probabilities)
        # On a CPU, NumPy's argmax is several times faster than XLA's.
        best = shares.argmax(axis=1).astype(np.uint8)
        sums = np.einsum("vl->l", shares, dtype=float)[None]
        return sums, shares[:, csf].copy(), best, shares[np.arange(len(best)), best], *posterior[1:]

    located = locations(scan.trained.fine, fit.positions, np.asarray(scan.voxels.sample.points))
    parts = _by_chunks(scan, fit, slice(None), located, summary)
    counts, outer_csf, best, confidence, *rest = (np.concatenate(field) for field in zip(*parts, strict=True))
    fields = dict(zip(Posterior._fields[1:], rest, strict=True))
    labels = numbers[best]
    image = scan.voxels.image

    def join(pockets: Bool[np.ndarray, "x y z"]) -> None:
        ventricles = labels * np.isin(labels, VENTRICLES, kind="table")
        outlets = joined_ventricles(pockets, image(ventricles), image(labels == CSF))
        labels[pockets[scan.voxels.mask]] = np.where(outlets, outlets, CSF)

    join(image((labels == CSF) & (fields["outlier"] > 0.5)))
    inner = image(np.isin(labels, VENTRICLES, kind="table"))
    if (pooled := open_to(inner, image(labels == CSF), scan.voxels.grid.spacing)).any():
        join(pooled)
    own = np.isin(labels, VENTRICLES, kind="table")
    moved = np.bincount(np.searchsorted(numbers, labels[own]), outer_csf[own], len(numbers))
    moved[csf] -= moved.sum()
    return Labelling(labels, counts.sum(axis=0) + moved, confidence, located=located, **fields)


def label_shares(
    scan: Prepared, fit: Fit, labelling: Labelling, chosen: np.ndarray | slice, use: Callable[[slice, np.ndarray], Part]
) -> list[Part]:
    """Apply `use` to each label's share of the chosen voxels, a chunk at a time."""
    labels, csf = labelling.labels[chosen], scan.classes.labels.index(CSF)

    def part(chunk: slice, posterior: Posterior) -> Part:
        shares, rows = np.array(posterior.probabilities), np.flatnonzero(np.isin(labels[chunk], VENTRICLES))
        shares[rows, np.searchsorted(scan.classes.labels, labels[chunk][rows])] += shares[rows, csf]
        shares[rows, csf] = 0
        return use(chunk, shares)

    located = locations(scan.trained.fine, fit.positions, np.asarray(scan.voxels.sample.points)[:, chosen])
    return _by_chunks(scan, fit, chosen, located, part)


def displaced_counts(
    scan: Prepared, fit: Fit, labelling: Labelling, lesions: Float[np.ndarray, " voxel"]
) -> Float[np.ndarray, " label"]:
    """How many voxels' worth of each structure is lesion instead."""
    chosen = np.flatnonzero(lesions)
    parts = label_shares(
        scan, fit, labelling, chosen, lambda chunk, shares: lesions[chosen[chunk]].astype(float) @ shares
    )
    return sum(parts, np.zeros(len(scan.classes.labels)))
