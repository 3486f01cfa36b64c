"""The output folder as a BIDS derivative dataset: whether it may be used, and its top-level files."""

import io
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

from bids_msseg import __version__
from bids_msseg.atlas.labels import label_table
from bids_msseg.atlas.parcels import cortical_regions
from bids_msseg.dataset.sidecars import read_json_object
from bids_msseg.derivatives.writing import FORMAT_VERSION, check_format_version, write_json, write_table
from bids_msseg.errors import InputError
from bids_msseg.files import atomic_write

PIPELINE = "bids-msseg"
RAW_DATASET = "raw"
SURFACE = "figures/surface.png"
_NOT_IN_BIDS = (
    "group",
    "*.html",
    "*_xfm.*",
    "figures",
    "*_fit.npz",
    "*_qc.json",
    "*_failure.json",
    "*_volumes.tsv",
    "*_volumes.json",
    "*_lesions.tsv",
    "*_lesions.json",
    "*_lesions.npz",
    "*_changes.tsv",
    "*_changes.json",
    "corrections",
    "*_corrections.*",
    "*_files.zip",
)
_LABEL_COLUMNS = {
    "index": {"Description": "FreeSurfer label number", "Format": "integer"},
    "name": {"Description": "Name of the structure"},
    "color": {"Description": "Colour in the reports"},
}


def check_output_folder(output_dir: Path, *inputs: Path | None) -> None:
    """Refuse a folder in which our files would mix with, or replace, somebody else's."""
    output = output_dir.resolve()
    for source in filter(None, inputs):
        inside = output.relative_to(source.resolve()).parts if output.is_relative_to(source.resolve()) else None
        if inside is not None and (not inside or inside[0].startswith("sub-")):
            raise InputError(
                f"The output folder {output_dir} is the input dataset {source} or part of it. "
                f"Choose another, such as {source / 'derivatives' / PIPELINE}."
            )
    if output.exists() and not output.is_dir():
        raise InputError(f"The output folder {output_dir} is a file. Choose a folder.")
    if (path := output_dir / "dataset_description.json").exists():
        description = read_json_object(path)
        if not is_ours(description):
            raise InputError(f"{output_dir} holds a dataset that {PIPELINE} did not make. Choose a folder of its own.")
        check_format_version(description.get("FormatVersion", FORMAT_VERSION), path)


def describe_dataset(output_dir: Path, bids_dir: Path | None) -> None:
    """Write the top-level files. What the user added to the description or to `.bidsignore` stays."""
    path = output_dir / "dataset_description.json"
    description = {"Name": "Brain structures and MS lesions", **(read_json_object(path) if path.exists() else {})}
    description |= {
        "BIDSVersion": "1.10.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": PIPELINE, "Version": __version__}],
        "FormatVersion": FORMAT_VERSION,
    }
    if bids_dir is not None:
        description["DatasetLinks"] = {RAW_DATASET: bids_dir.resolve().as_uri()}
    write_json(path, description)
    labels = [{"index": label.number, "name": label.name, "color": label.color} for label in label_table().values()]
    parcels = {name: own[0] for name, own in cortical_regions().items() if name.startswith("ctx-")}
    labels += [{"index": number, "name": name, "color": label_table()[3].color} for name, number in parcels.items()]
    write_table(output_dir / "dseg.tsv", labels, _LABEL_COLUMNS)
    update_bidsignore(output_dir)


def raw_dataset(output_dir: Path) -> Path | None:
    """Where the latest run found its input."""
    path = output_dir / "dataset_description.json"
    link = (read_json_object(path) if path.exists() else {}).get("DatasetLinks", {}).get(RAW_DATASET)
    return Path(unquote(urlsplit(link).path)) if link else None


def update_bidsignore(output_dir: Path) -> None:
    ignore = output_dir / ".bidsignore"
    earlier = ignore.read_text(errors="replace").splitlines() if ignore.exists() else []
    # A last line that was cut short, such as "*", could hide every file from the validator.
    if earlier and any(own.startswith(earlier[-1]) for own in _NOT_IN_BIDS):
        earlier.pop()
    atomic_write(ignore, "\n".join(dict.fromkeys([*earlier, *_NOT_IN_BIDS])) + "\n")


def save_surface(output_dir: Path, surface: Any) -> None:
    """The picture of a cortical surface that the reports paint, with the notices that its licence asks for."""
    from PIL import Image

    from bids_msseg.atlas.store import write_notices

    Image.fromarray(surface).save(picture := io.BytesIO(), "png")
    write_notices((output_dir / SURFACE).parent)
    atomic_write(output_dir / SURFACE, picture.getvalue())


def is_ours(description: dict[str, Any]) -> bool:
    match description.get("GeneratedBy"):
        case [{"Name": name}, *_]:
            return name == PIPELINE
    return False
