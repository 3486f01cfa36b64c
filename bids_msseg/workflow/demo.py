"""The demo's simulated study as a BIDS dataset, and what was found in it beside what was planted."""

import logging
from datetime import date, timedelta
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from bids_msseg.atlas.cache import atlas_folder
from bids_msseg.atlas.standard import load_standard
from bids_msseg.atlas.standard_cache import standard_file
from bids_msseg.atlas.store import Atlas, load_atlas
from bids_msseg.dataset.scan import Scan
from bids_msseg.dataset.sidecars import read_json_object
from bids_msseg.derivatives.formats import write_image
from bids_msseg.derivatives.writing import write_json, write_table
from bids_msseg.errors import InputError
from bids_msseg.files import atomic_write
from bids_msseg.simulation.cohort import PEOPLE, Person
from bids_msseg.simulation.template_head import Head, template_head
from bids_msseg.simulation.visits import simulate_visits
from bids_msseg.threads import each
from bids_msseg.words import counted

logger = logging.getLogger(__name__)

# This patient's last visit is kept out of the dataset, for the tutorial to add.
HELD_BACK = "sim13"
# The patient whose report has the most to show.
SHOWN = "sim08"
_NAME = "Simulated study of MS (no real people)"
_NAME_UNTIL_0_2_0 = "Simulated MS study (no real people)"
_README = """Simulated by `bids-msseg-tools demo`. None of these is a real scan.
Every head is a warped copy of the ICBM 2009a template's brain, inside the skull of SAMSEG's atlas.
"""
_FIRST_VISIT = date(2024, 3, 4)
_ID = {"participant_id": {"Description": "A simulated participant"}}
_SESSION = {"session_id": {"Description": "The visit"}}
_PARTICIPANTS: dict[str, dict[str, Any]] = _ID | {
    "group": {"Description": "Patients are simulated with lesions and atrophy"},
    "age": {"Description": "Simulated age at the first visit", "Units": "year"},
    "edss": {"Description": "Simulated disability, which follows the atrophy and the lesions loosely"},
    "sex": {"Description": "Simulated sex", "Levels": {"F": "female", "M": "male"}},
}
_PLANTED: dict[str, dict[str, Any]] = {
    **_ID,
    **_SESSION,
    "group": _PARTICIPANTS["group"],
    "intracranial_ml": {"Description": "All that lies inside the skull", "Units": "mL"},
    "brain_ml": {"Description": "Gray matter, white matter and lesions", "Units": "mL"},
    "thalamus_ml": {"Description": "Both thalami", "Units": "mL"},
    "ventricles_ml": {"Description": "Both lateral ventricles", "Units": "mL"},
    "lesion_ml": {"Description": "All lesions", "Units": "mL"},
    "new_lesions": {"Description": "The number of lesions that the visit before did not have"},
}
_STRUCTURES = {"Thalamus": "thalamus_ml", "Whole-Brain": "brain_ml", "Lateral-Ventricle": "ventricles_ml"}


class Demo(NamedTuple):
    """The places in a demo's folder."""

    folder: Path

    @property
    def dataset(self) -> Path:
        return self.folder / "simulated"

    @property
    def output(self) -> Path:
        return self.folder / "derivatives"

    @property
    def next_visit(self) -> Path:
        return self.folder / "next-visit"

    @property
    def planted(self) -> Path:
        """It is written last, and so marks a finished simulation."""
        return self.folder / "planted.tsv"


class Finding(NamedTuple):
    """`p` is corrected for multiple tests, and None where nothing is tested."""

    measure: str
    planted: str
    found: str
    p: float | None = None


