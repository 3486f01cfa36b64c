"""Applying a participant's corrections to their saved results. It needs no fit, no atlas and no options."""

import contextlib
import logging
import traceback
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from jaxtyping import Int

from bids_msseg.corrections.approved import CHANGED, has_changed, keep_approved
from bids_msseg.corrections.decisions import ON_CHANGES
from bids_msseg.corrections.masks import keep_edits
from bids_msseg.corrections.outcomes import audit_rows, problems
from bids_msseg.corrections.pending import corrections_of, is_behind, pairs_behind, scan_digest, series_of
from bids_msseg.corrections.replacing import replace_files, restore_automatic
from bids_msseg.corrections.review import CorrectedChanges, CorrectedLesions, ReviewedScan
from bids_msseg.corrections.rewriting import corrected_files, flair_mask, listed_lesions
from bids_msseg.dataset.scan import Scan
from bids_msseg.derivatives import applied
from bids_msseg.derivatives.automatic import (
    AutomaticResult,
    Revision,
)
from bids_msseg.derivatives.change_files import ChangeFiles
from bids_msseg.derivatives.folder import raw_dataset
from bids_msseg.derivatives.saved import SavedScan, find_scans
from bids_msseg.derivatives.staging import ScanStore, all_locked
from bids_msseg.errors import explain
from bids_msseg.files import file_digest
from bids_msseg.stopping import halt_if_stopping
from bids_msseg.workflow.participant.corrected_changes import change_rows, correct_changes, give_checksums
from bids_msseg.workflow.participant.corrected_numbers import corrected_numbers
from bids_msseg.workflow.participant.job import report_path
from bids_msseg.workflow.participant.lesion_history import free_numbers

logger = logging.getLogger(__name__)


