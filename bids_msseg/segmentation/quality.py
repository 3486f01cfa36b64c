"""Measures of how well a scan was fitted."""

import jax
import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from bids_msseg.atlas.labels import LESION, label_table, labels_of
from bids_msseg.images.blurring import shrink
from bids_msseg.model import deformation
from bids_msseg.model.fit import Fit, priors_at, rest_shape
from bids_msseg.model.likelihood import likelihoods
from bids_msseg.registration.rigid import mirror_gain
from bids_msseg.segmentation.alignment import cranium_in
from bids_msseg.segmentation.artefacts import ghosting
from bids_msseg.segmentation.identity import identity_measures
from bids_msseg.segmentation.labelling import Labelling
from bids_msseg.segmentation.preparation import Prepared

EDGE_MM = 2.0
CHANCE_SHIFT_MM = 12.0
# A contrast whose edges agree this well cannot be mirrored, which saves a registration.
WELL_ALIGNED = 0.5
_CHECKED = (
    *("Cerebral-White-Matter", "Cerebral-Cortex", "Cerebellum-White-Matter", "Cerebellum-Cortex", "Brain-Stem"),
    *("Thalamus", "Caudate", "Putamen", "Pallidum", "Hippocampus", "Lateral-Ventricle", "Lesions"),
)
# The name of each checked structure's measure.
CONTRADICTED = {name: f"Contradicted{name.replace('-', '')}" for name in _CHECKED}


def fit_measures(scan: Prepared, fit: Fit, labelling: Labelling) -> dict[str, float]:
    """The measures that do not depend on the lesions, by the names that they have in `<scan>_qc.json`."""
    measures = {
        "AtlasFit": _atlas_fit(scan, fit),
        "TissueContrast": _tissue_contrast(scan, fit),
        **_distortion(scan, fit),
        "LastRoundGain": fit.gain,
        **scan.coverage,
        **(edges := _coregistration(scan, labelling)),
        **_mirror_gains(
            scan, [name for name in scan.voxels.contrasts[1:] if edges[f"EdgeAgreement{name}"] < WELL_ALIGNED]
        ),
        **{f"Ghosting{name}": ghosting(scan, name) for name in scan.contrasts},
        **identity_measures(scan, fit, labelling),
    }
    return {name: float(value) for name, value in measures.items()}


def label_measures(
    scan: Prepared, labelling: Labelling, lesions: Bool[np.ndarray, " voxel"], volumes: dict[int, float]
) -> dict[str, float]:
    """The measures that depend on the lesions, named as in `fit_measures`."""
    measures = _contradicted(scan, labelling, lesions) | _plausibility(volumes)
    return {name: float(value) for name, value in measures.items()}


def _atlas_fit(scan: Prepared, fit: Fit) -> float:
    """What knowing a voxel's place in the atlas tells about its intensity, in nats per voxel of the cranium."""
    sample = scan.problem.sparse
    priors = np.asarray(priors_at(scan.levels[1], fit.positions, sample)).T
    likelihood = np.asarray(likelihoods(scan.problem.layout, fit.intensities, sample)).T
    outside = priors[:, list(scan.problem.layout.outside)].sum(axis=1)
    weights = np.asarray(sample.volumes) * (outside < 0.5) + 1e-12
    anywhere = np.average(priors, axis=0, weights=weights)
    return np.average(
        np.log(((priors * likelihood).sum(axis=1) + 1e-9) / (likelihood @ anywhere + 1e-9)), weights=weights
    )


def _tissue_contrast(scan: Prepared, fit: Fit) -> float:
    """The distance between gray and white matter, in pooled standard deviations."""
    means, covariances = jax.device_get(fit.intensities.gaussians)
    white, gray = scan.problem.layout.white, scan.problem.layout.gray
    offset = means[white] - means[gray]
    return np.sqrt(offset @ np.linalg.solve((covariances[white] + covariances[gray]) / 2, offset))


