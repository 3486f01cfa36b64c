"""Tumours and infarcts, which the fit explains away, so that the outlier class never sees them.

Voxel by voxel they look like cortex. So the mesh stretches its cortex over them, or the bias field darkens them until
they pass for white matter. Each leaves a trace in one hemisphere only. The atlas's raster is symmetric about the
midline, so reversing its first axis gives the other hemisphere.

A small mass can pass, and so can one in the cerebellum or the deep gray matter. In a FLAIR alone, the bias field can
hide a faint one.
"""

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import ndimage

from bids_msseg.atlas.labels import label_table, labels_of
from bids_msseg.images.blurring import smooth
from bids_msseg.model.fit import Fit
from bids_msseg.segmentation.labelling import Labelling
from bids_msseg.segmentation.preparation import Prepared
from bids_msseg.segmentation.raster_maps import Averager, Detector
from bids_msseg.segmentation.trained import RASTER_MM, TEMPLATE_TISSUES

# Of `_excess_cortex`, which is a share.
BLOCKS = Detector(7.0, 0.4)
# The `_excess_brightness`, in logs, that weighs as much as that peak.
BRIGHT_PEAK = 0.16


def find_masses(
    scan: Prepared, fit: Fit, labelling: Labelling, lesions: Bool[np.ndarray, " voxel"], mean: Averager
) -> Bool[np.ndarray, "x y z"]:
    parenchyma = [label.number for label in label_table().values() if label.parenchyma]
    in_tissue = np.isin(labelling.labels, parenchyma, kind="table")
    excess = _excess_cortex(scan, mean, labelling.labels, in_tissue, lesions).clip(0)
    if "FLAIR" in scan.voxels.contrasts:
        brightness = _excess_brightness(scan, fit, labelling, mean, in_tissue & ~lesions).clip(0)
        # The mesh and the bias field can each explain a part of one mass, so the two traces are judged together.
        excess = np.hypot(excess, brightness * BLOCKS.peak / BRIGHT_PEAK)
    # The mesh gives the rim of a mass to the structures around it, so a mass is taken to reach one blur further.
    return ndimage.binary_dilation(BLOCKS.regions(excess), iterations=round(BLOCKS.sigma_mm / RASTER_MM))


def _excess_cortex(
    scan: Prepared,
    mean: Averager,
    labels: Int[np.ndarray, " voxel"],
    in_tissue: Bool[np.ndarray, " voxel"],
    lesions: Bool[np.ndarray, " voxel"],
) -> Float[np.ndarray, "x y z"]:
    """How much more of each neighbourhood is cortex than the atlas has there.

    Real cortex is a thin sheet, with white matter beside it. Lesion counts as cortex where the two are mixed, which
    confluent MS lesions are not.
    """
    template, sigma_mm = scan.trained.template, BLOCKS.sigma_mm
    in_cortex = np.isin(labels, labels_of("Cerebral-Cortex"), kind="table") & ~lesions
    cortex, lesion, tissue = (mean(own, sigma_mm) for own in (in_cortex, lesions, in_tissue | lesions))
    gray, white = (
        smooth(template.tissues[..., TEMPLATE_TISSUES.index(name)], template.grid, sigma_mm)
        for name in ("gray", "white")
    )
    excess = cortex + np.minimum(lesion, cortex) - tissue * gray / (gray + white + 1e-3)
    # A moderate excess is anatomy if the other hemisphere has it too.
    return excess - excess[::-1].clip(0, BLOCKS.peak / 2)


def _excess_brightness(
    scan: Prepared, fit: Fit, labelling: Labelling, mean: Averager, healthy: Bool[np.ndarray, " voxel"]
) -> Float[np.ndarray, "x y z"]:
    """How much more the FLAIR's `healthy` tissue stands out from its surroundings than in the other hemisphere."""
    column, sigma_mm = scan.voxels.contrasts.index("FLAIR"), BLOCKS.sigma_mm
    corrected, weights = labelling.corrected[:, column], healthy & scan.voxels.observed("FLAIR")
    blurs = (sigma_mm, 3 * sigma_mm)
    shares = [mean(weights, mm) + 1e-6 for mm in blurs]
    compared = np.minimum(shares[0], shares[0][::-1]) > 0.5

    def excess(values: Float[np.ndarray, " voxel"]) -> Float[np.ndarray, "x y z"]:
        near, far = (mean(values * weights, mm) / share for mm, share in zip(blurs, shares, strict=True))
        return (near - far - (near - far)[::-1]) * compared

    # Voxels darker than white matter hold CSF, and would make sulci count.
    white = np.asarray(fit.intensities.gaussians.means)[scan.problem.layout.white, column]
    remaining = excess(np.maximum(corrected, white))
    absorbed = excess(np.asarray(scan.voxels.sample.values)[column] - corrected)
    # A coil's bright spot goes wholly into the bias field. So what went there counts only as far as some remains.
    return remaining + np.minimum(absorbed, remaining)