def apply_corrections(output_dir: Path, participant: str, bids_dir: Path | None) -> list[str]:
    """Returns a sentence on each part that could not be brought up to date. Such a part stays as it was."""
    errors: list[str] = []

    @contextlib.contextmanager
    def attempt(name: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            halt_if_stopping()
            logger.debug("%s: %s", name, traceback.format_exc().rstrip())
            errors.append(f"{name}: the corrections could not be applied. {explain(error)}")

    scans = find_scans(output_dir, participant)
    with (
        attempt(f"sub-{participant}"),
        all_locked(output_dir, [Scan(participant, own.session) for own in scans]) as stores,
    ):
        for scan in scans:
            keep_edits(scan)
        results = _Participant(ChangeFiles(output_dir, participant), bids_dir)
        for scan, store in zip(scans, stores, strict=True):
            with attempt(scan.name):
                results.correct_scan(scan, store)
        if not errors:
            results.correct_changes()
    return errors


class _Participant:
    """One participant's scans, each of which is read and corrected in memory once."""

    def __init__(self, files: ChangeFiles, bids_dir: Path | None) -> None:
        self.files, self.bids_dir = files, bids_dir
        self.series: dict[SavedScan, ReviewedScan] = {}
        for scan in series_of(files.root, files.participant):
            self.series[scan] = ReviewedScan(scan, next(reversed(self.series.values()), None))
        self._lesions: dict[SavedScan, CorrectedLesions] = {}
        self._changes: dict[SavedScan, CorrectedChanges] = {}
        # Digests are taken first, so that a decision which a reviewer adds meanwhile is due again.
        self.digests = {
            scan: scan_digest(scan) for scan in find_scans(files.root, files.participant) if is_behind(scan)
        }
        self.pairs = pairs_behind(files.root, files.participant)

    def lesions(self, scan: SavedScan) -> CorrectedLesions:
        if scan not in self._lesions:
            self._lesions[scan] = CorrectedLesions(self.series.get(scan) or ReviewedScan(scan), corrections_of(scan))
        return self._lesions[scan]

    def changes(self, scan: SavedScan) -> CorrectedChanges | None:
        later = self.lesions(scan)
        if scan not in self._changes and later.scan.earlier and later.scan.comparison:
            self._changes[scan] = CorrectedChanges(self.lesions(later.scan.earlier.scan), later)
        return self._changes.get(scan)

    def correct_scan(self, scan: SavedScan, store: ScanStore) -> None:
        if scan not in self.digests:
            return
        digest, corrections = self.digests[scan], corrections_of(scan)
        modelled = scan.provenance()["Settings"]["lesions"]
        lesions = self.lesions(scan) if modelled and corrections.effect() else None
        corrections = lesions.corrections if lesions else corrections
        judged = any(each.action in ON_CHANGES for each in corrections.on_result().values())
        changes, numbers = self.changes(scan) if lesions and judged else None, None
        report_path(scan.root, scan.participant).unlink(missing_ok=True)
        give_checksums(self.files)
        if lesions:
            numbers = self._write(lesions, store)
        else:
            restore_automatic(scan, store)
        keep_approved(scan, corrections.decisions)
        if digest is None:
            for ending in (applied.SIDECAR, applied.TABLE):
                scan.path(ending).unlink(missing_ok=True)
            logger.info("%s: it has no corrections any more, and its result is the automatic one", scan.name)
            return
        rows = list(audit_rows(scan, corrections, lesions, changes, numbers))
        moved = lesions is not None and not np.array_equal(lesions.mask, lesions.scan.mask)
        moved |= lesions is not None and any(each.stands and each.flipped for each in lesions.judged.values())
        record = applied.Applied(
            digest=digest,
            rows=rows,
            in_mask=[each.identity for each in corrections.on_result().values()],
            corrected=moved or (changes is not None and any(map(changes.flips, changes.latest.values()))),
            automatic_mm3=_load(lesions.scan) if lesions else None,
            problems=[*problems(corrections, lesions, changes), *[CHANGED] * has_changed(scan, corrections.decisions)],
        )
        applied.write_applied(scan.path(applied.TABLE), record)
        logger.info("%s: corrections applied, as listed in %s", scan.name, scan.path(applied.TABLE).name)

    def correct_changes(self) -> None:
        for (earlier, later), digest in self.pairs.items():
            report_path(later.root, later.participant).unlink(missing_ok=True)
            changes = self.changes(later) if later.provenance()["Settings"]["lesions"] else None
            free = free_numbers(list(self.series.values()), change_rows(self.files))
            correct_changes(self.files, self.series[earlier], self.series[later], changes, digest, free)

    def _write(self, lesions: CorrectedLesions, store: ScanStore) -> Int[np.ndarray, "x y z"]:
        """Returns the number at each voxel, with those of rejected lesions."""
        scan, (listed, possible), on_flair = lesions.scan, listed_lesions(lesions), flair_mask(lesions)
        numbers = corrected_numbers(lesions, listed, list(self.series.values()), change_rows(self.files))
        image = scan.automatic_numbers()
        for own, number in zip(listed, numbers, strict=True):
            image[*own.voxels.T] = number
        in_tables = lesions.mask.copy()
        for own in possible:
            in_tables[*own.voxels.T] = True
        voxels = np.flatnonzero(in_tables)
        flair = voxels[:0] if on_flair is None else np.flatnonzero(on_flair)
        revision = Revision(np.flatnonzero(lesions.mask), lesions.ruled_out, voxels, image.flat[voxels], flair)
        replace_files(scan, store, corrected_files(lesions, numbers, on_flair, self._input_of(scan)), revision)
        scan.revision = revision
        return image

    def _input_of(self, scan: AutomaticResult) -> Path | None:
        """The reference image, if it is still as it was segmented."""
        entry = scan.record["Inputs"][scan.record["Reference"]]
        path = (self.bids_dir or raw_dataset(scan.scan.root) or Path()) / entry["Path"]
        return path if file_digest(path) == entry["SHA256"] else None


def _load(scan: AutomaticResult) -> float:
    return sum(row["volume_mm3"] for row in scan.table("lesions.tsv")[1])
