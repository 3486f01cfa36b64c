"""The mask that a reviewer approved. It is kept beside the result, since a later fit may find other lesions."""

import hashlib
from pathlib import Path

import numpy as np

from bids_msseg.corrections.decisions import FOLDER, Decision, approval_of, before, decision_table, has_lapsed
from bids_msseg.corrections.masks import given_mask
from bids_msseg.dataset.sidecars import read_json_object
from bids_msseg.derivatives.applied import Applied
from bids_msseg.derivatives.automatic import FLAIR_MASK, MASK
from bids_msseg.derivatives.saved import SavedScan, find_scans
from bids_msseg.derivatives.writing import write_json
from bids_msseg.errors import InputError
from bids_msseg.files import atomic_write
from bids_msseg.images.loading import load_volume
from bids_msseg.stopping import uninterrupted

CHANGED = "The lesions have changed since the scan was approved. Look at them, and approve it again."
_ENDING = "desc-approved_mask"


def _files(scan: SavedScan, extension: str) -> list[Path]:
    return sorted(scan.folder.glob(f"{scan.name}_space-*_{_ENDING}.{extension}"))


def _digest(approval: Decision, decisions: list[Decision]) -> str:
    """It tells one approval from the next, even where the table has no dates."""
    earlier = [each.identity for each in before(approval, decisions)]
    return hashlib.sha256(repr(earlier).encode()).hexdigest()[:16]


def _kept(scan: SavedScan, decisions: list[Decision]) -> Path | None:
    if (approval := approval_of(decisions)) is None:
        return None
    for path in _files(scan, "nii.gz"):
        try:
            about = read_json_object(path.with_name(path.name.replace(".nii.gz", ".json")))
        except InputError:
            continue
        if about.get("Approval") == _digest(approval, decisions):
            return path
    return None


def _present(scan: SavedScan) -> tuple[str, str]:
    """The space and the file of the mask to keep. Training takes a mask on the FLAIR's grid to be in its space."""
    return ("FLAIR", FLAIR_MASK) if scan.has(FLAIR_MASK) else (scan.provenance()["Reference"], MASK)


def _corrected_since(scan: SavedScan, decisions: list[Decision]) -> bool:
    """A mask is known to be later than the approval only if both have a time of day."""
    if (approval := approval_of(decisions)) is None:
        return False
    mask, approved = given_mask(scan)[0], approval.date or ""
    edited = str(mask.about.get("Date", "")) if mask else ""
    return has_lapsed(decisions) or (approved.endswith("Z") and edited.endswith("Z") and edited > approved)


def has_changed(scan: SavedScan, decisions: list[Decision]) -> bool:
    """Whether the scan's lesions are no longer those that were approved."""
    if _corrected_since(scan, decisions):
        return True
    kept = _kept(scan, decisions)
    return kept is not None and scan.has(ending := _present(scan)[1]) and not _same(kept, scan.path(ending))


def still_approved(decisions: list[Decision], applied: Applied | None) -> bool:
    """As far as small files tell. A run has not yet seen an approval that is missing from its record."""
    if not approval_of(decisions) or has_lapsed(decisions):
        return False
    seen = sum(row["action"] == "approve" for row in applied.rows) if applied and CHANGED in applied.problems else 0
    return sum(each.action == "approve" for each in decisions) > seen


def keep_approved(scan: SavedScan, decisions: list[Decision]) -> None:
    """Keep the present mask if it is newly approved, and none if the scan is not approved."""
    if _kept(scan, decisions) or _corrected_since(scan, decisions):
        return
    space, ending = _present(scan)
    with uninterrupted():
        for path in (*_files(scan, "json"), *_files(scan, "nii.gz")):
            path.unlink()
        if (approval := approval_of(decisions)) and scan.has(ending):
            about = {"Description": "The model's mask, as a person corrected and approved it", "Type": "Lesion"}
            about |= {"SpatialReference": scan.provenance()["Sources"][scan.provenance()["Contrasts"].index(space)]}
            signed = {"Reviewer": approval.reviewer, "Date": approval.date, "Approval": _digest(approval, decisions)}
            atomic_write(scan.path(f"space-{space}_{_ENDING}.nii.gz"), scan.path(ending).read_bytes())
            write_json(scan.path(f"space-{space}_{_ENDING}.json"), about | signed)


def _same(approved: Path, present: Path) -> bool:
    try:
        return np.array_equal(load_volume(approved, mask=True).data, load_volume(present, mask=True).data)
    except InputError:
        return False


def reviewed_folder(folder: Path) -> Path | None:
    """The output folder that this is, or holds the corrections of, if it has any approved scan."""
    root = folder.parent if folder.name == FOLDER else folder
    table = decision_table(root)
    return root if (root / FOLDER).is_dir() and any(approval_of(table.of(scan)) for scan in find_scans(root)) else None


def approved_masks(root: Path) -> dict[SavedScan, Path]:
    """Those of the approvals that a run has seen. One that a person has corrected since is no label."""
    decided = {scan: decision_table(root).of(scan) for scan in find_scans(root)}
    kept = {scan: _kept(scan, own) for scan, own in decided.items() if not _corrected_since(scan, own)}
    return {scan: path for scan, path in kept.items() if path}
