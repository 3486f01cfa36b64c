"""What each contrast shows of the head.

A low share of the scalp means a stripped scan. A low share of the face means defacing or a short field of view. The
cranium can be whole all the same, so the face has no say in whether the intracranial volume is reliable.
"""

from collections.abc import Mapping

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage

from bids_msseg.segmentation.alignment import Transforms
from bids_msseg.segmentation.inputs import Contrast
from bids_msseg.segmentation.trained import TEMPLATE_TISSUES, Trained


def coverage(contrasts: Mapping[str, Contrast], transforms: Transforms, trained: Trained) -> dict[str, float]:
    """The share of the brain, the scalp and the face, as the placed atlas has them, that each contrast shows.

    Also how much of the brain is clipped at its maximum, how its slices alternate, and the thinnest slices.
    """
    tissues = dict(zip(TEMPLATE_TISSUES, np.moveaxis(trained.template.tissues, -1, 0), strict=True))
    regions = {"Brain": tissues["gray"] + tissues["white"] > 0.9, "Scalp": tissues["soft"] > 0.6}
    points = {name: apply_affine(trained.template.grid.affine, np.argwhere(mask)) for name, mask in regions.items()}
    _, forward, upward = points["Scalp"].T
    points |= {"Scalp": points["Scalp"][upward > 0], "Face": points["Scalp"][(forward > 50) & (upward < -35)]}

    measures = {}
    for name, contrast in contrasts.items():
        to_voxels = np.linalg.solve(contrast.grid.affine, transforms[name] @ np.linalg.inv(transforms["atlas"]))
        values = {}
        for region, where in points.items():
            voxels = apply_affine(to_voxels, where).T
            values[region] = ndimage.map_coordinates(contrast.data, voxels, order=0, mode="grid-constant")
        shown = {region: own > 0 for region, own in values.items()}
        # Scalp counts only at the heights where brain is shown, so that a slab is not taken for a stripped brain.
        heights = points["Brain"][shown["Brain"], 2]
        beside_brain = shown["Scalp"][np.isin(points["Scalp"][:, 2], heights)]
        measures[f"Coverage{name}"] = shown["Brain"].mean()
        measures[f"Scalp{name}"] = beside_brain.mean() if len(beside_brain) else 0.0
        measures[f"Face{name}"] = shown["Face"].mean()
        measures[f"SliceModulation{name}"] = contrast.slice_modulation
        measures[f"Saturated{name}"] = (values["Brain"] >= 0.999 * contrast.data.max()).mean()
    thickness = min(contrast.native.grid.spacing.max() for contrast in contrasts.values())
    return {"SliceThicknessMm": thickness, **measures}
