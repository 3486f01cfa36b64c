"""The refined lesion model: a small network that revises the paper's probabilities wherever there is a FLAIR."""

import json
from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import ndimage

from bids_msseg.atlas.labels import label_table, labels_of, packaged_file
from bids_msseg.lesions.features import Maps, image_features
from bids_msseg.lesions.refiner import Network, Refiner, blend, predict, require_core
from bids_msseg.model.fit import Fit
from bids_msseg.model.queries import values_at
from bids_msseg.segmentation.labelling import Labelling
from bids_msseg.segmentation.preparation import Prepared

WHITE = ("Cerebral-White-Matter", "Cerebellum-White-Matter", "Brain-Stem")
CORTEX = ("Cerebral-Cortex", "Cerebellum-Cortex", "Hippocampus", "Amygdala")
VENTRICLES = ("Lateral-Ventricle", "Inf-Lat-Vent", "3rd-Ventricle", "4th-Ventricle", "5th-Ventricle", "choroid-plexus")
NUCLEI = ("Thalamus", "Caudate", "Putamen", "Pallidum", "Accumbens-area", "VentralDC")
# Lesions are sought wherever the atlas gives white matter and the deep nuclei this much chance.
LEAST_PRIOR = 0.02
# The network needs this much normal white matter in the FLAIR as its yardstick.
LEAST_WHITE_MM3 = 10_000


class Described(NamedTuple):
    """The candidates, as indices into the scan's voxels, with their features by name."""

    chosen: Int[np.ndarray, " candidate"]
    features: dict[str, Float[np.ndarray, " candidate"]]


def describe_candidates(
    scan: Prepared, fit: Fit, labelling: Labelling, sampled: Float[np.ndarray, " voxel"]
) -> Described:
    voxels, atlas = scan.voxels, scan.trained.atlas
    labels = voxels.image(labelling.labels)

    def region(*structures: str) -> Bool[np.ndarray, "x y z"]:
        return np.isin(labels[box], labels_of(*structures), kind="table")

    flair = labelling.corrected[:, voxels.contrasts.index("FLAIR")]
    tissue = [label.structure for label in label_table().values() if label.parenchyma]
    brain = np.isin(labels, labels_of(*tissue, *VENTRICLES), kind="table")
    (box,) = ndimage.find_objects(brain.view(np.uint8))
    maps = Maps(
        spacing=voxels.grid.spacing,
        flair=voxels.image(np.where(voxels.observed("FLAIR"), flair, np.nan))[box],
        sampled=voxels.image(sampled)[box],
        white=region(*WHITE),
        cortex=region(*CORTEX),
        ventricle=region(*VENTRICLES),
        brain=brain[box] | voxels.image(sampled > 0.05)[box],
    )
    bright, features = image_features(maps)
    chosen = voxels.image(np.arange(len(sampled), dtype=np.int32))[box][bright]

    groups = ((*WHITE, "WM-hypointensities"), NUCLEI)
    columns = [atlas.fine.probabilities @ np.isin(atlas.labels, labels_of(*group)) for group in groups]
    table, points = np.column_stack([*columns, atlas.fine.nodes[:, 0]]), np.asarray(voxels.sample.points)[:, chosen]
    white, nuclei, sideways = values_at(scan.trained.fine, fit.positions, table, points).T
    features["white_prior"] = white
    features["lesion_prior"] = np.log(labelling.lesion_prior[chosen] + 1e-4)
    features["midline"] = np.exp(-np.abs(sideways) / 4)
    possible = (white + nuclei > LEAST_PRIOR) | (sampled[chosen] > 0.05)
    return Described(chosen[possible], {name: values[possible].astype(np.float32) for name, values in features.items()})


@cache
def packaged_refiner() -> Refiner:
    stored = json.loads(packaged_file("refiner.json").read_text(encoding="utf-8"))
    means, spreads, *weights = (np.array(stored[key], np.float32) for key in ("means", "spreads", *Network._fields))
    return Refiner(tuple(stored["names"]), means, spreads, Network._make(weights))


def refine_lesions(
    scan: Prepared, fit: Fit, labelling: Labelling, sampled: Float[np.ndarray, " voxel"]
) -> Float[np.ndarray, " voxel"]:
    """Where there is no FLAIR, the sampled probabilities stand."""
    voxels = scan.voxels
    if "FLAIR" not in voxels.contrasts:
        return sampled
    healthy = voxels.observed("FLAIR") & np.isin(labelling.labels, labels_of(*WHITE)) & (sampled < 0.05)
    if healthy.sum() * voxels.grid.voxel_mm3 < LEAST_WHITE_MM3:
        return sampled
    chosen, features = describe_candidates(scan, fit, labelling, sampled)
    refined = np.where(voxels.observed("FLAIR"), np.float32(0), sampled)
    blended = blend(predict(packaged_refiner(), features), sampled[chosen])
    refined[chosen] = require_core(blended, voxels.indices[:, chosen])
    return refined
