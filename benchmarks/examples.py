"""Good and bad segmentations of one of the demo's patients, in pictures, each with the verdict that it really got."""

from collections.abc import Iterator
from typing import NamedTuple

import nibabel as nb
import numpy as np
from nibabel.affines import apply_affine

from benchmarks.pictures import Panel, lesion_slice, save_panels
from benchmarks.reuse import Bench
from benchmarks.scans import Images, segmented
from bids_msseg.atlas.cache import atlas_folder
from bids_msseg.atlas.labels import LESION, labels_of
from bids_msseg.atlas.standard import load_standard
from bids_msseg.atlas.standard_cache import standard_file
from bids_msseg.atlas.store import load_atlas
from bids_msseg.images.grid import Grid
from bids_msseg.simulation import damage
from bids_msseg.simulation.cohort import PEOPLE
from bids_msseg.simulation.disease import ball
from bids_msseg.simulation.template_head import template_head
from bids_msseg.simulation.visits import simulate_visits

PATIENT = "sim14"
# The demo's lesions are all dark on the T1w. In the example without a FLAIR, they keep this share of that.
T1W_SHARE = 0.4
TUMOUR_MM, TUMOUR_RADIUS_MM = (26, 32, 16), 19
# A tumour's brightness, as a multiple of white matter's.
TUMOUR = {"T1w": 0.65, "FLAIR": 1.5}


class Example(NamedTuple):
    """It is shown in the slice `index` along `axis`."""

    name: str
    images: Images
    axis: int
    index: int


def examples(good: Images, without_lesions: Images, labels: nb.Nifti1Image) -> Iterator[Example]:
    numbers, grid, random = np.asarray(labels.dataobj), Grid(labels.shape, labels.affine), np.random.default_rng(0)
    data, level = {name: image.get_fdata(dtype="f4") for name, image in good.items()}, lesion_slice(labels)
    brain, white = (numbers > 0) & (numbers < 100), np.isin(numbers, labels_of("Cerebral-White-Matter"))

    def images(change) -> Images:
        return {name: nb.Nifti1Image(np.float32(change(name, own)), grid.affine) for name, own in data.items()}

    yield Example("good", good, 2, level)
    faint = T1W_SHARE * data["T1w"] + (1 - T1W_SHARE) * without_lesions["T1w"].get_fdata(dtype="f4")
    yield Example("t1w", {"T1w": nb.Nifti1Image(faint, grid.affine)}, 2, level)
    yield Example("motion", images(lambda _, own: damage.with_motion(own, grid, random, 4)), 2, level)
    cut = {name: damage.cut_below(own, grid, brain, 0.06) for name, own in data.items()}
    yield Example(
        "cut", {name: nb.Nifti1Image(own, at.affine) for name, (own, at) in cut.items()}, 0, len(numbers) * 2 // 5
    )
    centre = apply_affine(np.linalg.inv(grid.affine), TUMOUR_MM)
    mass = ball(grid, centre, TUMOUR_RADIUS_MM) & brain
    with_mass = images(
        lambda name, own: damage.with_tumour(own, grid, random, mass, TUMOUR[name] * np.median(own[white]))
    )
    yield Example("tumour", with_mass, 2, round(centre[2]))


def measure(bench: Bench) -> dict:
    atlas = load_atlas(folder := atlas_folder(None))
    head = template_head(atlas, load_standard(standard_file(folder)).template)
    (patient,) = (person for person in PEOPLE if person.label == PATIENT)
    (good, planted), (healthy, _) = (
        next(simulate_visits(atlas, head, each)) for each in (patient, patient._replace(lesion_ml=0))
    )
    rows = {}
    for name, images, axis, index in examples(good, healthy, segmented(bench, good).labels):
        result = segmented(bench, images)
        t1w, last, labels = (
            np.take(np.asarray(image.dataobj), index, axis)
            for image in (images["T1w"], [*images.values()][-1], result.labels)
        )
        # The lesions that a T1w hides are shown on the FLAIR that it was not given.
        flair = np.take(np.asarray(good["FLAIR"].dataobj), index, axis) if len(images) == 1 else last
        panels = [
            Panel("FLAIR" + ", not given" * (len(images) == 1), flair),
            Panel("Lesions", flair, labels),
            Panel("Structures", t1w, labels, filled=True),
        ]
        save_panels(panels, picture := bench.folder(__name__) / f"{name}.jpg")
        ml = (
            np.sum(np.asarray(result.labels.dataobj) == LESION)
            * Grid(result.labels.shape, result.labels.affine).voxel_mm3
            / 1000
        )
        rows[name] = {
            "picture": picture,
            "ml": ml,
            "status": result.quality["status"],
            "reasons": result.quality["reasons"],
        }
    return {"planted_ml": planted.lesion_ml, "examples": rows}
