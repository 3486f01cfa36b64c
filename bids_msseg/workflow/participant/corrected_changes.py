"""Bringing the saved changes between two sessions in line with their corrections. Other rows stay as they are."""

from collections.abc import Iterator, Sequence
from typing import Any

from bids_msseg.corrections.review import CorrectedChanges
from bids_msseg.dataset.times import allows_rate
from bids_msseg.derivatives.change_files import CORRECTIONS, MAP, ChangeFiles, SavedTable
from bids_msseg.derivatives.change_tables import LESION_LOAD
from bids_msseg.derivatives.formats import write_image
from bids_msseg.derivatives.integrity import CHECKSUMS, checksums
from bids_msseg.derivatives.sessions import SavedSession
from bids_msseg.derivatives.writing import MISSING, table_text, write_json
from bids_msseg.files import atomic_write
from bids_msseg.images.volume import as_nifti
from bids_msseg.longitudinal.numbering import number_of
from bids_msseg.stopping import uninterrupted
from bids_msseg.workflow.participant.lesion_history import pair_columns, participant_numbers

Row = dict[str, Any]
_ENDS = ("from", "to")


def _table(files: ChangeFiles, name: str) -> SavedTable:
    return files.table(getattr(files, name), [f"ses-{label}" for label in files.reported_sessions()])


def change_rows(files: ChangeFiles) -> list[Row]:
    return [*_table(files, "lesions").rows, *_table(files, "possible").rows]


def give_checksums(files: ChangeFiles) -> None:
    """Changes without checksums are checked against the sessions' tables, which corrections are about to alter."""
    if (record := files.record()) and CHECKSUMS not in record and not files.damage():
        write_json(files.sidecar, record | {CHECKSUMS: checksums(files.folder, record["Outputs"])})


def correct_changes(
    files: ChangeFiles,
    earlier: SavedSession,
    later: SavedSession,
    changes: CorrectedChanges | None,
    digest: str | None,
    free: Iterator[int],
) -> None:
    """`changes` is None if the sessions' lesions were not compared, or not in a way that can be repeated."""
    record, volumes = files.record(), _table(files, "volumes")
    assert record is not None
    modelled = later.record["Settings"]["lesions"]
    loads = {each.label: sum(row["volume_mm3"] for row in each.scan.lesions()) for each in (earlier, later) if modelled}
    tables = [volumes._replace(rows=[_with_loads(row, loads) for row in volumes.rows])]
    if changes:
        tables += _lesion_tables(files, earlier, later, changes, free)
    caution = (
        f"The changes in lesions from {earlier.label} to {later.label} are those of an early release, and do not "
        "follow the corrections. Run the participant level with --longitudinal and without --freeze."
    )
    cautions = [each for each in record["Cautions"] if each != caution]
    cautions += [caution] * (digest is not None and changes is None and later.scan.has(f"{MAP}.nii.gz"))
    applied = {label: own for label, own in (record.pop(CORRECTIONS, {}) | {later.label: digest}).items() if own}
    with uninterrupted():
        written = [table.path for table in tables if table.columns]
        for table in (table for table in tables if table.columns):
            atomic_write(table.path, table_text(table.rows, table.columns))
        if changes and later.scan.has(f"{MAP}.nii.gz"):
            written.append(later.scan.path(f"{MAP}.nii.gz"))
            write_image(written[-1], as_nifti(changes.final.map, later.grid.affine))
        digests = checksums(files.folder, [path.relative_to(files.folder).as_posix() for path in written])
        record |= {"Cautions": cautions, CHECKSUMS: record.get(CHECKSUMS, {}) | digests}
        write_json(files.sidecar, record | ({CORRECTIONS: applied} if applied else {}))


def _with_loads(row: Row, loads: dict[str, float]) -> Row:
    """A correction moves the load alone. Other changes follow the registration of the images."""
    if row["structure"] != LESION_LOAD:
        return row
    before, after = (
        loads[own] if (own := row[f"{end}_session"]) in loads else row[f"{end}_volume_mm3"] for end in _ENDS
    )
    percent, years = 100 * (after / before - 1) if before else None, row["interval_years"]
    yearly = percent / years if percent is not None and years not in (MISSING, 0) and allows_rate(years) else None
    rounded = {"change_percent": percent, "change_percent_per_year": yearly}
    rounded = {name: None if value is None else round(value, 4) for name, value in rounded.items()}
    return row | {"from_volume_mm3": before, "to_volume_mm3": after} | rounded


def _lesion_tables(
    files: ChangeFiles, earlier: SavedSession, later: SavedSession, changes: CorrectedChanges, free: Iterator[int]
) -> Iterator[SavedTable]:
    saved, order = change_rows(files), files.reported_sessions()
    numbers = [participant_numbers(session, saved) for session in (earlier, later)]
    for name, found in (("lesions", changes.final.lesions), ("possible", changes.final.possible)):
        table, rows = _table(files, name), []
        others = [row for row in table.rows if row["to_session"] != later.label]
        former = {_place(row): row.get("lesion_id") for row in table.rows if row["to_session"] == later.label}
        for change in found:
            number = number_of(change, changes.before, changes.after, *numbers) or former.get(_place(change.row))
            rows.append(pair_columns(earlier, later) | change.row | {"lesion_id": number or next(free)})
        yield table._replace(rows=sorted([*others, *rows], key=lambda row: order.index(row["to_session"][4:])))


def _place(row: Row) -> Sequence[float]:
    return tuple(row[f"{axis}_mm"] for axis in "xyz")
