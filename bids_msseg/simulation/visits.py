"""The scans of one person of the demo: a T1w and a FLAIR for each visit.

A person is the template's head under three warps. The first changes the volumes of the brain, the thalamus and the
ventricles, inside a skull that stays as it is. The second gives the head its own shape and size. The third is its pose
in the scanner. Only the first and the third differ between one person's visits.
"""

from collections.abc import Iterator
from typing import NamedTuple

import nibabel as nb
import numpy as np
from jaxtyping import Float
from nibabel.affines import apply_affine, from_matvec
from scipy import ndimage

from bids_msseg.atlas.standard import TEMPLATE_GRID
from bids_msseg.atlas.store import Atlas
from bids_msseg.images.blurring import smooth
from bids_msseg.images.grid import Grid
from bids_msseg.images.resampling import warp
from bids_msseg.images.volume import as_nifti
from bids_msseg.registration.standard import centres, lattice_over
from bids_msseg.registration.transforms import shift, turn
from bids_msseg.simulation.artefacts import with_bias, with_noise
from bids_msseg.simulation.cohort import Person, Visit, head_size, visits_of
from bids_msseg.simulation.disease import volumes_scaled
from bids_msseg.simulation.implants import texture
from bids_msseg.simulation.ms_lesions import first_lesions, new_lesions
from bids_msseg.simulation.template_head import BRIGHTNESS, HALF_GRID, Head, TemplateMap

VOXEL_MM = 1.3
FIELD_OF_VIEW_MM = np.array([176.0, 216.0, 166.0])
# The point of the template that lies at the centre of the scan.
CENTRE_MM = np.array([0.0, -17.0, 14.0])
NOISE = {"T1w": 0.03, "FLAIR": 0.04}
BIAS = 0.1
NUCLEI_SHARE = 0.5
# A typical lesion's brightness, as a multiple of white matter's.
LESION_BRIGHTNESS = {"T1w": 0.73, "FLAIR": 1.7}
# A head's own shape is a sum of smooth random displacements. Each has a size, and a width in voxels of 2 mm.
BENDS = ((1.0, 14), (0.5, 4))

Places = Float[np.ndarray, "point 3"]


class Planted(NamedTuple):
    """The truth of one scan."""

    intracranial_ml: float
    brain_ml: float
    thalamus_ml: float
    ventricles_ml: float
    lesion_ml: float
    new_lesions: int


def simulate_visits(atlas: Atlas, head: Head, person: Person) -> Iterator[tuple[dict[str, nb.Nifti1Image], Planted]]:
    """The same person always gets the same images."""
    anatomy_random, lesion_random, scan_random = np.random.default_rng(list(person.label.encode())).spawn(3)
    grid = Grid(
        tuple(int(size) for size in FIELD_OF_VIEW_MM // VOXEL_MM),
        from_matvec(VOXEL_MM * np.eye(3), -FIELD_OF_VIEW_MM / 2),
    )
    lattice, size = lattice_over(grid), head_size(person, anatomy_random)
    proportions = np.exp(anatomy_random.normal(0, 0.02, 3))
    to_template = from_matvec(np.diag(proportions / np.cbrt(proportions.prod() * size)), CENTRE_MM)
    bends = np.sum([mm * texture(anatomy_random, (3, *HALF_GRID.shape), width) for mm, width in BENDS], axis=0)

    lesions = first_lesions(lesion_random, atlas, head, 1000 * person.lesion_ml / size)
    severity = 1 + 0.2 * texture(lesion_random, TEMPLATE_GRID.shape, 4.0) if person.lesion_ml else np.float32(1)

    def scanned(image: TemplateMap, places: Places) -> Float[np.ndarray, "x y z"]:
        return warp(image, TEMPLATE_GRID, places.reshape(*lattice.shape, 3), lattice, grid, nearest=False)

    for visit in visits_of(person, anatomy_random):
        lesions = lesions | new_lesions(lesion_random, head, lesions, visit.new_lesions)
        share = smooth(lesions.astype(np.float32), TEMPLATE_GRID, 0.7)
        pose = turn(tuple(scan_random.uniform(-3, 3, 3))) @ shift(scan_random.normal(0, 1, 3))
        places = _moved(_moved(apply_affine(to_template @ pose, centres(lattice)), bends), _atrophy(head, visit))
        # Below the template, the neck goes on as its lowest slice.
        places[:, 2] = places[:, 2].clip(TEMPLATE_GRID.affine[2, 3])

        images = {}
        for contrast, healthy in head.images.items():
            lesion = BRIGHTNESS[contrast]["white"] * (1 + (LESION_BRIGHTNESS[contrast] - 1) * severity)
            signal = with_bias(scanned(healthy + share * (lesion - healthy), places), grid, scan_random, BIAS)
            # Exact zeros would count as stripped, and be spared the noise.
            noisy = with_noise(signal + 1e-6, scan_random, NOISE[contrast])
            images[contrast] = as_nifti(np.rint(1000 * noisy).astype(np.int16), grid.affine, "scanner")
        cranium, brain, thalamus, ventricles, load = (
            float(scanned(part, places).sum()) * grid.voxel_mm3 / 1000 for part in (*head.parts, share)
        )
        yield images, Planted(cranium, brain, thalamus, ventricles, load, visit.new_lesions)


def _atrophy(head: Head, visit: Visit) -> Float[np.ndarray, "3 x y z"]:
    """Where to read the template, as offsets in mm. The CSF of the sulci takes up the volume that is left over."""
    cranium, brain, thalamus, ventricles = head.half_parts
    # The other nuclei shrink too, by a share of the thalamus's loss. Otherwise the ventricles would stretch them.
    deep = thalamus + NUCLEI_SHARE * head.half_nuclei
    growth = np.tensordot(np.log(visit.scales, dtype=np.float32), [brain - deep, deep, ventricles], 1)
    # The cranium's blurred edge is half way to 1 at the bone, where all motion must have ended.
    mobile = np.clip(2 * cranium - 1, 0, 1)
    return volumes_scaled(growth, np.maximum(cranium - brain - ventricles, 0), mobile, HALF_GRID.spacing)


def _moved(places: Places, offsets: Float[np.ndarray, "3 x y z"]) -> Places:
    voxels = apply_affine(np.linalg.inv(HALF_GRID.affine), places).T
    return places + np.transpose([ndimage.map_coordinates(axis, voxels, order=1, mode="nearest") for axis in offsets])
