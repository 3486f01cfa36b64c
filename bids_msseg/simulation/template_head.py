"""One whole head with real gyri and nuclei, from which every person of the demo is made.

The template shows a brain, but has no skull and no labels. The atlas has those, but its cortex is the blur of many
people's. So the brain's tissues are read from the template's intensities, and all else from the atlas.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, UInt8
from nibabel.affines import from_matvec
from scipy import ndimage

from bids_msseg.atlas.labels import DEEP_GRAY, label_table, labels_of
from bids_msseg.atlas.standard import TEMPLATE_GRID
from bids_msseg.atlas.store import Atlas
from bids_msseg.images.blurring import smooth
from bids_msseg.images.grid import Grid
from bids_msseg.images.resampling import resample
from bids_msseg.model.queries import values_at
from bids_msseg.registration.standard import centres, standard_to_atlas
from bids_msseg.simulation.implants import texture

# Every other voxel of the template, which is fine enough for the atlas's probabilities and for smooth warps.
HALF_GRID = Grid((99, 117, 95), TEMPLATE_GRID.affine @ from_matvec(2 * np.eye(3)))
# The template's intensities: pure CSF ends, cortex begins and ends, and pure white matter begins.
CORTEX_KNOTS = (95, 150, 178, 205)
# The nuclei are blends of gray and white matter, and keep their finer shades. The brain stem is white, though darker.
KNOTS = {"nuclei": (85, 155, 165, 220), "stem": (85, 150, 155, 195)}
# At most this share of the thalamus looks like white matter.
THALAMUS_WHITE = 0.4

# Iron makes the pallidum darker on a FLAIR than the blend of gray and white matter that it is on a T1w.
BRIGHTNESS = {
    "T1w": {"white": 1.0, "gray": 0.65, "csf": 0.2, "bone": 0.1, "muscle": 0.55, "fat": 1.3},
    "FLAIR": {"white": 0.8, "gray": 1.0, "csf": 0.15, "bone": 0.08, "muscle": 0.45, "fat": 0.9, "pallidum": -0.2},
}

TemplateMap = Float[np.ndarray, "197 233 189"]
TemplateMask = Bool[np.ndarray, "197 233 189"]


class Parts(NamedTuple):
    """Each part's share of each voxel."""

    cranium: Float[np.ndarray, "x y z"]
    brain: Float[np.ndarray, "x y z"]
    thalamus: Float[np.ndarray, "x y z"]
    ventricles: Float[np.ndarray, "x y z"]


class Head(NamedTuple):
    """The `images` have no noise, and lesions can arise in `sites`. The fields that say `half` are on `HALF_GRID`."""

    images: dict[str, TemplateMap]
    parts: Parts
    half_parts: Parts
    half_nuclei: Float[np.ndarray, "99 117 95"]
    sites: TemplateMask
    lesion_prior: TemplateMap


