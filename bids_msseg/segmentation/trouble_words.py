"""What a scan's trouble means: the warnings that say where it is, and the structures that it makes unreliable."""

from collections.abc import Iterator

import numpy as np

from bids_msseg.atlas.labels import WHOLE_BRAIN
from bids_msseg.registration.affine import BRAIN_CENTRE_MM
from bids_msseg.result import UNRELIABLE_SHARE
from bids_msseg.segmentation.trouble import Region, Trouble
from bids_msseg.words import plain_name

# The whole brain is measured more exactly than its parts.
BRAIN_SHARE = 0.01

_MEASURES = {"missing": "MissingMl", "folded": "FoldedMl", "outlier": "AbnormalMl", "block": "SolidBlockMl"}
_STATES = {"missing": "in no image", "folded": "under wrap-around", "outlier": "abnormal", "block": "abnormal"}
_FINDINGS = {
    "missing": "Part of the brain is in no image, as when the field of view or defacing cuts it",
    "folded": "The far side of the head is folded onto the brain (wrap-around)",
    "outlier": "Part of the brain is like no tissue that belongs there. It may be a cavity, an artefact, or a "
    "ventricle that the atlas did not quite reach",
    "block": "Part of the brain looks like a solid mass, such as a tumour or an infarct",
}
_DIRECTIONS = (("left", "right"), ("back", "front"), ("lower", "upper"))


def trouble_measures(trouble: Trouble) -> dict[str, float]:
    sizes = {
        name: float(sum(each.ml for each in trouble.regions if each.kind == kind)) for kind, name in _MEASURES.items()
    }
    return sizes | {"Coverage": 1 - trouble.shares["missing"][WHOLE_BRAIN]}


def unreliable_structures(trouble: Trouble) -> dict[str, str]:
    """The name of each, with the reason."""
    marked = {}
    for name in trouble.shares["missing"]:
        shares = {kind: own[name] for kind, own in trouble.shares.items()}
        if (total := min(sum(shares.values()), 1)) > (BRAIN_SHARE if name == WHOLE_BRAIN else UNRELIABLE_SHARE):
            marked[name] = f"About {total:.0%} of it is {_STATES[max(shares, key=shares.__getitem__)]}."
    return marked


def trouble_warnings(trouble: Trouble) -> Iterator[str]:
    """A sentence for each kind. Many sound scans just graze the vertex or the cerebellum, which only marks those."""
    for kind, finding in _FINDINGS.items():
        regions = [region for region in trouble.regions if region.kind == kind]
        if regions and (kind != "missing" or trouble.shares[kind][WHOLE_BRAIN] > BRAIN_SHARE):
            places = "; ".join(_place(region) for region in regions[:2] if region.ml > regions[0].ml / 4)
            yield f"{finding}: {places}. The report shows it, and the volumes that it affects are marked unreliable."


def _place(region: Region) -> str:
    offsets = region.atlas_mm - BRAIN_CENTRE_MM
    # The direction in which it lies furthest from the centre, and any other in which it lies half as far.
    far = np.abs(offsets) >= np.abs(offsets).max() / 2
    towards = [
        words[int(offset > 0)] for words, offset, wanted in zip(_DIRECTIONS, offsets, far, strict=True) if wanted
    ]
    # Both sides of one structure are named once.
    names = [plain_name(name) for name in region.structures]
    unsided = {name.removeprefix("left ").removeprefix("right ") for name in names}
    structures = " and ".join(unsided if len(unsided) < len(names) else names)
    position = ", ".join(str(round(mm)) for mm in region.world_mm)
    within = f", mostly in the {structures}" if structures else ""
    return f"{region.ml:.0f} ml in the {' '.join(towards[::-1])} part of the brain{within} (at {position} mm)"
