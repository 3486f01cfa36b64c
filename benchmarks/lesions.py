"""The lesion network with one hospital left out at a time, beside the paper's model."""

from collections.abc import Iterator

import nibabel as nb
import numpy as np
from scipy import ndimage

from benchmarks.held_out import answers, atlas_without, fitted, network_without, training_record
from benchmarks.reuse import Bench
from benchmarks.scans import HOSPITALS, Patient, patients
from benchmarks.scoring import voxel_mm3
from bids_msseg import Settings
from bids_msseg.atlas.labels import LESION
from bids_msseg.images.grid import Grid
from bids_msseg.images.resampling import resample
from bids_msseg.lesions.calibration import calibrate
from bids_msseg.lesions.description import candidate_voxels, describe_lesions, lesion_voxels, possible_voxels
from bids_msseg.segmentation.devices import computing
from bids_msseg.segmentation.refinement import carry_candidates
from bids_msseg.statistics.agreement import DETECTED_SHARE, SMALLEST_LESION_MM3, lesion_agreement

SIZES_MM3 = (SMALLEST_LESION_MM3 - 1e-3, 14, 50, 200, np.inf)


def found_by_size(found: np.ndarray, manual: np.ndarray, mm3: float) -> dict[str, list[int]]:
    numbers, _ = ndimage.label(manual, np.ones((3, 3, 3)))
    sizes, covered = np.bincount(numbers.ravel())[1:], np.bincount(numbers.ravel(), found.ravel())[1:]
    bands = [np.digitize(sizes * mm3, SIZES_MM3) == band for band in range(1, len(SIZES_MM3))]
    detected = covered >= DETECTED_SHARE * sizes
    return {"drawn": [band.sum() for band in bands], "found": [detected[band].sum() for band in bands]}


def with_possible(probability: np.ndarray, real: np.ndarray, manual: nb.Nifti1Image) -> dict:
    """The scores of the two tables of lesions together, and each row's probability and whether the raters agree."""
    drawn, mask = manual.get_fdata() > 0.5, probability > Settings().threshold
    chances = [row["lesion_probability"] for row in describe_lesions(mask * LESION, probability, manual.affine, real)]
    possible = possible_voxels(candidate_voxels(mask, real), real, manual.affine, chances)
    chances += [real[tuple(voxels.T)].max() for voxels in possible]
    confirmed = [drawn[tuple(voxels.T)].mean() >= DETECTED_SHARE for voxels in (*lesion_voxels(mask), *possible)]
    for voxels in possible:
        mask[tuple(voxels.T)] = True
    return found_by_size(mask, drawn, voxel_mm3(manual)) | {"chances": chances, "confirmed": confirmed}


def score(bench: Bench, patient: Patient) -> Iterator[dict]:
    manual, examples = nb.load(patient.mask), fitted(bench)[patient.name].examples
    drawn, mm3, target = manual.get_fdata() > 0.5, voxel_mm3(manual), Grid(manual.shape, manual.affine)
    calibrations = network_without(bench, patient.hospital).calibrations
    for (contrasts, example), (group, answer) in zip(examples.items(), answers(bench, patient.name), strict=True):
        # From one image alone, nothing says how the head moved between it and the mask.
        grid = example.grid if contrasts == "all" else example.grid.moved(example.motions[contrasts])

        def on_mask(image: np.ndarray, grid: Grid = grid) -> np.ndarray:
            return resample(image.astype("f4"), grid, target)

        about = {"hospital": patient.hospital, "person": patient.person, "contrasts": contrasts}
        about |= {"thickness_mm": example.network_input.thickness_mm}
        refined, real = calibrate(answer.prediction, calibrations[group], grid.spacing)
        for model, probability in (("paper", example.network_input.sampled), ("refined", refined)):
            found = on_mask(probability) > Settings(lesion_model=model).threshold
            yield about | {"model": model} | lesion_agreement(found, drawn, mm3) | found_by_size(found, drawn, mm3)
        yield about | {"model": "possible"} | with_possible(on_mask(refined), carry_candidates(real, on_mask), manual)


def measure(bench: Bench) -> dict:
    with computing(Settings()):
        rows = [row for patient in patients(bench.data) for row in score(bench, patient)]
        # The group `healthy` would otherwise compute the answers again.
        for hospital in HOSPITALS:
            atlas_without(bench, hospital)
    return {"steps": training_record()["Steps"], "rows": rows}
