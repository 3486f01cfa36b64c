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
from bids_msseg.model.likelihood import VoxelSample, all_gaussians, all_priors, quadratics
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
    outer_csf: Float[np.ndarray, " voxel"]
    located: Located
    anatomy: Anatomy


def _anatomy(scan: Prepared) -> Anatomy:
    atlas, classes = scan.trained.atlas, scan.classes
    of_classes = all_priors(classes.layout, class_priors(atlas, atlas.fine, classes))
    tables = (np.hstack([label_priors(atlas, atlas.fine, classes), of_classes]), label_hosts(classes))
    return Anatomy(scan.trained.fine.tetrahedra, *jax.device_put(tables))


def _by_chunks(
    scan: Prepared,
    fit: Fit,
    anatomy: Anatomy,
    voxels: VoxelSample,
    located: Located,
    use: Callable[[slice, Posterior], Part],
) -> tuple[list[Part], Float[np.ndarray, " label"]]:
    """What `use` takes from each chunk's posterior, which is on the device and padded. Also each label's volume."""
    layout = scan.problem.layout
    coefficients = quadratics(all_gaussians(layout, fit.intensities))

    def part(found: tuple[slice, Location]) -> tuple[Part, np.ndarray]:
        chunk, location = found
        own = VoxelSample._make(padded(np.asarray(field)[..., chunk]) for field in voxels)
        posterior, volumes = classify(
            layout, anatomy, fit.intensities, coefficients, own, location, chunk.stop - chunk.start
        )
        return use(chunk, posterior), np.asarray(volumes, float)

    parts = each(part, located)
    return [own for own, _ in parts], sum((volumes for _, volumes in parts), np.zeros(len(scan.classes.labels)))


def label_voxels(scan: Prepared, fit: Fit) -> Labelling:
    numbers, sample = np.array(scan.classes.labels, np.int16), scan.voxels.sample

    def without_shares(chunk: slice, posterior: Posterior) -> list[np.ndarray]:
        return [np.asarray(field)[..., : chunk.stop - chunk.start] for field in posterior[1:]]

    located, anatomy = locations(scan.trained.fine, fit.positions, np.asarray(sample.points)), _anatomy(scan)
    parts, volumes = _by_chunks(scan, fit, anatomy, sample, located, without_shares)
    fields = dict(
        zip(Posterior._fields[1:], (np.concatenate(own, -1) for own in zip(*parts, strict=True)), strict=True)
    )
    best, fields["corrected"] = fields.pop("best"), fields["corrected"].T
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
    counts = volumes / scan.voxels.grid.voxel_mm3 + _into_ventricles(scan, labels, fields["outer_csf"])
    return Labelling(labels, counts, located=located, anatomy=anatomy, **fields)


def _into_ventricles(
    scan: Prepared, labels: Int[np.ndarray, " voxel"], outer_csf: Float[np.ndarray, " voxel"]
) -> Float[np.ndarray, " label"]:
    """How each label's sum changes when the ventricles' voxels take over their share of the label CSF."""
    own, numbers = np.isin(labels, VENTRICLES, kind="table"), scan.classes.labels
    moved = np.bincount(np.searchsorted(numbers, labels[own]), outer_csf[own], len(numbers))
    moved[numbers.index(CSF)] -= moved.sum()
    return moved


def label_shares(
    scan: Prepared, fit: Fit, labelling: Labelling, use: Callable[[slice, Float[np.ndarray, "label voxel"]], None]
) -> None:
    """Hand each label's share of the voxels to `use`, a chunk at a time."""
    labels, csf = labelling.labels, scan.classes.labels.index(CSF)

    def part(chunk: slice, posterior: Posterior) -> None:
        shares, own = np.array(posterior.shares), np.flatnonzero(np.isin(labels[chunk], VENTRICLES))
        shares[np.searchsorted(scan.classes.labels, labels[chunk][own]), own] += shares[csf, own]
        shares[csf, own] = 0
        use(chunk, shares[:, : chunk.stop - chunk.start])

    _by_chunks(scan, fit, labelling.anatomy, scan.voxels.sample, labelling.located, part)


def displaced_counts(
    scan: Prepared, fit: Fit, labelling: Labelling, lesions: Float[np.ndarray, " voxel"]
) -> Float[np.ndarray, " label"]:
    """How many voxels' worth of each structure is lesion instead."""
    chosen = np.flatnonzero(lesions)
    voxels = VoxelSample._make(np.asarray(field)[..., chosen] for field in (*scan.voxels.sample[:3], lesions))
    located = locations(scan.trained.fine, fit.positions, np.asarray(voxels.points))
    _, counts = _by_chunks(scan, fit, labelling.anatomy, voxels, located, lambda *_: None)
    return counts + _into_ventricles(scan, labelling.labels[chosen], labelling.outer_csf[chosen] * lesions[chosen])
