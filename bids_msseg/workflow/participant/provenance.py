"""A scan's `_dseg.json`: what was asked for, and whether an earlier result already answers it."""

import hashlib
import platform
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Any
from urllib.parse import quote

from bids_msseg import __version__
from bids_msseg.dataset.scan import Choice, Scan
from bids_msseg.dataset.sidecars import read_json_object
from bids_msseg.derivatives.folder import PIPELINE, RAW_DATASET
from bids_msseg.derivatives.staging import ScanFiles
from bids_msseg.derivatives.writing import FORMAT_VERSION, check_format_version
from bids_msseg.errors import InputError
from bids_msseg.settings import Settings

Record = dict[str, Any]

THRESHOLD = "lesion_threshold"
TOGETHER = "FittedTogether"
_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "nibabel")
# These say where the work is done, and what is saved of it; they do not change a result.
_INCIDENTAL_SETTINGS = ("atlas_dir", "device", "save_probabilities")


def describe_requests(scans: Sequence[Scan], settings: Settings, atlas: str, bids_dir: Path | None) -> list[Record]:
    """The request of each scan of one fit. Sessions that share a fit each depend on the inputs of all."""
    requests = [describe_request(scan, settings, atlas, bids_dir) for scan in scans]
    together = {f"ses-{scan.session}": input_identity(own) for scan, own in zip(scans, requests, strict=True)}
    return [request | {TOGETHER: together} for request in requests] if len(scans) > 1 else requests


def input_identity(record: Mapping[str, Any]) -> Record:
    """The path and checksum of each image of a record, and the checksum of its lesion mask."""
    images = {name: {key: entry[key] for key in ("Path", "SHA256")} for name, entry in record["Inputs"].items()}
    return images | ({"LesionMask": {"SHA256": record["LesionMask"]["SHA256"]}} if "LesionMask" in record else {})


def describe_request(scan: Scan, settings: Settings, atlas: str, bids_dir: Path | None) -> Record:
    """The part of the record that is known before the fit. Without `bids_dir`, paths are absolute."""
    sources = [_uri(choice.path, bids_dir) for choice in scan.images.values()]
    record = {
        "FormatVersion": FORMAT_VERSION,
        "Reference": next(iter(scan.images)),
        "Contrasts": list(scan.images),
        "Sources": sources,
        "Inputs": {contrast: _describe_input(choice, bids_dir) for contrast, choice in scan.images.items()},
        "Settings": asdict(settings) | {THRESHOLD: settings.threshold, "lesion_masks": scan.lesion_mask is not None},
        "Versions": {PIPELINE: __version__, "python": platform.python_version()}
        | {name: version(name) for name in _LIBRARIES},
        "Atlas": atlas,
    }
    if scan.lesion_mask is not None:
        record["LesionMask"] = {"Path": _path_text(scan.lesion_mask, bids_dir), "SHA256": file_digest(scan.lesion_mask)}
    return record


def finished_record(files: ScanFiles) -> Record | None:
    """The record of the result in `files`, if there is one and it still has all its files."""
    try:
        record = read_json_object(files / "dseg.json")
    except InputError:
        return None
    check_format_version(record.get("FormatVersion", FORMAT_VERSION), files / "dseg.json")
    complete = "Outputs" in record and all((files.folder / name).exists() for name in record["Outputs"])
    return record if complete else None


def changes(earlier: Record, request: Record) -> dict[str, str]:
    """What differs in ways that matter to the result, each with a phrase for the log."""
    old, new = _determinants(earlier), _determinants(request)
    found = {}
    for name in {**old, **new}:
        if old.get(name) != new.get(name):
            values = f" from {old.get(name)} to {new.get(name)}" if name in request["Settings"] else ""
            found[name] = f"{name} changed{values}"
    if request["Settings"]["save_probabilities"] and not earlier["Settings"]["save_probabilities"]:
        found["save_probabilities"] = "probabilities were not saved"
    return found | _session_changes(earlier.get(TOGETHER, {}), request.get(TOGETHER, {}))


def shared_part(record: Record) -> Record:
    """What is equal in the records of all sessions of one joint fit."""
    return _determinants({**record, "Inputs": {}, "LesionMask": {}}) | {TOGETHER: record[TOGETHER]}


def _session_changes(old: Record, new: Record) -> dict[str, str]:
    if old and not new:
        return {TOGETHER: "it was fitted together with other sessions and is now to be fitted alone"}
    if new and not old:
        return {TOGETHER: "sessions that were fitted alone are now to be fitted together"}
    return {
        name: f"{name} {'was added' if name not in old else 'changed' if name in new else 'is now left out'}"
        for name in old | new
        if old.get(name) != new.get(name)
    }


def _determinants(record: Mapping[str, Any]) -> dict[str, Any]:
    return {
        **{f"the {contrast} image": (entry["Path"], entry["SHA256"]) for contrast, entry in record["Inputs"].items()},
        **{name: value for name, value in record["Settings"].items() if name not in _INCIDENTAL_SETTINGS},
        "the lesion mask": record.get("LesionMask", {}).get("SHA256"),
        "the atlas": record["Atlas"],
        f"the version of {PIPELINE}": record["Versions"][PIPELINE],
    }


def _describe_input(choice: Choice, bids_dir: Path | None) -> Record:
    return {
        "Path": _path_text(choice.path, bids_dir),
        "Candidates": [_path_text(path, bids_dir) for path in choice.candidates],
        "Reason": choice.reason,
        "SHA256": file_digest(choice.path),
        "Scanner": choice.scanner,
    }


def file_digest(path: Path) -> str | None:
    """Content, not dates, so that a copied dataset is not redone. Loading an unreadable file names the cause."""
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return None


def _path_text(path: Path, bids_dir: Path | None) -> str:
    return str(path.relative_to(bids_dir) if bids_dir and path.is_relative_to(bids_dir) else path.absolute())


def _uri(path: Path, bids_dir: Path | None) -> str:
    return f"bids:{RAW_DATASET}:{quote(_path_text(path, bids_dir))}" if bids_dir else path.absolute().as_uri()