def simulate_study(demo: Demo) -> None:
    """Write the study, unless it is there. A visit that the user has added then stays."""
    description = demo.dataset / "dataset_description.json"
    name = read_json_object(description).get("Name") if description.exists() else None
    if name == _NAME and demo.planted.exists():
        return
    if name == _NAME_UNTIL_0_2_0:
        _put_aside(demo)
    elif description.exists() and name != _NAME:
        raise InputError(f"{demo.dataset} holds another dataset. Give the demo a folder of its own.")
    atlas = load_atlas(folder := atlas_folder(None))
    head = template_head(atlas, load_standard(standard_file(folder)).template)
    write_json(description, {"Name": _NAME, "BIDSVersion": "1.10.0", "DatasetType": "raw"})
    atomic_write(demo.dataset / "README", _README)
    write_table(demo.dataset / "participants.tsv", [_row(person) for person in PEOPLE], _PARTICIPANTS)
    planted = each(lambda person: _write_person(demo, atlas, head, person), PEOPLE)
    write_table(demo.planted, [row for rows in planted for row in rows], _PLANTED)


def _put_aside(demo: Demo) -> None:
    """An earlier release's demo has other people under the same labels."""
    if (earlier := demo.folder / "earlier").exists():
        raise InputError(f"{demo.folder} holds an earlier release's demo. Give the demo a folder of its own.")
    earlier.mkdir()
    for folder in filter(Path.exists, (demo.output, demo.dataset)):
        folder.rename(earlier / folder.name)
    logger.warning("%s held an earlier release's demo, which is now in %s.", demo.folder, earlier)


def _row(person: Person) -> dict[str, Any]:
    return {"participant_id": f"sub-{person.label}", "group": person.group, **person._asdict()}


def _write_person(demo: Demo, atlas: Atlas, head: Head, person: Person) -> list[dict[str, Any]]:
    logger.info("Simulating sub-%s, a %s", person.label, person.group)
    rows: list[dict[str, Any]] = []
    for year, (images, planted) in enumerate(simulate_visits(atlas, head, person)):
        scan, day = Scan(person.label, str(year + 1)), _FIRST_VISIT + timedelta(365 * year)
        root = demo.next_visit if person.label == HELD_BACK and year == len(person.new_lesions) else demo.dataset
        for contrast, image in images.items():
            write_image(root / scan.folder / f"{scan.name}_{contrast}.nii.gz", image)
        rows.append(_row(person) | {"session_id": f"ses-{scan.session}", "acq_time": f"{day}T10:00:00"})
        rows[-1] |= planted._asdict()
        sessions = root / f"sub-{person.label}" / f"sub-{person.label}_sessions.tsv"
        write_table(sessions, rows, _SESSION | {"acq_time": {"Description": "When the visit took place"}})
    return rows


def findings(demo: Demo) -> list[Finding]:
    """The group level's main results, each beside the truth."""
    planted = pd.read_table(demo.planted)
    volumes, atrophy, activity = (
        pd.read_table(demo.output / "group" / f"{name}.tsv") for name in ("volumes", "atrophy", "lesion_activity")
    )
    first, found = planted[planted["session_id"] == "ses-1"], []
    for structure, column in _STRUCTURES.items():
        shares = (first[column] / first["intracranial_ml"]).groupby(first["group"]).mean()
        truth, row = shares["patient"] / shares["control"] - 1, atrophy.set_index("structure").loc[structure]
        found.append(
            Finding(f"{_name(structure)}, patients against controls", f"{truth:+.0%}", _percent(row), row["p_fdr"])
        )
    loads = first.merge(volumes, on=["participant_id", "session_id"], suffixes=("", "_found"))
    for group, own in loads.groupby("group", sort=False):
        truth, ml = own["lesion_ml"].mean(), own["lesion_volume_mm3"].mean() / 1000
        found.append(Finding(f"Mean lesion load of {counted(len(own), str(group))}", f"{truth:.1f} ml", f"{ml:.1f} ml"))
    later = planted.merge(activity.rename(columns={"to_session": "session_id"}), on=["participant_id", "session_id"])
    truth, count = later["new_lesions"].sum(), later["new_count"].sum()
    return [*found, Finding(f"New lesions at {counted(len(later), 'second visit')}", f"{truth}", f"{count}")]


def _name(structure: str) -> str:
    return structure.replace("-", " ").capitalize()


def _percent(row: pd.Series) -> str:
    return "n/a" if pd.isna(row["difference_percent"]) else f"{row['difference_percent']:+.0f}%"
