"""Whole lesion masks in `corrections/`, and keeping a mask there that was edited in place.

No run changes a correction. So a second edit in place is saved beside the first, with a sidecar that names the mask
which it was edited from. It counts for as long as that one is unchanged.
"""

import logging
import os
import re
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool
from nibabel import orientations

from bids_msseg.atlas.labels import LESION
from bids_msseg.corrections.decisions import FOLDER
from bids_msseg.dataset.sidecars import read_json_object
from bids_msseg.derivatives.applied import read_applied
from bids_msseg.derivatives.automatic import FLAIR_MASK, LABELS, MASK, AutomaticResult, painted, read_revision
from bids_msseg.derivatives.formats import image_bytes
from bids_msseg.derivatives.integrity import CHECKSUMS
from bids_msseg.derivatives.manual import has_grid
from bids_msseg.derivatives.saved import DamagedFile, SavedScan
from bids_msseg.derivatives.writing import write_json
from bids_msseg.errors import InputError
from bids_msseg.files import atomic_write, file_digest
from bids_msseg.images.grid import Grid
from bids_msseg.images.loading import load_volume
from bids_msseg.images.volume import Volume, as_nifti
from bids_msseg.lesions.regridding import carry_correction
from bids_msseg.settings import DRAWN_ON
from bids_msseg.stopping import uninterrupted

logger = logging.getLogger(__name__)

MASK_NAME = re.compile(
    r"(?P<scan>sub-[^_]+(_ses-[^_]+)?)(_space-(?P<space>[A-Za-z0-9]+))?(_desc-edit(?P<edit>\d+))?"
    r"_label-L_mask\.nii(\.gz)?"
)

Mask = Bool[np.ndarray, "x y z"]


class GivenMask(NamedTuple):
    """`about` is its sidecar, which a mask of the user's need not have."""

    path: Path
    digest: str | None
    about: dict[str, Any]

    @property
    def includes(self) -> list[str]:
        """The identities of the decisions that were in the mask when it was edited."""
        return list(self.about.get("Includes", ()))

    def signature(self) -> dict[str, str | None]:
        """Who, when and why: as its sidecar says, or else as the file system does."""
        known = _file_signature(self.path) | self.about
        return {key.lower(): known.get(key) for key in ("Reviewer", "Date", "Reason")}


def _file_signature(path: Path) -> dict[str, str | None]:
    try:
        owner = f"user {path.owner()}"
    except KeyError:
        owner = None
    return {"Reviewer": owner, "Date": timestamp(path.stat().st_mtime)}


