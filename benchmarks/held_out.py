"""Lesion networks that have never seen one hospital. They are slow to train, so they are kept on their own."""

import hashlib
from collections.abc import Sequence

from benchmarks.reuse import Bench
from benchmarks.scans import Patient, patients
from bids_msseg import Settings
from bids_msseg.simulation.implants import LesionShape
from bids_msseg.training.examples import Example, load_example, save_example
from bids_msseg.training.lesion_network import train_network
from bids_msseg.training.settings import LesionSettings

# A quarter as many as the shipped weights had, so that all six models train within an hour on one core.
STEPS = 2000


def fitted(bench: Bench, patient: Patient) -> Example:
    path = bench.folder(__name__) / f"{patient.name}_{'+'.join(patient.images)}.npy"
    if not path.with_suffix(".json").exists():
        save_example(patient.images, patient.mask, Settings(), path)
    return load_example(path)


def train_without(bench: Bench, hospital: str, shapes: Sequence[LesionShape]) -> list[dict]:
    """The ensemble, trained as `train-lesions` does. It resumes from its checkpoints."""
    others = [patient for patient in patients(bench.data) if patient.hospital != hospital]
    examples, people = [fitted(bench, patient) for patient in others], [patient.person for patient in others]
    implanted = hashlib.sha256(b"".join(shape.tobytes() for shape in shapes)).hexdigest()[:8]
    work, settings = bench.folder(__name__) / f"without-{hospital}-{implanted}", LesionSettings(steps=STEPS)
    return train_network(examples, people, shapes, None, settings, work, vars(settings))