def _distortion(scan: Prepared, fit: Fit) -> dict[str, float]:
    mesh = scan.trained.fine
    rest = rest_shape(scan.problem, mesh)
    ratios = np.asarray(deformation.volume_ratios(rest, fit.positions, mesh.tetrahedra))
    stretches = np.linalg.svd(scan.problem.atlas_to_head, compute_uv=False)
    return {
        "MeshDistortion": np.sqrt(np.mean(np.log(ratios) ** 2)),
        "SmallestJacobian": ratios.min(),
        "AffineAnisotropy": stretches.max() / stretches.min(),
    }


def _coregistration(scan: Prepared, labelling: Labelling) -> dict[str, float]:
    """How much better each contrast's edges line up with the reference's than by chance, from 0 to 1."""
    voxels = scan.voxels
    if len(voxels.contrasts) == 1:
        return {}
    in_brain = np.isin(labelling.labels, [label.number for label in label_table().values() if label.intracranial])
    images = [
        shrink(voxels.image(np.exp(values) * (in_brain & voxels.observed(name))), voxels.grid, EDGE_MM)
        for name, values in zip(voxels.contrasts, labelling.corrected.T, strict=True)
    ]
    (reference, grid), *others = images
    return {
        f"EdgeAgreement{name}": _edge_agreement(reference, other, grid.spacing)
        for name, (other, _) in zip(voxels.contrasts[1:], others, strict=True)
    }


def _mirror_gains(scan: Prepared, others: list[str]) -> dict[str, float]:
    reference, to_atlas = scan.reference, scan.transforms["atlas"]
    images = {name: (contrast.data, contrast.grid) for name, contrast in scan.contrasts.items()}
    region = cranium_in(scan.trained, to_atlas)
    return {
        f"MirrorGain{name}": mirror_gain(images[reference], images[name], region, scan.transforms[name], to_atlas[0])
        for name in others
    }


def _contradicted(scan: Prepared, labelling: Labelling, lesions: Bool[np.ndarray, " voxel"]) -> dict[str, float]:
    """The mean posterior of the outlier class in each structure. One of under 1 ml counts as that large."""
    labels, size = np.where(lesions, LESION, labelling.labels), max(label_table()) + 1
    outliers, counts = np.bincount(labels, labelling.outlier, size), np.bincount(labels, minlength=size)
    return {
        measure: outliers[labels_of(name)].sum() / max(counts[labels_of(name)].sum(), 1000 / scan.voxels.grid.voxel_mm3)
        for name, measure in CONTRADICTED.items()
    }


def _edge_agreement(a: Float[np.ndarray, "x y z"], b: Float[np.ndarray, "x y z"], spacing: np.ndarray) -> float:
    # The outline of the brain is left out: any two heads share it.
    deep = ndimage.minimum_filter((a > 0) & (b > 0), 2 * np.ceil(4 / spacing).astype(int) + 1)
    first, second = (np.stack(np.gradient(image, *spacing)) for image in (a, b))

    def parallel(other: Float[np.ndarray, "3 x y z"], where: Bool[np.ndarray, "x y z"]) -> float:
        u, v = first[:, where], other[:, where]
        lengths = np.linalg.norm(u, axis=0) * np.linalg.norm(v, axis=0) + 1e-12
        return ((u * v).sum(axis=0) ** 2 / lengths).sum() / max(lengths.sum(), 1e-12)

    step = round(CHANCE_SHIFT_MM / spacing[1])
    chance = parallel(np.roll(second, step, axis=2), deep & np.roll(deep, step, axis=1))
    return (parallel(second, deep) - chance) / max(1 - chance, 1e-6)


def _plausibility(volumes: dict[int, float]) -> dict[str, float]:
    table = label_table()
    tissue = {label: volume for label, volume in volumes.items() if table[label].parenchyma}
    left, right = (
        sum(volume for label, volume in tissue.items() if table[label].side == side) for side in ("left", "right")
    )
    brain = sum(tissue.values())
    return {
        "BrainVolumeMl": brain / 1000,
        "GrayMatterFraction": sum(volume for label, volume in tissue.items() if table[label].tissue == "gray")
        / max(brain, 1),
        "Asymmetry": abs(left - right) / max((left + right) / 2, 1),
        "LesionFraction": volumes.get(LESION, 0) / max(brain, 1),
    }
