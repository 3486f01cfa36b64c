"""An output folder's tables as data frames."""

import io
import logging
from collections import defaultdict
from os import PathLike
from pathlib import Path

import pandas as pd

from bids_msseg.atlas.parcels import PARCELS
from bids_msseg.corrections.decisions import decision_table, verdict_of
from bids_msseg.derivatives.change_files import REMEASURE, ChangeFiles
from bids_msseg.derivatives.folder import check_output_folder
from bids_msseg.derivatives.integrity import as_written
from bids_msseg.derivatives.saved import POSSIBLE_LESIONS, UNUSABLE, find_scans
from bids_msseg.derivatives.staging import GROUP
from bids_msseg.derivatives.writing import MISSING
from bids_msseg.errors import InputError
from bids_msseg.workflow.participant.level import bring_up_to_date

logger = logging.getLogger(__name__)

_OF_SCANS = {
    "volumes": "volumes.tsv",
    "lesions": "lesions.tsv",
    "possible_lesions": POSSIBLE_LESIONS,
    "parcels": f"seg-{PARCELS}_volumes.tsv",
}
_OF_CHANGES = {"changes": "volumes", "lesion_changes": "lesions", "possible_changes": "possible"}
# A group may be called 1, and must not become a number.
_TEXT = dict.fromkeys(("group", "reference_group"), str)


def load_tables(output_dir: str | PathLike[str]) -> dict[str, pd.DataFrame]:
    """The tables of an output folder, by name. Corrections that are still due are applied first, as by any command.

    "scans" has each scan's verdict, and whether a reviewer excluded it. "volumes", "lesions", "possible_lesions" and
    "parcels" have the rows of all scans but failed and damaged ones, with `participant_id` and `session_id`. Excluded
    scans stay in them. "changes", "lesion_changes" and "possible_changes" have the rows of all participants.

    The tables of the latest group run are "group/volumes", "group/table1" and so on. They follow a correction only once
    the group level has run again.
    """
    check_output_folder(folder := Path(output_dir))
    if not find_scans(folder):
        raise InputError(f"{folder} has no results. Give the output folder of the participant level.")
    bring_up_to_date(folder, None)
    group = {f"{GROUP}/{path.stem}": path for path in sorted((folder / GROUP).glob("*.tsv"))}
    ours = {name: path for name, path in group.items() if path.with_suffix(".json").exists()}
    return participant_tables(folder) | {name: as_frame(path.read_text("utf-8")) for name, path in ours.items()}


def participant_tables(folder: Path, participant: str | None = None) -> dict[str, pd.DataFrame]:
    scans, verdicts = find_scans(folder, participant), []
    parts: dict[str, list[pd.DataFrame]] = defaultdict(list)
    for scan in scans:
        ids = {"participant_id": f"sub-{scan.participant}", "session_id": scan.session and f"ses-{scan.session}"}
        quality, verdict = scan.quality(), verdict_of(decision_table(folder).of(scan))
        reasons, excluded = " ".join(quality["Reasons"]) or None, verdict is not None and verdict.action == "exclude"
        verdicts.append(ids | {"qc_status": quality["Status"], "qc_reasons": reasons, "excluded": excluded})
        if quality["Status"] in UNUSABLE:
            logger.warning("%s is left out of the tables. %s", scan.name, reasons)
            continue
        for name, ending in _OF_SCANS.items():
            parts[name] += [_labelled(scan.path(ending), ids)] if scan.has(ending) else []
    for files in (ChangeFiles(folder, label) for label in dict.fromkeys(scan.participant for scan in scans)):
        if damage := files.damage():
            logger.warning("The changes of sub-%s are left out. %s", files.participant, " ".join([*damage, REMEASURE]))
        elif files.record():
            for name, path in ((name, getattr(files, kind)) for name, kind in _OF_CHANGES.items()):
                parts[name] += (
                    [_labelled(path, {"participant_id": f"sub-{files.participant}"})] if path.exists() else []
                )
    return {"scans": pd.DataFrame(verdicts)} | {name: _joined(parts[name]) for name in (*_OF_SCANS, *_OF_CHANGES)}


def as_frame(text: str) -> pd.DataFrame:
    """The text of one of our tables. A column of true and false that has gaps can still select rows."""
    return _with_flags(pd.read_table(io.StringIO(text), na_values=MISSING, keep_default_na=False, dtype=_TEXT))


def _with_flags(table: pd.DataFrame) -> pd.DataFrame:
    flags = [
        name
        for name, column in table.items()
        if pd.api.types.infer_dtype(column) == "boolean" or name in ("black_hole", "enhancing", "reliable")
    ]
    return table.astype(dict.fromkeys(flags, "boolean"))


def _labelled(path: Path, ids: dict[str, str | None]) -> pd.DataFrame:
    table = as_frame(as_written(path))
    return table.assign(**ids)[[*ids, *table]]


def _joined(parts: list[pd.DataFrame]) -> pd.DataFrame:
    """An empty table would turn every column of numbers into one of objects."""
    filled = [part for part in parts if len(part)] or parts[:1]
    return _with_flags(pd.concat(filled, ignore_index=True)) if filled else pd.DataFrame()
