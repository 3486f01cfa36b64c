"""Write boutiques.json from the parser of bids-msseg: python containers/boutiques_descriptor.py"""

import argparse
import json
from pathlib import Path
from typing import Any

from bids_msseg import __version__
from bids_msseg.cli.options import gigabytes, positive_integer
from bids_msseg.cli.parser import build_parser

DESCRIPTOR = Path(__file__).resolve().parents[1] / "boutiques.json"
TYPES: dict[Any, dict[str, Any]] = {
    Path: {"type": "File"},
    gigabytes: {"type": "Number"},
    float: {"type": "Number"},
    int: {"type": "Number", "integer": True},
    positive_integer: {"type": "Number", "integer": True, "minimum": 1},
}
STUDY_FILES = {
    "dataset_description.json": "Description of the derivative dataset",
    "dseg.tsv": "Label numbers, names and colours",
    "logs": "Logs",
    "sub-*.html": "Participants' reports",
    "sub-*/sub-*_changes.tsv": "Changes between sessions",
    "sub-*/ses-*/anat/*_desc-change_dseg.nii.gz": "Lesion change maps",
    "group/report.html": "Group report",
    "group/*_probseg.nii.gz": "Lesion frequency maps",
    "group/*.tsv": "Group tables",
}
SCAN_FILES = {
    "dseg.nii.gz": "Labels",
    "dseg.json": "Sources, settings and versions",
    "label-L_probseg.nii.gz": "Lesion probability",
    "label-L_mask.nii.gz": "Lesion masks",
    "desc-structures_probseg.nii.gz": "Structure probabilities",
    "desc-brain_mask.nii.gz": "Brain mask",
    "desc-preproc_*.nii.gz": "Bias-corrected images",
    "desc-filled_*.nii.gz": "Image with lesions filled",
    "xfm.txt": "ITK transforms",
    "xfm.nii.gz": "ITK displacement fields",
    "fit.npz": "Fitted model",
    "lesions.npz": "Lesions on the template",
    "volumes.tsv": "Volumes",
    "lesions.tsv": "Lesion table",
    "qc.json": "Quality verdict",
    "failure.json": "Why a rerun failed",
}


def describe() -> dict[str, Any]:
    parser = build_parser()
    inputs = [describe_input(action) for action in parser._actions if action.dest not in ("help", "version")]
    return {
        "name": parser.prog,
        "description": parser.description,
        "tool-version": __version__,
        "schema-version": "0.5",
        "command-line": " ".join([parser.prog, *(entry["value-key"] for entry in inputs)]),
        "inputs": inputs,
        "output-files": describe_outputs(),
        "error-codes": [
            {"code": 1, "description": "A scan failed. The others are finished."},
            {"code": 2, "description": "The call is wrong, or the dataset is unusable."},
        ],
        "tags": {"domain": ["neuroimaging", "mri", "segmentation", "multiple sclerosis"], "application-type": "bids"},
    }


def describe_input(action: argparse.Action) -> dict[str, Any]:
    entry: dict[str, Any] = {
        "id": action.dest,
        "name": action.dest.replace("_", " "),
        "description": (action.help or "") % vars(action),
        "value-key": f"[{action.dest.upper()}]",
        "type": "Flag" if action.nargs == 0 else "String",
        "optional": bool(action.option_strings),
    }
    # To Boutiques, a File must exist beforehand.
    if action.dest != "output_dir":
        entry |= TYPES.get(action.type, {})
    if action.option_strings:
        entry["command-line-flag"] = next(flag for flag in action.option_strings if flag.startswith("--"))
    if action.nargs == "+":
        entry |= {"list": True, "min-list-entries": 1}
    if action.choices:
        entry["value-choices"] = list(action.choices)
    return entry


def describe_outputs() -> list[dict[str, Any]]:
    # A Boutiques pattern cannot skip a folder level.
    files = dict(STUDY_FILES)
    for folder, note in (("sub-*", ""), ("sub-*/ses-*", " by session")):
        files |= {f"{folder}/anat/*_{ending}": name + note for ending, name in SCAN_FILES.items()}
    return [{"id": "derivatives", "name": "BIDS derivative dataset", "path-template": "[OUTPUT_DIR]"}] + [
        {
            "id": "out_" + "_".join("".join(letter if letter.isalnum() else " " for letter in name.lower()).split()),
            "name": name,
            "path-template": f"[OUTPUT_DIR]/{pattern}",
            "list": "*" in pattern,
            "optional": True,
        }
        for pattern, name in files.items()
    ]


if __name__ == "__main__":
    DESCRIPTOR.write_text(json.dumps(describe(), indent=2) + "\n")
