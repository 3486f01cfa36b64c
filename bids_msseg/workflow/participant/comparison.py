"""Writing the changes between a participant's sessions, from their saved results. Frozen changes are only added to."""

import logging
import traceback
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from bids_msseg.atlas.labels import WHOLE_BRAIN
from bids_msseg.corrections.replacing import restore_automatic
from bids_msseg.dataset.scan import Scan
from bids_msseg.derivatives import change_tables as tables
from bids_msseg.derivatives.change_files import CORRECTIONS, MAP, ChangeFiles, SavedTable
from bids_msseg.derivatives.formats import write_image
from bids_msseg.derivatives.integrity import CHECKSUMS, checksums, typed_rows
from bids_msseg.derivatives.saved import POSSIBLE_LESIONS, saved_sessions
from bids_msseg.derivatives.sessions import SavedSession
from bids_msseg.derivatives.staging import ScanStore, all_locked
from bids_msseg.derivatives.writing import FORMAT_VERSION, MISSING, table_text, write_json, write_table
from bids_msseg.errors import InputError, explain
from bids_msseg.files import atomic_write
from bids_msseg.images.volume import as_nifti
from bids_msseg.stopping import halt_if_stopping, uninterrupted
from bids_msseg.workflow.participant import change_cautions
from bids_msseg.workflow.participant.freezing import UNFREEZE, finished_sessions
from bids_msseg.workflow.participant.job import Job, report_path
from bids_msseg.workflow.participant.joining import sessions_to_compare
from bids_msseg.workflow.participant.lesion_history import History, follow_lesions, numbered_apart
from bids_msseg.workflow.participant.provenance import TOGETHER, Record
from bids_msseg.workflow.participant.volume_history import volume_rows

logger = logging.getLogger(__name__)


def update_changes(scans: Sequence[Scan], job: Job) -> bool:
    """Bring one participant's changes up to date, and remove their report. Returns whether that worked."""
    files = ChangeFiles(job.output_dir, scans[0].participant)
    selected = {scan.session for scan in scans}
    others = [Scan(each.participant, each.session) for each in finished_sessions(files.participant, job)]
    try:
        with all_locked(job.output_dir, [*scans, *(scan for scan in others if scan.session not in selected)]) as stores:
            if not job.freeze:
                for sentence in files.damage(thorough=True):
                    logger.info("sub-%s: %s Measuring the changes again.", files.participant, sentence)
                report_path(job.output_dir, files.participant).unlink(missing_ok=True)
                files.remove()
            plan = sessions_to_compare(scans, job)
            kept = _frozen_count(files, plan, {scan.session for scan in others})
            report_path(job.output_dir, files.participant).unlink(missing_ok=True)
            if plan:
                _update(files, plan, kept, {store.name: store for store in stores})
            else:
                files.remove()
    except Exception as error:
        halt_if_stopping()
        logger.debug("sub-%s: %s", files.participant, traceback.format_exc().rstrip())
        logger.error("sub-%s: the sessions are saved, but not their changes: %s", files.participant, explain(error))
        return False
    return True


def _frozen_count(files: ChangeFiles, plan: Record | None, finished: set[str | None]) -> int:
    """How many sessions keep their changes. The latest ones' go only if their results were deleted."""
    files.check_frozen()
    reported = files.reported_sessions()
    planned = [entry["Session"].removeprefix("ses-") for entry in plan["Sessions"]] if plan else reported[:1]
    kept = next((index for index, label in enumerate(reported) if [label] != planned[index : index + 1]), len(reported))
    if finished & set(reported[kept:]):
        gone = next(label for label in reported if label not in finished or label == reported[-1])
        raise InputError(f"ses-{gone} is part of frozen changes, but its result is gone. Restore it, {UNFREEZE}.")
    return kept


