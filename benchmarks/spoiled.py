"""Measure how volumes change on spoiled copies of one scan, for docs/validation.md.

python benchmarks/spoiled.py DATA
"""

from collections.abc import Iterator

import nibabel as nb
import numpy as np
from nibabel.processing import resample_from_to
from scoring import data_parser

from bids_msseg import segment
from bids_msseg.atlas.labels import LESION, labels_of
from bids_msseg.registration.transforms import shift, turn

STRUCTURES = ("Cerebral-White-Matter", "Cerebral-Cortex", "Cerebellum-Cortex", "Thalamus")
SLAB_MM = 80

Images = dict[str, nb.Nifti1Image]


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


def volumes(images: Images) -> np.ndarray:
    result = segment(images)
    structures = [sum(result.volumes[label] for label in labels_of(name)) for name in STRUCTURES]
    return np.array([*structures, np.count_nonzero(np.asarray(result.labels.dataobj) == LESION)])


def main() -> None:
    parser = data_parser(__doc__)
    anat = parser.parse_args().data / "ljubljana/sub-26/anat"
    images = {name: nb.load(anat / f"sub-26_{name}.nii.gz") for name in ("T1w", "FLAIR")}
    clean = volumes(images)
    print(f"| Copy | {' | '.join(STRUCTURES)} | Lesion mask |\n|---|{'---|' * len(clean)}")
    for name, copy in copies(images):
        print(
            f"| {name} | " + " | ".join(f"{each:.1f}" for each in 100 * (volumes(copy) / clean - 1)) + " |", flush=True
        )


if __name__ == "__main__":
    main()
