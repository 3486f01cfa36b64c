"""Measures of where the intensities contradict the labels, or the atlas."""

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import ndimage

from bids_msseg.atlas.labels import LESION, label_table, labels_of
from bids_msseg.images.intensities import SD_PER_MAD
from bids_msseg.segmentation.labelling import TISSUE_EXPECTED, Labelling
from bids_msseg.segmentation.lesion_sampling import BRIGHT_IN
from bids_msseg.segmentation.voxels import Voxels

REFERENCE_STRUCTURES = ("Cerebral-White-Matter", "Cerebral-Cortex", "Pallidum")
SOLID = (
    *REFERENCE_STRUCTURES,
    "Cerebellum-White-Matter",
    "Cerebellum-Cortex",
    "Brain-Stem",
    "Thalamus",
    "Caudate",
    "Putamen",
    "Hippocampus",
)
# The name of each checked structure's measure.
CONTRADICTED = {name: f"Contradicted{name.replace('-', '')}" for name in (*SOLID, "Lateral-Ventricle", "Lesions")}
# Healthy tissue lies within this many robust standard deviations of one of `REFERENCE_STRUCTURES`, or between them.
NORMAL_SD = 3.0
# Sulci, vessels and noise are thinner than this.
THICK_MM = 7.0
# Gliosis passes for cortex or lesion. Neither fills so much of a cube so wide, which leaves room for sulci.
SOLID_BLOCK = (20.0, 0.8)
# Too few voxels to judge by.
LEAST_MM3 = 1000.0


def contradictions(voxels: Voxels, labelling: Labelling, lesions: Bool[np.ndarray, " voxel"]) -> dict[str, float]:
    """The share of each structure that does not look like its label, and the volume of large abnormal regions."""
    labels = np.where(lesions, LESION, labelling.labels)
    observed = np.array([voxels.observed(name) for name in voxels.contrasts])
    values = labelling.corrected.T
    centres, spreads = _tissue_levels(values, observed, labels)
    low, high = (centres - NORMAL_SD * spreads).min(axis=0), (centres + NORMAL_SD * spreads).max(axis=0)
    abnormal = (((values < low[:, None]) | (values > high[:, None])) & observed).any(axis=0)
    csf_likeness = labelling.csf_likeness > 0.5

    def share(structure: str, wrong: Bool[np.ndarray, " voxel"]) -> float:
        own = wrong[np.isin(labels, labels_of(structure), kind="table")]
        return float(own.sum() / max(len(own), LEAST_MM3 / voxels.grid.voxel_mm3))

    like_white = ((np.abs(values - centres[0][:, None]) < spreads[0][:, None]) | ~observed).all(axis=0)
    bright_in = np.isin(voxels.contrasts, BRIGHT_IN)
    too_dark = ((values < centres[0][:, None]) & observed)[bright_in].any(axis=0)
    shares = {structure: share(structure, abnormal | csf_likeness) for structure in SOLID}
    shares["Lateral-Ventricle"] = share("Lateral-Ventricle", like_white & observed.any(axis=0))
    shares["Lesions"] = share("Lesions", csf_likeness | too_dark)

    outside = np.isin(labels, [label.number for label in label_table().values() if not label.intracranial])
    strange = (abnormal | labelling.misplaced | outside) & ~lesions & (labelling.parenchyma_prior > TISSUE_EXPECTED)
    return {CONTRADICTED[name]: value for name, value in shares.items()} | {
        "AbnormalMl": _cores_ml(voxels, strange, THICK_MM, 0.75),
        "SolidBlockMl": _cores_ml(voxels, np.isin(labels, labels_of("Cerebral-Cortex", "Lesions")), *SOLID_BLOCK),
    }


def _tissue_levels(
    values: Float[np.ndarray, "contrast voxel"], observed: np.ndarray, labels: Int[np.ndarray, " voxel"]
) -> tuple[Float[np.ndarray, "class contrast"], Float[np.ndarray, "class contrast"]]:
    """Medians and robust spreads, which a fitted Gaussian that has swallowed something else would not show."""
    centres, spreads = np.zeros((2, len(REFERENCE_STRUCTURES), len(values)))
    for row, tissue in enumerate(REFERENCE_STRUCTURES):
        own = np.flatnonzero(np.isin(labels[::7], labels_of(tissue), kind="table")) * 7
        for column, (contrast, shown) in enumerate(zip(values, observed, strict=True)):
            if len(sample := contrast[own[shown[own]]]):
                centres[row, column] = np.median(sample)
                spreads[row, column] = SD_PER_MAD * np.median(np.abs(sample - centres[row, column]))
    return centres, spreads


def _cores_ml(voxels: Voxels, marked: Bool[np.ndarray, " voxel"], width_mm: float, full: float) -> float:
    """The volume of the voxels around which a cube of this width, and at least three voxels, is so full of marks."""
    image = voxels.image(marked)
    if not image.any():
        return 0.0
    image = image[ndimage.find_objects(image.view(np.uint8))[0]]
    size = 2 * np.rint((width_mm / voxels.grid.spacing - 1) / 2).clip(1).astype(int) + 1
    cores = ndimage.uniform_filter(image.astype(np.float32), size, mode="constant") > full
    return int(np.count_nonzero(cores)) * voxels.grid.voxel_mm3 / 1000
