"""Replacing a scan's files, all at once, by the corrected or by the automatic ones."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from bids_msseg.corrections.masks import keep_edits
from bids_msseg.derivatives import applied
from bids_msseg.derivatives.automatic import (
    ARCHIVE,
    AUTOMATIC_MASK,
    MASK,
    REVISION,
    AutomaticResult,
    Revision,
    is_corrected,
)
from bids_msseg.derivatives.formats import write_arrays, zipped
from bids_msseg.derivatives.integrity import CHECKSUMS, checksums
from bids_msseg.derivatives.saved import SavedScan
from bids_msseg.derivatives.staging import ScanFiles, ScanStore
from bids_msseg.derivatives.writing import write_json
from bids_msseg.files import atomic_write

_AUTOMATIC_SIDECAR = AUTOMATIC_MASK.replace(".nii.gz", ".json")
_BESIDE = (ARCHIVE, REVISION, AUTOMATIC_MASK, _AUTOMATIC_SIDECAR)


def restore_automatic(scan: SavedScan, store: ScanStore) -> None:
    """Put the automatic result back, for a step that works on it. The corrections are then due again."""
    keep_edits(scan)
    if is_corrected(scan):
        replace_files(AutomaticResult(scan), store, {}, None)


def replace_files(
    scan: AutomaticResult, store: ScanStore, corrected: Mapping[str, bytes], revision: Revision | None
) -> None:
    """The automatic files, with the `corrected` ones in their place."""
    automatic, record = scan.correctable_files(), scan.scan.provenance()
    with store.amending() as files:
        for ending in (*_BESIDE, applied.TABLE, applied.SIDECAR):
            (files / ending).unlink(missing_ok=True)
        contents = automatic | dict(corrected)
        changed = [ending for ending, content in contents.items() if _differs(files / ending, content)]
        for ending in changed:
            atomic_write(files / ending, contents[ending])
        if revision:
            replaced = {
                (files / name).name: automatic[name] for name in corrected if automatic[name] != corrected[name]
            }
            atomic_write(files / ARCHIVE, zipped(replaced))
            write_arrays(files / REVISION, revision._asdict())
            atomic_write(files / AUTOMATIC_MASK, automatic[MASK])
            sidecar = {"Description": "The mask before corrections", "Type": "Lesion", "Sources": record["Sources"]}
            write_json(files / _AUTOMATIC_SIDECAR, sidecar)
        _update_record(files, record, [*contents, *_BESIDE])


def _differs(path: Path, content: bytes) -> bool:
    return not path.exists() or path.read_bytes() != content


def _update_record(files: ScanFiles, record: dict[str, Any], touched: Sequence[str]) -> None:
    """A result from before there were checksums gets them, as its tables no longer vouch for each other alone."""
    beside, renewed = ({(files / ending).name for ending in endings} for endings in (_BESIDE, touched))
    names = sorted({*record["Outputs"]} - beside | {name for name in beside if (files.folder / name).exists()})
    kept = {name: digest for name, digest in record.get(CHECKSUMS, {}).items() if name not in renewed}
    digests = kept | checksums(files.folder, [name for name in names if name not in kept])
    write_json(files / "dseg.json", record | {"Outputs": names, CHECKSUMS: dict(sorted(digests.items()))})
