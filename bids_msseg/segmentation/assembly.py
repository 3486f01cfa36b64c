"""Carrying the results from the working grid to the reference image's own.

Here the lesion probability is thresholded (the paper's gamma), and every other voxel keeps its most probable structure.

If the reference is a slab, the images cover only that slab, while the sums of posteriors cover what any contrast shows.
"""

from typing import NamedTuple

import jax
import nibabel as nb
import numpy as np
from jaxtyping import Float, Int
from nibabel.affines import apply_affine

from bids_msseg.atlas.labels import LESION, label_table, labels_of
from bids_msseg.images.resampling import resample, resample_labels
from bids_msseg.images.volume import as_nifti
from bids_msseg.model import bias, queries
from bids_msseg.model.fit import Fit
from bids_msseg.model.likelihood import all_gaussians
from bids_msseg.saved_fit import LesionVoxels, Parameters
from bids_msseg.segmentation.labelling import Labelling, displaced_counts, label_shares
from bids_msseg.segmentation.preparation import Prepared
from bids_msseg.segmentation.refinement import carry_candidates
from bids_msseg.segmentation.voxels import in_reference
from bids_msseg.settings import Settings
from bids_msseg.threads import together

# The bias field is smooth enough to be computed on this many knots an axis, and interpolated.
BIAS_KNOTS = 50


def structure_volumes(scan: Prepared, fit: Fit, labelling: Labelling, lesions: np.ndarray | None) -> dict[int, float]:
    """Sums of posteriors in mm3. What a lesion gains, the structures there lose, so the total is conserved."""
    counts = labelling.voxel_counts
    if lesions is not None:
        counts = np.maximum(counts - displaced_counts(scan, fit, labelling, lesions), 0)
    by_label = dict(zip(scan.classes.labels, counts, strict=True))
    if lesions is not None:
        by_label[LESION] = lesions.sum(dtype=float)
    return {label: float(by_label[label] * scan.voxels.grid.voxel_mm3) for label in sorted(by_label) if label}


class Outputs(NamedTuple):
    """A scan's images on the reference's own grid, and what is saved of its fit. Names are as in `SegmentedScan`."""

    labels: nb.Nifti1Image
    lesion_probability: nb.Nifti1Image | None
    probabilities: nb.Nifti1Image | None
    brain_mask: nb.Nifti1Image
    corrected: dict[str, nb.Nifti1Image]
    parameters: Parameters
    candidates: LesionVoxels


def assemble(
    scan: Prepared,
    fit: Fit,
    labelling: Labelling,
    lesions: Float[np.ndarray, " voxel"] | None,
    real: Float[np.ndarray, " voxel"] | None,
    volumes: dict[int, float],
    settings: Settings,
) -> Outputs:
    voxels, native = scan.voxels, scan.native_grid
    parameters = _parameters(scan, fit)

    def native_labels() -> Int[np.ndarray, "x y z"]:
        confidence = np.where(voxels.mask, voxels.image(labelling.confidence), np.float32(1))
        return resample_labels(voxels.image(labelling.labels), confidence, voxels.grid, native)

    corrected, labels, probability = together(
        lambda: _corrected(scan, parameters.bias_coefficients),
        native_labels,
        lambda: None if lesions is None else _native_lesions(scan, lesions),
    )
    candidates = _lesion_voxels(scan, fit, labels, probability)
    if real is not None:
        on_native = carry_candidates(voxels.image(real), lambda image: resample(image, voxels.grid, native))
        candidates = candidates._replace(real=on_native.flat[candidates.voxels])
    if probability is not None:
        labels[probability > settings.threshold] = LESION

    is_brain = np.zeros(max(label_table()) + 1, np.uint8)
    is_brain[[label.number for label in label_table().values() if label.intracranial]] = 1
    is_brain[labels_of("CSF")] = 0
    stack = _probability_stack(scan, fit, labelling, lesions, list(volumes)) if settings.save_probabilities else None
    return Outputs(
        labels=_image(labels, scan),
        lesion_probability=None if probability is None else _image(probability, scan),
        probabilities=None if stack is None else _image(stack, scan),
        brain_mask=_image(is_brain[labels], scan),
        corrected=corrected,
        parameters=parameters,
        candidates=candidates,
    )


def _image(data: np.ndarray, scan: Prepared) -> nb.Nifti1Image:
    return as_nifti(data, scan.native_grid.affine)


def _native_lesions(scan: Prepared, lesions: Float[np.ndarray, " voxel"]) -> Float[np.ndarray, "x y z"]:
    if scan.given_lesions is not None:
        return (resample(*scan.given_lesions, scan.native_grid) > 0.5).astype(np.float32)
    probability = resample(scan.voxels.image(lesions), scan.voxels.grid, scan.native_grid)
    probability[probability > 1] = 1
    return probability


