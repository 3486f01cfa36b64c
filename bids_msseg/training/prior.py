"""Learning the lesion location prior and the structure probabilities from fitted, labelled scans.

From a few scans alone, most nodes would get a lesion probability of zero, and no lesion could ever be found there. So
the existing atlas enters as a prior that counts as `prior_scans` scans. With 0, this is the paper's maximum likelihood.
The meshes keep their shapes, and are fitted to the images, not to the labels.
"""

import logging
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bids_msseg.atlas.store import Atlas, atlas_identity
from bids_msseg.derivatives.manual import Manual
from bids_msseg.derivatives.saved import SavedScan
from bids_msseg.files import file_digest
from bids_msseg.segmentation.trained import Trained, load_trained
from bids_msseg.training.labelled import drawn_structures, observe_lesions, observe_structures
from bids_msseg.training.new_atlas import save_trained
from bids_msseg.training.node_probabilities import estimate, node_volumes, pool_undrawn, share_undrawn
from bids_msseg.words import counted

LabelFiles = Mapping[SavedScan, Path]
MESH_LEVELS = ("coarse", "fine")

logger = logging.getLogger(__name__)


def train_prior(masks: LabelFiles, maps: LabelFiles, base: Path, folder: Path, prior_scans: float) -> None:
    """Write `base`, which the scans were fitted with, to `folder` with what their `masks` and label `maps` teach."""
    trained = load_trained(base)
    atlas = trained.atlas
    drawn = drawn_structures(maps, atlas.labels) if maps else []
    if masks:
        atlas = _learn_lesions(atlas, trained, masks, prior_scans)
    if maps:
        atlas = _learn_structures(atlas, trained, maps, drawn, prior_scans)
    record = {"Tool": "train-prior", "BaseAtlas": atlas_identity(base), "PriorScans": prior_scans, "Structures": drawn}
    save_trained(atlas, folder, record | {"LesionMasks": _listed(masks), "LabelMaps": _listed(maps)})


def _learn_lesions(atlas: Atlas, trained: Trained, masks: LabelFiles, prior_scans: float) -> Atlas:
    logger.info("Learning the lesion prior. Masks: %d.", len(masks))
    scans = [observe_lesions(Manual.load(scan, path), trained) for scan, path in masks.items()]
    for name in MESH_LEVELS:
        level, mesh = getattr(atlas, name), getattr(trained, name)
        earlier = np.column_stack([1 - level.lesion_prior, level.lesion_prior])
        # A certain lesion would leave the node without any structure.
        learned = np.minimum(estimate(mesh, scans, earlier, prior_scans)[:, 1], np.float32(0.999))
        loads = node_volumes(mesh) @ np.column_stack([level.lesion_prior, learned]) / 1000
        logger.info("The %s mesh's expected lesion load goes from %.1f to %.1f ml", name, *loads)
        atlas = replace(atlas, **{name: level._replace(lesion_prior=learned)})
    return atlas


def _learn_structures(atlas: Atlas, trained: Trained, maps: LabelFiles, drawn: list[int], prior_scans: float) -> Atlas:
    logger.info(
        "Learning the probabilities of %s from %s.", counted(len(drawn), "structure"), counted(len(maps), "label map")
    )
    columns = np.isin(atlas.labels, drawn)
    in_order = np.array(atlas.labels)[columns].tolist()
    scans = [observe_structures(Manual.load(scan, path), in_order, trained) for scan, path in maps.items()]
    for name in MESH_LEVELS:
        level = getattr(atlas, name)
        pooled = estimate(getattr(trained, name), scans, pool_undrawn(level.probabilities, columns), prior_scans)
        learned = share_undrawn(pooled, level.probabilities, columns, level.nodes)
        atlas = replace(atlas, **{name: level._replace(probabilities=learned)})
    return atlas


def _listed(paths: LabelFiles) -> list[dict[str, Any]]:
    return [
        {"Name": path.name, "SHA256": file_digest(path), "Contrasts": scan.provenance()["Contrasts"]}
        for scan, path in paths.items()
    ]
