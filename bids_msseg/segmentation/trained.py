"""The atlas made ready for use, once in a process."""

from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import jax
import numpy as np
from jaxtyping import Bool, Float
from nibabel.affines import apply_affine, from_matvec
from scipy import ndimage

from bids_msseg.atlas.labels import label_table, labels_of
from bids_msseg.atlas.store import Atlas, atlas_identity, load_atlas
from bids_msseg.images.blurring import smooth
from bids_msseg.images.grid import Grid
from bids_msseg.images.intensities import fill_enclosed
from bids_msseg.model.mesh import Mesh
from bids_msseg.model.queries import values_at
from bids_msseg.model.subsampling import label_importance
from bids_msseg.registration.affine import Template

RASTER_MM = 3.0
MARGIN_MM = 10.0
TEMPLATE_TISSUES = ("air", "skull", "soft", "fluid", "gray", "white")


@dataclass(frozen=True)
class Trained:
    """The maps lie on the template's grid. `importance` says how densely each place should be sampled."""

    atlas: Atlas
    coarse: Mesh
    fine: Mesh
    template: Template
    cranium: Bool[np.ndarray, "x y z"]
    near_cranium: Bool[np.ndarray, "x y z"]
    importance: Float[np.ndarray, "x y z"]


def load_trained(folder: Path) -> Trained:
    return _cached(folder, atlas_identity(folder), jax.default_device.value)


@lru_cache(maxsize=1)
def _cached(folder: Path, identity: str, device: object) -> Trained:
    return make_ready(load_atlas(folder))


def make_ready(atlas: Atlas) -> Trained:
    coarse = atlas.coarse.mesh(like=atlas.fine)
    low, high = atlas.coarse.nodes.min(axis=0), atlas.coarse.nodes.max(axis=0)
    shape = tuple(int(size) + 1 for size in (high - low) // RASTER_MM)
    grid = Grid(shape, from_matvec(RASTER_MM * np.eye(3), low.astype(float)))
    points = apply_affine(grid.affine, np.indices(shape).reshape(3, -1).T).T
    membership = np.array(
        [[_tissue(label) == tissue for tissue in TEMPLATE_TISSUES] for label in atlas.labels], np.float32
    )
    priors = values_at(coarse, coarse.nodes, atlas.coarse.probabilities, points)
    tissues = (priors @ membership).reshape(*shape, -1)
    # An atlas that is placed only affinely can be off by the margin, which is two standard deviations of this blur.
    importance = smooth(label_importance(priors).reshape(shape), grid, MARGIN_MM / 2)

    cranium = fill_enclosed(tissues[..., TEMPLATE_TISSUES.index("fluid") :].sum(axis=-1) > 0.5)
    head = fill_enclosed(_within_margin(tissues[..., TEMPLATE_TISSUES.index("air")] < 0.5))
    template = Template(tissues, grid, head)
    return Trained(atlas, coarse, atlas.fine.mesh(), template, cranium, _within_margin(cranium), importance)


def _tissue(label: int) -> str:
    if label in labels_of("Unknown", "Skull"):
        return "skull" if label else "air"
    tissue = label_table()[label].tissue
    return {"outside": "soft", "lesion": "white"}.get(tissue, tissue)


def _within_margin(mask: Bool[np.ndarray, "x y z"]) -> Bool[np.ndarray, "x y z"]:
    return ndimage.distance_transform_edt(~mask, sampling=RASTER_MM) <= MARGIN_MM