def _update(files: ChangeFiles, plan: Record, kept: int, stores: Mapping[str, ScanStore]) -> None:
    years = {f"ses-{scan.session}": time for scan, time in saved_sessions(files, plan).items()}
    scans = list(saved_sessions(files, plan))
    if not kept and TOGETHER not in scans[0].provenance():
        # A frozen session that has had no changes so far keeps its numbers all the same.
        files.remove()
        kept = 1
    for scan in scans[kept:]:
        restore_automatic(scan, stores[scan.name])
    sessions, frozen = [SavedSession(scan) for scan in scans], list(years)[:kept]
    corrected = {label: own for label, own in (files.record() or {}).get(CORRECTIONS, {}).items() if label in frozen}
    volumes, lesions, possible = (files.table(path, frozen) for path in (files.volumes, files.lesions, files.possible))
    volumes = volumes._replace(rows=volume_rows(sessions, years, kept, volumes.rows))
    history = None
    if sessions[0].record["Settings"]["lesions"]:
        history = follow_lesions(sessions, kept, lesions.rows, possible.rows)
        for session, numbers in history.numbers.items():
            if not numbered_apart(session):
                _renumber(session, numbers, stores[session.scan.name])
    cautions = [*plan.get("TimeNotes", []), *change_cautions.time_cautions(years, plan["TimeFrom"])]
    cautions += _cautions(sessions, plan, volumes.rows, history, kept)
    with uninterrupted():
        files.remove(but=frozen)
        if history:
            for earlier, later in (pair for pair in pairwise(sessions) if pair[1] in history.maps):
                _write_map(earlier, later, history.maps[later])
            _write(lesions._replace(rows=history.lesions), tables.LESION_CHANGE_COLUMNS)
            _write(possible._replace(rows=history.possible), tables.POSSIBLE_CHANGE_COLUMNS)
        columns = _columns(volumes, tables.VOLUME_CHANGE_COLUMNS)
        atomic_write(files.volumes, table_text(volumes.rows, list(columns)))
        outputs = [files.sidecar.name, *(path.relative_to(files.folder).as_posix() for path in files.existing())]
        record = {"FormatVersion": FORMAT_VERSION, **plan, "Cautions": cautions, "Outputs": [*dict.fromkeys(outputs)]}
        record |= {CORRECTIONS: corrected} if corrected else {}
        write_json(files.sidecar, columns | record | {CHECKSUMS: checksums(files.folder, outputs)})
    for caution in cautions:
        logger.warning("sub-%s: %s", files.participant, caution)
    logger.info("sub-%s: changes in %s", files.participant, files.volumes)


def _cautions(
    sessions: Sequence[SavedSession], plan: Record, rows: Sequence[dict[str, Any]], history: History | None, kept: int
) -> Iterator[str]:
    errors = {
        row["to_session"]: row.get("standard_error_percent") for row in rows[::-1] if row["structure"] == WHOLE_BRAIN
    }
    for earlier, later in pairwise(sessions):
        yield from change_cautions.pair_cautions(earlier, later)
        yield from change_cautions.implausible_caution(earlier, later, rows)
        had_map = later in sessions[:kept] and later.scan.has(f"{MAP}.json")
        if history and later not in history.maps and not had_map:
            yield (
                f"The lesions of {earlier.label} and {later.label} are not compared: "
                "no contrast shows the same part of the brain in both."
            )
        if (error := errors.get(later.label)) in (None, MISSING) or np.isnan(error):
            yield (
                f"{earlier.label} and {later.label} could not be registered in a common contrast. Their changes are "
                "differences of two labellings, which are much noisier and have no standard error."
            )
    if apart := plan.get("LeftOut"):
        yield (
            f"The changes leave out {', '.join(apart)}, which was segmented apart and has lesion numbers of its own. "
            "To compare all sessions, run once without --freeze."
        )


def _columns(table: SavedTable, described: dict[str, Any]) -> dict[str, Any]:
    """A frozen table keeps the columns that it has."""
    return {name: described.get(name, {"Description": name}) for name in table.columns or described}


def _write(table: SavedTable, described: dict[str, Any]) -> None:
    """A frozen table keeps its sidecar too."""
    if table.columns and table.path.with_suffix(".json").exists():
        atomic_write(table.path, table_text(table.rows, table.columns))
    else:
        write_table(table.path, table.rows, _columns(table, described))


def _write_map(earlier: SavedSession, later: SavedSession, changes: np.ndarray) -> None:
    # The table's sidecar and the image's have one name, so the image's is written last and holds both.
    write_table(later.scan.path(f"{MAP}.tsv"), tables.MAP_LABELS, tables.MAP_COLUMNS)
    sidecar = {
        "Description": f"Changes in lesions since {earlier.label}",
        "Sources": [source for session in (earlier, later) for source in session.record["Sources"]],
    }
    write_image(later.scan.path(f"{MAP}.nii.gz"), as_nifti(changes, later.grid.affine), sidecar | tables.MAP_COLUMNS)


def _renumber(session: SavedSession, numbers: Sequence[int], store: ScanStore) -> None:
    """Put these numbers in the session's table of lesions, and then in that of possible ones."""
    scan, texts, remaining = session.scan, {}, iter(numbers)
    for path in (scan.path(name) for name in ("lesions.tsv", POSSIBLE_LESIONS) if scan.has(name)):
        columns, rows = typed_rows(path)
        renumbered = [row | {"lesion": next(remaining)} for row in rows]
        if renumbered != rows:
            texts[path.name] = table_text(renumbered, columns)
    if texts:
        record = session.record
        with store.amending() as files:
            for name, text in texts.items():
                atomic_write(files.folder / name, text)
            write_json(files / "dseg.json", record | {CHECKSUMS: record[CHECKSUMS] | checksums(files.folder, texts)})