def template_head(atlas: Atlas, template: UInt8[np.ndarray, "197 233 189"]) -> Head:
    prior = _atlas_maps(atlas)
    inside = (template > 0).astype(np.float32)
    # Averaging many people has blurred the template. The zeros around it would sharpen into a false bright rim.
    blurred = smooth(template.astype(np.float32), TEMPLATE_GRID, 1.5) / smooth(inside + 1e-6, TEMPLATE_GRID, 1.5)
    sharp = inside * (template + 1.2 * (template - blurred))

    def ramp(first: int) -> TemplateMap:
        low, high = (
            CORTEX_KNOTS[knot] + sum((knots[knot] - CORTEX_KNOTS[knot]) * prior[name] for name, knots in KNOTS.items())
            for knot in (first, first + 1)
        )
        return np.clip((sharp - low) / (high - low), 0, 1)

    brain, white, thalamus = ramp(0), ramp(2), _step(prior["thalamus"], 0.3, 0.5)
    # In an average of many people, the thalamus fades into the white matter. One person's has a border.
    white += thalamus * (np.minimum(white, THALAMUS_WHITE) - white)
    cranium = smooth(((prior["cranium"] > 0.5) | (template > 0)).astype(np.float32), TEMPLATE_GRID, 0.7)
    cranium = np.maximum(cranium, brain)
    scalp = (1 - cranium) * _step(prior["air"], 0.6, 0.4)
    bone, eyes = scalp * _step(prior["skull"], 0.35, 0.6), scalp * _step(prior["eyes"], 0.4, 0.6)
    soft = np.maximum(scalp - bone - eyes, 0)
    # Fat lies just under the skin, and around the eyes.
    under_skin = smooth(prior["air"], TEMPLATE_GRID, 4.0)
    fat = soft * np.maximum(
        _step(under_skin, 0.03, 0.12) * _step(under_skin, 0.42, 0.3),
        _step(smooth(prior["eyes"], TEMPLATE_GRID, 5.0), 0.02, 0.08),
    )
    tissues = {"white": white, "gray": brain - white, "csf": cranium - brain + eyes, "bone": bone, "fat": fat}
    tissues |= {"muscle": soft - fat, "pallidum": brain * prior["pallidum"]}
    # Real tissue is never quite even.
    grain = 1 + 0.015 * texture(np.random.default_rng(0), TEMPLATE_GRID.shape, 1.5)
    images = {
        contrast: grain * sum(level * tissues[name] for name, level in levels.items())
        for contrast, levels in BRIGHTNESS.items()
    }

    ventricles = (cranium - brain) * ndimage.maximum_filter(prior["ventricles"] > 0.3, 5)
    parts = Parts(cranium, brain, brain * thalamus, ventricles)
    nuclei = (1 - thalamus) * brain * np.minimum(prior["nuclei"] + prior["hippocampus"], 1)
    *halves, half_nuclei = (smooth(part, TEMPLATE_GRID, 0.8)[::2, ::2, ::2].copy() for part in (*parts, nuclei))
    # At the ventricles' rim, the blend of white matter and CSF reads as gray matter.
    rim = (smooth(ventricles, TEMPLATE_GRID, 1.0) > 0.05) & (smooth(white, TEMPLATE_GRID, 1.5) > 0.4)
    return Head(images, parts, Parts(*halves), half_nuclei, (brain > 0.6) & ((white > 0.7) | rim), prior["lesions"])


def _step(values: TemplateMap, start: float, end: float) -> TemplateMap:
    """0 at `start`, and 1 from `end` on."""
    return np.clip((values - start) / (end - start), 0, 1)


def _atlas_maps(atlas: Atlas) -> dict[str, TemplateMap]:
    groups = {
        "air": labels_of("Unknown"),
        "skull": labels_of("Skull"),
        "eyes": labels_of("Fluid_Inside_Eyes"),
        "cranium": [label.number for label in label_table().values() if label.intracranial],
        "nuclei": labels_of(*DEEP_GRAY),
        "stem": labels_of("VentralDC", "Brain-Stem"),
        "thalamus": labels_of("Thalamus"),
        "hippocampus": labels_of("Hippocampus"),
        "pallidum": labels_of("Pallidum"),
        "ventricles": labels_of("Lateral-Ventricle", "Inf-Lat-Vent"),
    }
    mesh, fine = atlas.fine.mesh(), atlas.fine
    at_nodes = [fine.probabilities[:, np.isin(atlas.labels, labels)].sum(axis=1) for labels in groups.values()]
    places = standard_to_atlas(centres(HALF_GRID))
    values = values_at(mesh, mesh.nodes, np.column_stack([*at_nodes, fine.lesion_prior]), places.T)
    return {
        name: resample(column.reshape(HALF_GRID.shape), HALF_GRID, TEMPLATE_GRID)
        for name, column in zip((*groups, "lesions"), values.T, strict=True)
    }
