"""The paper's model beside SAMSEG, and the default chain of its sampler beside the full one.

Each scan is fitted once, and every variant of the lesion step starts from that fit.
"""

from dataclasses import replace
from functools import partial
from pathlib import Path

import nibabel as nb
import numpy as np

from benchmarks.reuse import Bench, kept
from benchmarks.scans import Patient, patients
from benchmarks.scoring import dice, lesion_scores, region_dice
from bids_msseg import Settings, segment
from bids_msseg.atlas.labels import LESION
from bids_msseg.images.resampling import resample, resample_labels
from bids_msseg.segmentation.devices import computing
from bids_msseg.segmentation.labelling import label_voxels
from bids_msseg.segmentation.lesion_sampling import lesion_probabilities, sample_lesions
from bids_msseg.segmentation.pipeline import fit_scan

DEFAULT = Settings(lesion_model="paper")


class Case:
    """A labelled scan and its fit."""

    def __init__(self, patient: Patient) -> None:
        scan, fit = fit_scan(patient.images, DEFAULT)
        self.state = (scan, fit, label_voxels(scan, fit))

    def sampled(self, **changes) -> np.ndarray:
        return sample_lesions(*self.state, replace(DEFAULT, **changes))

    def labels(self, lesions: np.ndarray) -> nb.Nifti1Image:
        scan, _, labelling = self.state
        image, grids = scan.voxels.image, (scan.voxels.grid, scan.native_grid)
        labels = resample_labels(image(labelling.labels), image(labelling.confidence), *grids)
        labels[resample(image(lesions), *grids) > DEFAULT.threshold] = LESION
        return nb.Nifti1Image(labels, scan.native_grid.affine)


def samseg_labels(patient: Patient) -> Path:
    return Path(
        str(patient.mask).replace("/derivatives/manual/", "/derivatives/samseg/").replace("label-L_mask", "dseg")
    )


def compare(patient: Patient) -> dict:
    case, manual = Case(patient), nb.load(patient.mask)
    variants = {
        "samseg": nb.load(samseg_labels(patient)),
        "no_shape": case.labels(case.sampled(shape_model=False)),
        "paper": case.labels(case.sampled()),
    }
    row = {"hospital": patient.hospital, "person": patient.person}
    for name, labels in variants.items():
        scores = lesion_scores(labels, manual)
        row |= {f"{name}_dice": scores["dice"], f"{name}_f1": scores["lesion_f1"]}
    silver = segment(patient.images, lesion_mask=manual).labels
    return row | {
        "silver": region_dice(variants["paper"], silver),
        "agreement": region_dice(variants["paper"], variants["samseg"]),
    }


def chains(patient: Patient) -> dict:
    """How well the default chain's mask agrees with a full chain's, and two full ones with each other."""
    case = Case(patient)

    def agreement(settings: Settings) -> tuple[float, float]:
        full = (replace(settings, burn_in=50, samples=50, random_seed=seed) for seed in (1, 2))
        quick, one, other = (
            lesion_probabilities(*case.state, own, dict).probability > own.threshold for own in (settings, *full)
        )
        return (dice(quick, one) + dice(quick, other)) / 2, dice(one, other)

    return {"paper_chains": agreement(DEFAULT), "refined_chains": agreement(Settings())}


def measure(bench: Bench) -> dict:
    folder = bench.folder(__name__)
    scans = [patient.only("T1w", "FLAIR") for patient in patients(bench.data) if samseg_labels(patient).exists()]
    with computing(DEFAULT):
        rows = [kept(folder / f"{scan.name}.json", partial(compare, scan)) for scan in scans]
        return {"rows": rows} | chains(next(scan for scan in scans if scan.person == "ljubljana 26"))
