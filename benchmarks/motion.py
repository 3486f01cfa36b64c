"""How volumes change when one scan is tilted, or its FLAIR has moved or is cut short."""

from collections.abc import Iterator

import nibabel as nb
import numpy as np
from nibabel.processing import resample_from_to

from benchmarks.reuse import Bench
from benchmarks.scans import Images, load, segmented
from bids_msseg.atlas.labels import LESION, labels_of
from bids_msseg.registration.transforms import shift, turn

STRUCTURES = ("Cerebral-White-Matter", "Cerebral-Cortex", "Cerebellum-Cortex", "Thalamus")
SLAB_MM = 80


def moved(image: nb.Nifti1Image, motion: np.ndarray, scale: float = 1) -> nb.Nifti1Image:
    return nb.Nifti1Image(scale * image.get_fdata(dtype="f4"), motion @ image.affine)


def copies(images: Images) -> Iterator[tuple[str, Images]]:
    far, order = shift(np.array([800.0, -800, 400])) @ turn((30, 0, 0)), [[2, 1], [0, -1], [1, 1]]
    yield "tilted", {name: moved(image, far, 37).as_reoriented(order) for name, image in images.items()}

    flair = nb.as_closest_canonical(images["FLAIR"])
    displaced = moved(flair, shift(np.array([10.0, -10, 5])) @ turn((6, 0, 8)))
    yield "header moved", images | {"FLAIR": displaced}
    values, brain = resample_from_to(displaced, flair, order=3), resample_from_to(displaced, flair, order=0)
    yield "resampled", images | {"FLAIR": nb.Nifti1Image(values.get_fdata() * (brain.get_fdata() != 0), flair.affine)}

    middle, half = int(np.nonzero(flair.get_fdata())[2].mean()), round(SLAB_MM / 2 / flair.header.get_zooms()[2])
    yield "slab", images | {"FLAIR": flair.slicer[:, :, middle - half : middle + half]}


def volumes(bench: Bench, images: Images) -> np.ndarray:
    result = segmented(bench, images)
    structures = [sum(result.volumes[label] for label in labels_of(name)) for name in STRUCTURES]
    return np.array([*structures, np.count_nonzero(np.asarray(result.labels.dataobj) == LESION)])


def measure(bench: Bench) -> dict:
    images = load({name: bench.data / f"ljubljana/sub-26/anat/sub-26_{name}.nii.gz" for name in ("T1w", "FLAIR")})
    clean = volumes(bench, images)
    return {name: 100 * (volumes(bench, copy) / clean - 1) for name, copy in copies(images)}