def _parameters(scan: Prepared, fit: Fit) -> Parameters:
    """The fitted parameters, with the bias field averaging zero over the head so that correction keeps the scale."""
    layout, intensities = scan.problem.layout, jax.device_get(fit.intensities)
    linear = jax.tree.map(lambda field: np.asarray(field)[layout.pure_csf :], all_gaussians(layout, fit.intensities))
    # The linear Gaussians are stored as those of logs, to first order. The wide one is not fitted, and is left out.
    relative = linear.covariances / (linear.means[:, :, None] * linear.means[:, None, :])
    means = np.concatenate([intensities.gaussians.means, np.log(linear.means)])
    covariances = np.concatenate([intensities.gaussians.covariances, relative])
    kept, coefficients = np.delete(np.arange(len(layout.home_class)), layout.wide), intensities.bias
    names, classes = np.array([*scan.classes.names, "white_csf", "gray_csf"]), layout.home_class[kept]
    sample = jax.device_get(scan.problem.sparse)
    offset = np.average(bias.evaluate(coefficients, sample.points), axis=1, weights=sample.volumes)
    coefficients = coefficients.copy()
    coefficients[:, 0, 0, 0] -= offset
    outside = np.isin(names[classes], ["background", "soft"])
    return Parameters(
        contrasts=np.array(scan.voxels.contrasts),
        class_names=names,
        gaussian_class=classes,
        gaussian_weights=intensities.weights[classes, kept],
        gaussian_mm3=np.where(outside, 0, np.asarray(fit.counts)[kept]),
        means=means + offset + scan.voxels.centres,
        covariances=np.asarray(covariances),
        csf=np.log(linear.means[0]) + offset + scan.voxels.centres,
        bias_coefficients=np.asarray(coefficients),
        node_positions=np.asarray(fit.positions),
        atlas_to_world=np.linalg.inv(scan.transforms["atlas"]),
    )


def _lesion_voxels(
    scan: Prepared, fit: Fit, structures: Int[np.ndarray, "x y z"], probability: Float[np.ndarray, "x y z"] | None
) -> LesionVoxels:
    flat = np.zeros(0, np.float32) if probability is None else probability.ravel()
    voxels = np.flatnonzero(flat)
    return LesionVoxels(voxels, flat[voxels], structures.flat[voxels], places_in_atlas(scan, fit, voxels))


def places_in_atlas(scan: Prepared, fit: Fit, voxels: Int[np.ndarray, " voxel"]) -> Float[np.ndarray, "voxel 3"]:
    """Where in the undeformed atlas these voxels of the reference lie, in mm. They are given as flat indices."""
    indices = np.transpose(np.unravel_index(voxels, scan.native_grid.shape))
    points, mesh = apply_affine(scan.transforms["atlas"] @ scan.native_grid.affine, indices), scan.trained.fine
    return queries.values_at(mesh, fit.positions, np.asarray(mesh.nodes), points.T).astype(np.float16)


def _corrected(scan: Prepared, coefficients: Float[np.ndarray, "contrast 5 6 5"]) -> dict[str, nb.Nifti1Image]:
    native, nodes = scan.contrasts[scan.reference].native.grid, scan.trained.atlas.coarse.nodes
    knots = np.indices((BIAS_KNOTS,) * 3).reshape(3, -1).T * (np.array(native.shape) - 1) / (BIAS_KNOTS - 1)
    points = apply_affine(scan.transforms["atlas"] @ native.affine, knots).clip(nodes.min(axis=0), nodes.max(axis=0))
    gains = np.exp(-bias.evaluate(coefficients, points.T), dtype=np.float32).reshape(-1, *(BIAS_KNOTS,) * 3)
    x, y, z = (
        np.maximum(
            1 - np.abs(np.linspace(0, BIAS_KNOTS - 1, size, dtype="f4")[:, None] - np.arange(BIAS_KNOTS, dtype="f4")), 0
        )
        for size in native.shape
    )
    corrected = {}
    for gain, (name, contrast) in zip(gains, scan.contrasts.items(), strict=True):
        data = contrast.native.data
        if name != scan.reference:
            data = resample(data, in_reference(contrast.native.grid, scan.transforms[name]), native, gaps=True)
        # Built with the first axis fastest, the order in which NIfTI stores it.
        field = (
            (np.einsum("abc,jb,kc->kja", gain, y, z, optimize=True).reshape(-1, BIAS_KNOTS) @ x.T)
            .reshape(native.shape[::-1])
            .T
        )
        field *= data
        whole = field if native.shape == scan.native_grid.shape else resample(field, native, scan.native_grid)
        corrected[name] = _image(whole, scan)
    return corrected


def _probability_stack(
    scan: Prepared, fit: Fit, labelling: Labelling, lesions: Float[np.ndarray, " voxel"] | None, labels: list[int]
) -> Float[np.ndarray, "x y z label"]:
    voxels = scan.voxels
    table = np.empty((len(scan.classes.labels), len(labelling.labels)), np.float16)

    def keep(chunk: slice, shares: Float[np.ndarray, "label voxel"]) -> None:
        table[:, chunk] = shares * (1 if lesions is None else 1 - lesions[chunk])

    label_shares(scan, fit, labelling, keep)
    rows = dict(zip(scan.classes.labels, table, strict=True)) | ({} if lesions is None else {LESION: lesions})
    stack = np.zeros((*scan.native_grid.shape, len(labels)), np.float32, order="F")
    for index, label in enumerate(labels):
        image = resample(voxels.image(rows[label].astype(np.float32)), voxels.grid, scan.native_grid)
        # Memory that is never written to costs nothing, and most structures are small.
        np.copyto(stack[..., index], image, where=image > 0)
    return stack
