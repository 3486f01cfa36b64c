"""A scan's `_dseg.json`: what was asked for, and with which inputs, software and weights."""

import copy
import platform
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Any
from urllib.parse import quote

from bids_msseg import __version__
from bids_msseg.dataset.scan import Choice, Scan
from bids_msseg.derivatives.folder import PIPELINE, RAW_DATASET
from bids_msseg.derivatives.saved import AFTER_AGENT, POST_CONTRAST, PROBLEM, DamagedFile, read_record
from bids_msseg.derivatives.staging import ScanFiles
from bids_msseg.derivatives.writing import FORMAT_VERSION
from bids_msseg.files import file_digest
from bids_msseg.workflow.participant.job import Job

Record = dict[str, Any]

THRESHOLD = "lesion_threshold"
# The sessions of a joint fit, and the frozen ones that a later session was fitted against.
TOGETHER, AGAINST = "FittedTogether", "FittedAgainst"
_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "nibabel")
# These say where the work is done, and what is saved of it; they do not change a result.
_INCIDENTAL_SETTINGS = ("atlas_dir", "device", "save_probabilities")


def describe_requests(scans: Sequence[Scan], job: Job) -> list[Record]:
    """The request of each scan of one fit. Sessions that share a fit each depend on the inputs of all."""
    requests = [describe_request(scan, job, joint=len(scans) > 1) for scan in scans]
    together = {f"ses-{scan.session}": input_identity(own) for scan, own in zip(scans, requests, strict=True)}
    return [request | {TOGETHER: together} for request in requests] if len(scans) > 1 else requests


def input_identity(record: Mapping[str, Any]) -> Record:
    """The path and checksum of each image of a record, and the checksum of its lesion mask."""
    images = {name: {key: entry[key] for key in ("Path", "SHA256")} for name, entry in record["Inputs"].items()}
    return images | ({"LesionMask": {"SHA256": record["LesionMask"]["SHA256"]}} if "LesionMask" in record else {})


def describe_request(scan: Scan, job: Job, *, joint: bool = False) -> Record:
    """The part of the record that is known before the fit. Without `bids_dir`, paths are absolute."""
    settings, bids_dir = job.settings, job.bids_dir
    used = {
        "lesion_network": settings.lesions and settings.lesion_model == "refined" and scan.lesion_mask is None,
        "change_network": settings.lesions and joint and scan.lesion_mask is None,
    }
    sources = [_uri(choice.path, bids_dir) for choice in scan.images.values()]
    record: Record = {
        "FormatVersion": FORMAT_VERSION,
        "Reference": next(iter(scan.images)),
        "Contrasts": list(scan.images),
        "Sources": sources,
        "Inputs": {contrast: _describe_input(choice, bids_dir) for contrast, choice in scan.images.items()},
        "Settings": asdict(settings) | {THRESHOLD: settings.threshold, "lesion_masks": scan.lesion_mask is not None},
        "Versions": {PIPELINE: __version__, "python": platform.python_version()}
        | {name: version(name) for name in _LIBRARIES},
        "Atlas": job.trained.atlas,
        "Networks": {name: digest for name, digest in job.trained.networks.items() if used[name]},
    }
    if scan.post_contrast and settings.lesions:
        source = {"Source": _uri(scan.post_contrast.path, bids_dir)}
        record[POST_CONTRAST] = _describe_input(scan.post_contrast, bids_dir) | source
    if "T1w" in scan.images:
        record["Inputs"]["T1w"][AFTER_AGENT] = scan.images["T1w"].enhanced
    if scan.skipped:
        record["Skipped"] = {_path_text(path, bids_dir): reason for path, reason in scan.skipped.items()}
    if scan.lesion_mask is not None:
        record["LesionMask"] = {"Path": _path_text(scan.lesion_mask, bids_dir), "SHA256": file_digest(scan.lesion_mask)}
    return record


def saved_record(files: ScanFiles) -> Record | None:
    """The record of the result in `files`, if there is one that can be read."""
    try:
        record = read_record(files / "dseg.json")
    except DamagedFile:
        return None
    return record if "Outputs" in record else None


def determinants(record: Mapping[str, Any]) -> dict[str, Any]:
    """All that decides a result, under the names that the log uses. Settings keep their own."""
    images = {f"the {name} image": (entry["Path"], entry["SHA256"]) for name, entry in record["Inputs"].items()}
    mask = {"the lesion mask": record["LesionMask"]["SHA256"]} if record.get("LesionMask") else {}
    return images | mask | _method(record)


def t1_difference(earlier: Mapping[str, Any], request: Mapping[str, Any]) -> str | None:
    """What is asked otherwise of the images that tell the lesions' kinds. That needs no new fit."""
    old, new = ([each.get(POST_CONTRAST, {}).get(key) for key in ("Path", "SHA256")] for each in (earlier, request))
    if old != new:
        return f"the post-contrast T1w {'was added' if not old[0] else 'changed' if new[0] else 'is left out'}"
    before, now = (each["Inputs"].get("T1w", {}).get(AFTER_AGENT) for each in (earlier, request))
    return None if before == now else f"the T1w is now known to be {'post-contrast' if now else 'native'}"


def with_t1_of(request: Mapping[str, Any], earlier: Record) -> Record:
    """The earlier record, with the request's side of `t1_difference`."""
    record = copy.deepcopy(earlier)
    pairs = [(record, request, POST_CONTRAST)]
    pairs += [(record["Inputs"][name], entry, AFTER_AGENT) for name, entry in request["Inputs"].items()]
    for ours, theirs, key in pairs:
        ours.pop(key, None)
        ours.update({key: theirs[key]} if key in theirs else {})
    return record


def notes_of(scan: Scan, record: Mapping[str, Any]) -> list[str]:
    """The warnings of a result that concern its choice of images, and not its fit."""
    notes, post = list(scan.notes), record.get(POST_CONTRAST, {})
    if post and post["SHA256"] == record["Inputs"]["T1w"]["SHA256"]:
        notes.append(
            "The post-contrast T1w is a copy of the native one, so no lesion can enhance. Correct the dataset."
        )
    return [*notes, *filter(None, [post.get(PROBLEM)])]


def shared_part(record: Record) -> Record:
    """What is equal in the records of all sessions of one joint fit."""
    return _method(record) | {TOGETHER: record[TOGETHER]}


def deciding_settings(record: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in record["Settings"].items() if name not in _INCIDENTAL_SETTINGS}


def trained_parts(record: Mapping[str, Any]) -> dict[str, Any]:
    """With the version that ran them."""
    return {
        "the atlas": record["Atlas"],
        **{f"the weights of the {name.replace('_', ' ')}": own for name, own in record.get("Networks", {}).items()},
        f"the version of {PIPELINE}": record["Versions"][PIPELINE],
    }


def _method(record: Mapping[str, Any]) -> dict[str, Any]:
    return deciding_settings(record) | trained_parts(record)


def _describe_input(choice: Choice, bids_dir: Path | None) -> Record:
    return {
        "Path": _path_text(choice.path, bids_dir),
        "Candidates": [_path_text(path, bids_dir) for path in choice.candidates],
        "Reason": choice.reason,
        "SHA256": file_digest(choice.path),
        "Scanner": choice.scanner,
    }


def _path_text(path: Path, bids_dir: Path | None) -> str:
    return str(path.relative_to(bids_dir) if bids_dir and path.is_relative_to(bids_dir) else path.absolute())


def _uri(path: Path, bids_dir: Path | None) -> str:
    return f"bids:{RAW_DATASET}:{quote(_path_text(path, bids_dir))}" if bids_dir else path.absolute().as_uri()
