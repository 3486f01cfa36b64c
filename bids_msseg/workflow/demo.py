"""A small simulated study, as a BIDS dataset."""

import logging
from pathlib import Path
from typing import Any, NamedTuple

from bids_msseg.atlas.cache import atlas_folder
from bids_msseg.atlas.store import load_atlas
from bids_msseg.dataset.scan import Scan
from bids_msseg.dataset.sidecars import read_json_object
from bids_msseg.derivatives.formats import write_image
from bids_msseg.derivatives.writing import write_json, write_table
from bids_msseg.errors import InputError
from bids_msseg.files import atomic_write
from bids_msseg.simulation.heads import simulate_scan

logger = logging.getLogger(__name__)


class Person(NamedTuple):
    label: str
    group: str
    age: int
    sex: str
    lesion_ml: float
    atrophy: float
    edss: float | None = None


PEOPLE = (
    Person("sim01", "control", 31, "F", 0.0, 0.0),
    Person("sim02", "control", 44, "M", 0.0, 0.005),
    Person("sim03", "control", 56, "F", 0.0, 0.01),
    Person("sim04", "control", 38, "M", 0.0, 0.0),
    Person("sim05", "patient", 33, "F", 5.0, 0.07, 1.5),
    Person("sim06", "patient", 42, "M", 8.0, 0.09, 2.5),
    Person("sim07", "patient", 47, "F", 11.0, 0.11, 3.5),
    Person("sim08", "patient", 36, "M", 15.0, 0.13, 5.0),
    Person("sim09", "patient", 51, "M", 17.0, 0.14, 5.5),
    Person("sim10", "patient", 55, "F", 20.0, 0.16, 6.5),
)
_NAME = "Simulated MS study (no real people)"
_COLUMNS: dict[str, dict[str, Any]] = {
    "participant_id": {"Description": "A simulated participant"},
    "group": {"Description": "Patients are simulated with lesions and atrophy"},
    "age": {"Description": "Simulated age", "Units": "year"},
    "edss": {"Description": "Simulated disability, which rises with the lesions and the atrophy"},
    "sex": {"Description": "Simulated sex", "Levels": {"F": "female", "M": "male"}},
}


def simulate_dataset(root: Path) -> None:
    description = root / "dataset_description.json"
    if description.exists() and read_json_object(description).get("Name") != _NAME:
        raise InputError(f"{root} holds another dataset. Give the demo a folder of its own.")
    atlas = load_atlas(atlas_folder(None))
    write_json(description, {"Name": _NAME, "BIDSVersion": "1.10.0", "DatasetType": "raw"})
    atomic_write(root / "README", "Heads simulated from the atlas by `bids-msseg-tools demo`. None is a real scan.\n")
    rows = [{"participant_id": f"sub-{person.label}", **person._asdict()} for person in PEOPLE]
    write_table(root / "participants.tsv", rows, _COLUMNS)
    for seed, person in enumerate(PEOPLE):
        scan = Scan(person.label)
        logger.info("Simulating %s, a %s", scan.name, person.group)
        simulated = simulate_scan(atlas, seed=seed, lesion_ml=person.lesion_ml, atrophy=person.atrophy)
        for contrast, image in simulated.images.items():
            write_image(root / scan.folder / f"{scan.name}_{contrast}.nii.gz", image)
