"""Measuring the changes between sessions that were fitted together, from their saved results."""

import logging
import traceback
from collections.abc import Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from bids_msseg.dataset.entities import folder_labels
from bids_msseg.dataset.scan import Scan
from bids_msseg.dataset.sidecars import read_json_object
from bids_msseg.dataset.tables import Table
from bids_msseg.dataset.times import ADD_TIMES, SHORTEST_DAYS, allows_rate, read_if_present, read_timeline
from bids_msseg.derivatives import change_tables as tables
from bids_msseg.derivatives.change_files import MAP, ChangeFiles
from bids_msseg.derivatives.formats import write_image
from bids_msseg.derivatives.measures import is_reliable
from bids_msseg.derivatives.saved import SavedScan, saved_sessions
from bids_msseg.derivatives.staging import ScanStore, all_locked
from bids_msseg.derivatives.writing import FORMAT_VERSION, write_json, write_table
from bids_msseg.errors import InputError
from bids_msseg.images.grid import Grid
from bids_msseg.images.volume import as_nifti
from bids_msseg.longitudinal.lesion_changes import LesionChanges, follow_lesions
from bids_msseg.longitudinal.records import visit_of
from bids_msseg.workflow.participant.course import Course, follow_volumes
from bids_msseg.workflow.participant.fitting import Job, explain, report_path
from bids_msseg.workflow.participant.provenance import TOGETHER, Record, finished_record, shared_part

logger = logging.getLogger(__name__)

Years = dict[SavedScan, float | None]
# Scanners report slightly different times and sizes for one protocol.
_SAME_WITHIN = 0.02


def update_changes(scans: Sequence[Scan], job: Job) -> None:
    """Replace one participant's changes, and remove the report that showed the earlier ones."""
    files = ChangeFiles(job.output_dir, scans[0].participant)
    try:
        with all_locked(job.output_dir, scans):
            report_path(job.output_dir, files.participant).unlink(missing_ok=True)
            files.remove()
            if plan := _plan(scans, job):
                _write(files, plan, job)
    except Exception as error:
        logger.debug("sub-%s: %s", files.participant, traceback.format_exc().rstrip())
        logger.error("sub-%s: the sessions are saved, but not their changes: %s", files.participant, explain(error))


def changes_are_current(scans: Sequence[Scan], job: Job) -> bool:
    """Whether nothing is left to measure. Replacing a result removes the changes, so only the times need comparing."""
    files = ChangeFiles(job.output_dir, scans[0].participant)
    try:
        plan, record = _plan(scans, job), files.record()
    except InputError:
        return False
    if plan is None or record is None:
        return plan is None
    complete = all((files.folder / name).exists() for name in record["Outputs"])
    return complete and all(record.get(key) == value for key, value in plan.items())


def _plan(scans: Sequence[Scan], job: Job) -> Record | None:
    """The sessions to compare, in order, with their times. Those that failed their quality check are left out."""
    usable = [
        scan
        for scan in _fitted_together(scans, job)
        if read_json_object(ScanStore(job.output_dir, scan).files / "qc.json")["Status"] != "fail"
    ]
    if len(usable) < 2 or job.bids_dir is None:
        return None
    participant, labels = usable[0].participant, [scan.session for scan in usable if scan.session]
    years, column, notes = read_timeline(job.bids_dir, participant, labels, _people(job.bids_dir, participant))
    sessions = [{"Session": f"ses-{label}", "Years": time} for label, time in years.items()]
    return {"Sessions": sessions, "TimeFrom": column} | ({"TimeNotes": list(notes)} if notes else {})


def _people(bids_dir: Path, participant: str) -> Table:
    """It seldom holds times, so a fault in it is left for the group level to refuse."""
    try:
        return read_if_present(bids_dir / "participants.tsv", "sub", folder_labels(bids_dir, "sub-"))
    except InputError as error:
        logger.warning("sub-%s: no times are taken from the participants table. %s", participant, error)
        return Table((), {})


def _fitted_together(scans: Sequence[Scan], job: Job) -> list[Scan]:
    """The scans whose saved results are all of those of one joint fit."""
    records = [(scan, finished_record(ScanStore(job.output_dir, scan).files)) for scan in scans]
    fits = [(scan, shared_part(record)) for scan, record in records if record and TOGETHER in record]
    for _, fit in fits:
        if len(same := [scan for scan, other in fits if other == fit]) == len(fit[TOGETHER]):
            return same
    return []


def _write(files: ChangeFiles, plan: Record, job: Job) -> None:
    years = saved_sessions(files, plan)
    consecutive = list(pairwise(years))
    cautions = [*plan.get("TimeNotes", []), *_time_cautions(years, plan["TimeFrom"])]
    cautions += [
        f"From ses-{earlier.session} to ses-{later.session}, {'; '.join(found)}. That can mimic real change."
        for earlier, later in consecutive
        if (found := _protocol_changes(earlier, later))
    ]
    if job.settings.lesions:
        rows, compared = [], _follow_lesions(list(years))
        for step, (earlier, later) in enumerate(consecutive, start=1):
            if step in compared:
                rows += _write_lesion_changes(earlier, later, compared[step])
            else:
                cautions.append(
                    f"The lesions of ses-{earlier.session} and ses-{later.session} are not compared: "
                    "no contrast shows the same part of the brain in both."
                )
        write_table(files.lesions, rows, tables.LESION_CHANGE_COLUMNS)
    course = follow_volumes(list(years))
    if untracked := [f"ses-{scan.session}" for scan in years if scan not in course.tracked]:
        cautions.append(
            f"{', '.join(untracked)} could not be matched with the others in a common contrast. Those changes are "
            "differences of two labellings, which are much noisier and have no standard error."
        )
    # Each session against the first as well, so that a chart can give every point its error.
    pairs = dict.fromkeys([*consecutive, *((consecutive[0][0], later) for _, later in consecutive)])
    rows = [row for pair in pairs for row in _compare_volumes(*pair, years, course)]
    write_table(files.volumes, rows, tables.VOLUME_CHANGE_COLUMNS)
    outputs = [path.relative_to(files.folder).as_posix() for path in files.existing()]
    record = {"FormatVersion": FORMAT_VERSION, **plan, "Cautions": cautions, "Outputs": outputs}
    write_json(files.sidecar, tables.VOLUME_CHANGE_COLUMNS | record)
    for caution in cautions:
        logger.warning("sub-%s: %s", files.participant, caution)
    logger.info("sub-%s: changes in %s", files.participant, files.volumes)


