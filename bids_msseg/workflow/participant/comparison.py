"""Measuring the changes between sessions that were fitted together, from their saved results."""

import logging
import traceback
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from bids_msseg.dataset.scan import Scan
from bids_msseg.dataset.times import ADD_TIMES, SHORTEST_DAYS, allows_rate
from bids_msseg.derivatives import change_tables as tables
from bids_msseg.derivatives import sessions
from bids_msseg.derivatives.change_files import MAP, ChangeFiles
from bids_msseg.derivatives.formats import write_image
from bids_msseg.derivatives.integrity import CHECKSUMS, checksums
from bids_msseg.derivatives.measures import damaged_structures, is_reliable
from bids_msseg.derivatives.saved import SavedScan, saved_sessions
from bids_msseg.derivatives.staging import all_locked
from bids_msseg.derivatives.writing import FORMAT_VERSION, write_json, write_table
from bids_msseg.images.volume import as_nifti
from bids_msseg.longitudinal.lesion_changes import LesionChanges, follow_lesions
from bids_msseg.longitudinal.volumetry import Volumetry, follow_volumes
from bids_msseg.stopping import halt_if_stopping, on_stop
from bids_msseg.workflow.participant.fitting import explain
from bids_msseg.workflow.participant.job import Job, report_path
from bids_msseg.workflow.participant.joining import sessions_to_compare
from bids_msseg.workflow.participant.provenance import Record

logger = logging.getLogger(__name__)

Years = dict[SavedScan, float | None]
# Scanners report slightly different times and sizes for one protocol.
_SAME_WITHIN = 0.02


def update_changes(scans: Sequence[Scan], job: Job) -> None:
    """Replace one participant's changes, and remove the report that showed the earlier ones."""
    files = ChangeFiles(job.output_dir, scans[0].participant)
    try:
        with all_locked(job.output_dir, scans):
            for sentence in files.damage(thorough=True):
                logger.info("sub-%s: %s Measuring the changes again.", files.participant, sentence)
            report_path(job.output_dir, files.participant).unlink(missing_ok=True)
            files.remove()
            if plan := sessions_to_compare(scans, job):
                _write_all_or_none(files, plan, job)
    except Exception as error:
        halt_if_stopping()
        logger.debug("sub-%s: %s", files.participant, traceback.format_exc().rstrip())
        logger.error("sub-%s: the sessions are saved, but not their changes: %s", files.participant, explain(error))


def _write_all_or_none(files: ChangeFiles, plan: Record, job: Job) -> None:
    with on_stop(files.remove):
        try:
            _write(files, plan, job)
        except Exception:
            files.remove()
            raise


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
        rows, compared = [], follow_lesions(sessions.visits(list(years)))
        for step, (earlier, later) in enumerate(consecutive, start=1):
            if step in compared:
                rows += _write_lesion_changes(earlier, later, compared[step])
            else:
                cautions.append(
                    f"The lesions of ses-{earlier.session} and ses-{later.session} are not compared: "
                    "no contrast shows the same part of the brain in both."
                )
        write_table(files.lesions, rows, tables.LESION_CHANGE_COLUMNS)
    volumetry = follow_volumes(
        {scan.name: sessions.labelled_volumes(scan) for scan in years},
        {scan.name: registered for scan in years if (registered := sessions.registered_session(scan))},
    )
    if untracked := [f"ses-{scan.session}" for scan in years if scan.name not in volumetry.tracked]:
        cautions.append(
            f"{', '.join(untracked)} could not be registered to the others in a common contrast. Those changes are "
            "differences of two labellings, which are much noisier and have no standard error."
        )
    # Each session against the first as well, so that a chart can give every point its error.
    pairs = dict.fromkeys([*consecutive, *((consecutive[0][0], later) for _, later in consecutive)])
    damaged = {scan: set(damaged_structures(scan, scan.quality())) for scan in years}
    rows = [row for a, b in pairs for row in _volume_rows(a, b, years, volumetry, damaged[a] | damaged[b])]
    write_table(files.volumes, rows, tables.VOLUME_CHANGE_COLUMNS)
    outputs = [path.relative_to(files.folder).as_posix() for path in files.existing()]
    record = {"FormatVersion": FORMAT_VERSION, **plan, "Cautions": cautions, "Outputs": outputs}
    write_json(files.sidecar, tables.VOLUME_CHANGE_COLUMNS | record | {CHECKSUMS: checksums(files.folder, outputs)})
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


def _volume_rows(
    earlier: SavedScan, later: SavedScan, years: Years, volumetry: Volumetry, damaged: set[str]
) -> Iterator[dict[str, Any]]:
    start, end = years[earlier], years[later]
    interval = None if start is None or end is None else round(end - start, 6)
    shared = _pair(earlier, later) | {
        "interval_years": interval,
        "protocol_changed": bool(_protocol_changes(earlier, later)),
    }
    for name, change in volumetry.changes(earlier.name, later.name).items():
        yearly = round(change.percent / interval, 4) if interval and allows_rate(interval) else None
        yield shared | {
            "structure": name,
            "reliable": is_reliable(name, damaged),
            "from_volume_mm3": change.from_mm3,
            "to_volume_mm3": change.to_mm3,
            "change_percent": round(change.percent, 4),
            "standard_error_percent": round(change.standard_error_percent, 4),
            "change_percent_per_year": yearly,
        }


def _write_lesion_changes(earlier: SavedScan, later: SavedScan, changes: LesionChanges) -> list[dict[str, Any]]:
    """Write the later session's change map, and return the rows of its lesions."""
    records, compared = (earlier.provenance(), later.provenance()), later.fit().comparisons
    assert compared is not None
    contrast = compared.contrasts[list(compared.sessions).index(earlier.name)]
    image = as_nifti(changes.map, later.image("dseg.nii.gz").affine)
    # The table's sidecar and the image's have one name, so the image's is written last and holds both.
    write_table(later.path(f"{MAP}.tsv"), tables.MAP_LABELS, tables.MAP_COLUMNS)
    sidecar = {
        "Description": f"Changes in lesions since ses-{earlier.session}",
        "Sources": [source for record in records for source in record["Sources"]],
    }
    write_image(later.path(f"{MAP}.nii.gz"), image, sidecar | tables.MAP_COLUMNS)
    return [_pair(earlier, later) | row | {"contrast": contrast} for row in changes.rows]
