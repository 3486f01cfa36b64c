"""The lesion network with one hospital left out at a time, beside the paper's model."""

from collections.abc import Iterator

import nibabel as nb
import numpy as np
from scipy import ndimage

from benchmarks.held_out import STEPS, fitted, train_without
from benchmarks.reuse import Bench
from benchmarks.scans import HOSPITALS, Patient, patients
from benchmarks.scoring import voxel_mm3
from bids_msseg import Settings
from bids_msseg.atlas.cache import atlas_folder
from bids_msseg.atlas.store import LESION_NETWORK, ensemble_weights, load_atlas
from bids_msseg.images.grid import Grid
from bids_msseg.images.resampling import resample
from bids_msseg.lesions.unet import refine
from bids_msseg.segmentation.pipeline import computing
from bids_msseg.statistics.agreement import DETECTED_SHARE, SMALLEST_LESION_MM3, lesion_agreement
from bids_msseg.training.examples import Example
from bids_msseg.training.lesions import shapes_to_implant

SIZES_MM3 = (SMALLEST_LESION_MM3 - 1e-3, 14, 50, 200, np.inf)
# The shipped weights were neither trained nor designed on these.
UNSEEN = ("catania 18", "catania 39")


def found_by_size(found: np.ndarray, manual: np.ndarray, mm3: float) -> dict[str, list[int]]:
    numbers, _ = ndimage.label(manual, np.ones((3, 3, 3)))
    sizes, covered = np.bincount(numbers.ravel())[1:], np.bincount(numbers.ravel(), found.ravel())[1:]
    bands = [np.digitize(sizes * mm3, SIZES_MM3) == band for band in range(1, len(SIZES_MM3))]
    detected = covered >= DETECTED_SHARE * sizes
    return {"drawn": [band.sum() for band in bands], "found": [detected[band].sum() for band in bands]}


def score(patient: Patient, example: Example, ensembles: dict[str, list[dict]]) -> Iterator[dict]:
    manual = nb.load(patient.mask)
    drawn, mm3, paper = manual.get_fdata() > 0.5, voxel_mm3(manual), example.paper.astype("f4")
    answers = {name: refine(ensemble, example.network_input, paper) for name, ensemble in ensembles.items()}
    for model, probability in ({"paper": paper} | answers).items():
        threshold = Settings(lesion_model="paper" if model == "paper" else "refined").threshold
        found = resample(probability, example.grid, Grid(manual.shape, manual.affine)) > threshold
        about = {"hospital": patient.hospital, "person": patient.person, "model": model}
        yield about | lesion_agreement(found, drawn, mm3) | found_by_size(found, drawn, mm3)


def measure(bench: Bench) -> dict:
    rows = []
    with computing(Settings()):
        shapes = shapes_to_implant([], bench.data / "lesion-masks", atlas_folder(None))
        shipped = ensemble_weights(load_atlas(atlas_folder(None)), LESION_NETWORK)
        for hospital in HOSPITALS:
            ensemble = train_without(bench, hospital, shapes)
            alone = {f"model {number}": [model] for number, model in enumerate(ensemble, start=1)}
            for patient in (each for each in patients(bench.data) if each.hospital == hospital):
                ensembles = {"refined": ensemble} | alone | ({"shipped": shipped} if patient.person in UNSEEN else {})
                rows += [row | {"contrasts": "all"} for row in score(patient, fitted(bench, patient), ensembles)]
                for contrast in (name for name in ("T1w", "T2w") if name in patient.images):
                    example = fitted(bench, patient.only(contrast))
                    rows += [row | {"contrasts": contrast} for row in score(patient, example, {"refined": ensemble})]
    return {"steps": STEPS, "rows": rows}