def _time_cautions(years: Years, column: str | None) -> Iterator[str]:
    order = f"The order is assumed to be {', '.join(f'ses-{scan.session}' for scan in years)}."
    if unknown := [f"ses-{scan.session}" for scan, time in years.items() if time is None]:
        yield f"There is no time for {', '.join(unknown)}, and so no rate per year. {order} {ADD_TIMES}"
    for (earlier, start), (later, end) in pairwise(years.items()):
        if start is not None and end is not None and not allows_rate(end - start):
            yield (
                f"ses-{earlier.session} and ses-{later.session} are under {SHORTEST_DAYS} days apart, "
                "so their change has no rate per year." + f" {order}" * (start == end)
            )
    if column == "age" and all(time == round(time) for time in years.values() if time is not None):
        yield "Ages are in whole years, so each interval may be wrong by up to a year, and its rate with it."


def _protocol_changes(earlier: SavedScan, later: SavedScan) -> list[str]:
    old, new = earlier.provenance()["Inputs"], later.provenance()["Inputs"]
    found = [] if set(old) == set(new) else [f"the contrasts changed from {'+'.join(old)} to {'+'.join(new)}"]
    for contrast in (name for name in old if name in new):
        before, after = _protocol(old[contrast]), _protocol(new[contrast])
        found += [
            f"the {contrast}'s {key} changed from {value} to {after[key]}"
            for key, value in before.items()
            if key in after and _differs(value, after[key])
        ]
    return found


def _protocol(image: Record) -> Record:
    return image["Scanner"] | {"voxel size in mm": sorted(round(size, 2) for size in image["VoxelSize"])}


def _differs(old: Any, new: Any) -> bool:
    try:
        return not np.allclose(old, new, rtol=_SAME_WITHIN)
    except (TypeError, ValueError):
        return str(old).casefold() != str(new).casefold()


def _pair(earlier: SavedScan, later: SavedScan) -> dict[str, str]:
    return {"from_session": f"ses-{earlier.session}", "to_session": f"ses-{later.session}"}


def _compare_volumes(earlier: SavedScan, later: SavedScan, years: Years, course: Course) -> Iterator[dict[str, Any]]:
    start, end = years[earlier], years[later]
    interval = None if start is None or end is None else round(end - start, 6)
    shared = _pair(earlier, later) | {
        "interval_years": interval,
        "protocol_changed": bool(_protocol_changes(earlier, later)),
    }
    before, after, errors = course.volumes[earlier], course.volumes[later], course.errors(earlier, later)
    for name in (name for name in before if name in after):
        percent = 100 * (after[name] / before[name] - 1) if before[name] else np.nan
        yield shared | {
            "structure": name,
            "reliable": is_reliable(name),
            "from_volume_mm3": before[name],
            "to_volume_mm3": after[name],
            "change_percent": round(percent, 4),
            "standard_error_percent": round(100 * errors.get(name, np.nan), 4),
            "change_percent_per_year": round(percent / interval, 4) if interval and allows_rate(interval) else None,
        }


def _follow_lesions(scans: Sequence[SavedScan]) -> dict[int, LesionChanges]:
    visits, names = [], [scan.name for scan in scans]
    for scan in scans:
        labels = scan.image("dseg.nii.gz")
        grid = Grid(labels.shape, labels.affine)
        visits.append(visit_of(scan.fit_group("compared_"), np.asarray(labels.dataobj), grid, names))
    return follow_lesions(visits)


def _write_lesion_changes(earlier: SavedScan, later: SavedScan, changes: LesionChanges) -> list[dict[str, Any]]:
    """Write the later session's change map, and return the rows of its lesions."""
    records, compared = (earlier.provenance(), later.provenance()), later.fit("compared_with", "compared_in")
    contrast = compared["compared_in"][list(compared["compared_with"]).index(earlier.name)]
    image = as_nifti(changes.map, later.image("dseg.nii.gz").affine)
    # The table's sidecar and the image's have one name, so the image's is written last and holds both.
    write_table(later.path(f"{MAP}.tsv"), tables.MAP_LABELS, tables.MAP_COLUMNS)
    sidecar = {
        "Description": f"Changes in lesions since ses-{earlier.session}",
        "Sources": [source for record in records for source in record["Sources"]],
    }
    write_image(later.path(f"{MAP}.nii.gz"), image, sidecar | tables.MAP_COLUMNS)
    return [_pair(earlier, later) | row | {"contrast": contrast} for row in changes.rows]