def timestamp(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def _sidecar(path: Path) -> Path:
    return path.with_name(f"{path.name.partition('.')[0]}.json")


def _names_in(folder: Path) -> list[str]:
    """A glob would compile a pattern for each scan of the study."""
    try:
        return os.listdir(folder)  # noqa: PTH208
    except (FileNotFoundError, NotADirectoryError):
        return []


def _masks_of(scan: SavedScan) -> dict[int, GivenMask]:
    """By the number of the edit. The one under the plain name is the first."""
    folder = scan.root / FOLDER
    found: dict[int, GivenMask] = {}
    for name in sorted(name for name in _names_in(folder) if name.startswith(f"{scan.name}_")):
        if (match := MASK_NAME.fullmatch(name)) and match["scan"] == scan.name:
            path, number = folder / name, int(match["edit"] or 1)
            if number in found:
                raise InputError(f"{found[number].path} and {name} are both masks of {scan.name}. Keep one there.")
            about = read_json_object(_sidecar(path)) if _sidecar(path).exists() else {}
            named = {"Space": match["space"]} if match["space"] else {}
            found[number] = GivenMask(path, file_digest(path), about | named)
    return dict(sorted(found.items()))


def given_mask(scan: SavedScan) -> tuple[GivenMask | None, list[Path]]:
    """The mask that counts, and later edits that do not, since what they were edited from has changed."""
    current = None
    orphans: list[Path] = []
    for number, mask in _masks_of(scan).items():
        if number == 1 or mask.about.get("EditedFrom") == (current and current.digest):
            current, orphans = mask, []
        else:
            orphans.append(mask.path)
    return current, orphans


def load_mask(path: Path, space: str | None, result: AutomaticResult) -> tuple[Mask, Volume | None]:
    """The mask on the reference's grid, and as it was drawn if that was on the FLAIR."""
    volume, record = _lesions_in(path), result.record
    reference, inputs = record["Reference"], record["Inputs"]
    if volume.grid.has_voxels_of(result.grid) and (space == reference or space not in inputs):
        return _in_order_of(volume, result.grid), None
    if space not in inputs:
        space = next((name for name in DRAWN_ON if name in inputs and has_grid(inputs[name], volume.grid)), None)
    if space is None or not has_grid(inputs[space], volume.grid):
        raise InputError(
            f"{path} is on the grid of none of this scan's images ({', '.join(inputs)}). "
            f"Draw it on one of them, or on {result.scan.path(MASK).name}."
        )
    to_reference = np.linalg.inv(result.to_voxels_of(space, volume.grid))
    mask = carry_correction(volume.data > 0, result.mask_on(space, volume.grid), result.mask, to_reference)
    on_flair = result.flair_grid is not None and space == "FLAIR" and volume.grid.has_voxels_of(result.flair_grid)
    if not on_flair or result.flair_grid is None:
        return mask, None
    return mask, Volume(_in_order_of(volume, result.flair_grid), result.flair_grid.affine, volume.name)


def _lesions_in(path: Path) -> Volume:
    """A viewer may draw with any label. In a copy of the label image, only that of lesions counts."""
    volume = load_volume(path, mask=True)
    is_labels = path.name.endswith(LABELS) or all((volume.data == label).any() for label in (2, 3, 41, 42))
    return Volume(volume.data == LESION if is_labels else volume.data > 0.5, volume.affine, volume.name)


def _in_order_of(volume: Volume, grid: Grid) -> Mask:
    turn = orientations.ornt_transform(*(orientations.io_orientation(each) for each in (volume.affine, grid.affine)))
    return np.ascontiguousarray(orientations.apply_orientation(volume.data, turn))


def edited_in_place(scan: SavedScan) -> list[str]:
    """The endings of the scan's files that show other lesions than were written."""
    try:
        record = scan.provenance() if scan.has("dseg.json") else {}
    except DamagedFile:
        return []
    return list(_edited(scan, record)) if record and record["Settings"].get("lesions") else []


def _edited(scan: SavedScan, record: dict[str, Any]) -> Iterator[str]:
    result = AutomaticResult(scan)
    for ending in (MASK, FLAIR_MASK, LABELS):
        path = scan.path(ending)
        checksum = record.get(CHECKSUMS, {}).get(path.name)
        if path.name not in record.get("Outputs", ()) or file_digest(path) in (checksum, None):
            continue
        try:
            volume = _lesions_in(path)
        except InputError:
            # That is damage, which is not ours to judge.
            continue
        try:
            written = _as_written(result, ending)
            same = (
                volume.grid.has_voxels_of(written.grid) and (_in_order_of(volume, written.grid) == written.data).all()
            )
        except InputError:
            # Without the fit, only a checksum can tell.
            same = checksum is None
        if not same:
            yield ending


def _as_written(result: AutomaticResult, ending: str) -> Volume:
    revision, grid = read_revision(result.scan), result.flair_grid if ending == FLAIR_MASK else result.grid
    assert grid is not None
    if ending == FLAIR_MASK:
        mask = painted(revision.flair, grid.shape) if revision else result.mask_on("FLAIR", grid)
    else:
        mask = painted(revision.mask, grid.shape) if revision else result.mask
    return Volume(mask, grid.affine, ending)


def keep_edits(scan: SavedScan) -> None:
    """Save in `corrections/` what was edited in place, unless it is there already."""
    if not (endings := edited_in_place(scan)):
        return
    current, applied = given_mask(scan)[0], read_applied(scan)
    origin = {
        "EditedFiles": {scan.path(ending).name: file_digest(scan.path(ending)) for ending in endings},
        "Includes": applied.in_mask if applied else [],
    }
    if current and origin.items() <= current.about.items():
        return
    content, space = _edited_mask(AutomaticResult(scan), endings)
    number = max(_masks_of(scan), default=0) + 1
    path = scan.root / FOLDER / f"{scan.name}{f'_desc-edit{number}' * (number > 1)}_{MASK}"
    about = {"Description": "A lesion mask that was edited in place", "Type": "Lesion", "Space": space}
    signed = _file_signature(scan.path(endings[0]))
    with uninterrupted():
        write_json(_sidecar(path), about | signed | origin | {"EditedFrom": current and current.digest})
        atomic_write(path, content)
    logger.info("%s: its lesions were edited in a viewer. The mask is kept as %s", scan.name, path)


def _edited_mask(result: AutomaticResult, endings: list[str]) -> tuple[bytes, str]:
    """Its content and its space. Edits of several files are merged."""
    scan = result.scan
    spaces = {ending: "FLAIR" if ending == FLAIR_MASK else result.record["Reference"] for ending in endings}
    if len(endings) == 1:
        volume = _lesions_in(path := scan.path(endings[0]))
        content = image_bytes(as_nifti(volume.data.view(np.uint8), volume.affine))
        return content if endings == [LABELS] else path.read_bytes(), spaces[endings[0]]
    written = _as_written(result, MASK).data
    masks = [load_mask(scan.path(ending), space, result)[0] for ending, space in spaces.items()]
    merged = np.all(masks, axis=0) | (np.any(masks, axis=0) & ~written)
    return image_bytes(result.on_grid(merged.view(np.uint8))), result.record["Reference"]
