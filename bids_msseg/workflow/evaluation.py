"""Scoring saved results against manual labels, and choosing the lesion threshold from them."""

import logging
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bids_msseg.atlas.labels import MAIN_STRUCTURES, label_table, labels_of
from bids_msseg.corrections.approved import approved_masks, reviewed_folder
from bids_msseg.derivatives import evaluation_tables as tables
from bids_msseg.derivatives.applied import read_applied
from bids_msseg.derivatives.automatic import FLAIR_MASK
from bids_msseg.derivatives.manual import LABEL_MAP, LESION_MASK, Manual, find_manual
from bids_msseg.derivatives.saved import SavedScan
from bids_msseg.derivatives.staging import GroupStore
from bids_msseg.derivatives.writing import write_table
from bids_msseg.errors import InputError
from bids_msseg.files import atomic_write
from bids_msseg.reports.evaluation import calibration_plot, evaluation_plot
from bids_msseg.reports.slices import is_intracranial
from bids_msseg.statistics import agreement
from bids_msseg.stopping import uninterrupted
from bids_msseg.words import counted
from bids_msseg.workflow.participant.level import bring_up_to_date

logger = logging.getLogger(__name__)


class Evaluation(NamedTuple):
    """`unscored` names the scans that have manual labels but no result to compare them with."""

    scans: pd.DataFrame
    bands: pd.DataFrame
    structures: pd.DataFrame
    unscored: list[str]


class Calibration(NamedTuple):
    scans: pd.DataFrame
    threshold: float
    unscored: list[str]


def find_lesion_labels(output_dir: Path, manual_dir: Path) -> tuple[dict[SavedScan, Path], bool]:
    """The mask for each scan, and whether they are approved ones. An output folder with any gives those alone."""
    if (reviewed := reviewed_folder(manual_dir)) is None:
        return find_manual(output_dir, manual_dir, LESION_MASK), False
    bring_up_to_date(reviewed, None)
    masks = {replace(scan, root=output_dir): path for scan, path in approved_masks(reviewed).items()}
    logger.info(
        "The labels are %s of %s, as a person corrected the model's", counted(len(masks), "approved mask"), reviewed
    )
    return masks, True


def evaluate(output_dir: Path, manual_dir: Path) -> Evaluation:
    """Score every labelled scan, and write `group/evaluation*`."""
    bring_up_to_date(output_dir, None)
    masks, approved = find_lesion_labels(output_dir, manual_dir)
    parcels = {} if approved else find_manual(output_dir, manual_dir, LABEL_MAP)
    lesion_scored, parcel_scored = (
        _with_result(masks, "dseg.nii.gz", "lesions.tsv"),
        _with_result(parcels, "dseg.nii.gz"),
    )
    _require_any(lesion_scored | parcel_scored, masks | parcels, output_dir, manual_dir)
    rows, structure_rows = [], []
    for scan in masks | parcels:
        row = _identity(scan) | {"qc_status": scan.quality()["Status"]}
        if scan in lesion_scored:
            row |= _score_lesions(Manual.load(scan, masks[scan]), approved)
        if scan in parcel_scored:
            scores = _score_structures(Manual.load(scan, parcels[scan]))
            structure_rows += [_identity(scan) | {"label": label} | score for label, score in scores.items()]
            main = [scores[label]["dice"] for label in labels_of(*MAIN_STRUCTURES) if label in scores]
            row["structure_dice"] = np.mean(main) if main else None
        rows.append(row)
    scans = pd.DataFrame(rows, columns=list(tables.SCAN_COLUMNS))
    unscored = {scan.name for scan in (masks.keys() - lesion_scored) | (parcels.keys() - parcel_scored)}
    result = Evaluation(scans, _by_band(scans), _by_structure(structure_rows), sorted(unscored))
    written = {
        "evaluation": (scans, tables.SCAN_COLUMNS),
        "evaluation_bands": (result.bands, tables.BAND_COLUMNS),
        "evaluation_structures": (result.structures, tables.STRUCTURE_COLUMNS),
    }
    _write(output_dir, written, "evaluation.svg", evaluation_plot(scans, result.structures))
    return result


def calibrate(output_dir: Path, manual_dir: Path) -> Calibration:
    """Choose the threshold from the saved probability maps, and write `group/calibration*`."""
    masks, _ = find_lesion_labels(output_dir, manual_dir)
    scored = _with_result(masks, "dseg.nii.gz", "label-L_probseg.nii.gz")
    _require_any(scored, masks, output_dir, manual_dir)
    traced = [trace for scan, path in masks.items() if scan in scored and (trace := _trace(Manual.load(scan, path)))]
    if not traced:
        raise InputError(f"The lesion masks in {manual_dir} are all empty. Calibration needs scans with lesions.")
    scans = pd.DataFrame([row for row, _ in traced])
    curves = pd.DataFrame([curve for _, curve in traced], scans["participant_id"], agreement.THRESHOLDS)
    scans["held_out_threshold"] = held_out = agreement.held_out_thresholds(curves)
    scans["held_out_dice"] = [curves.iloc[row].get(threshold, np.nan) for row, threshold in enumerate(held_out)]
    mean = curves.groupby(level=0).mean().mean().rename_axis("threshold").rename("dice")
    result = Calibration(scans, agreement.best_threshold(curves), sorted(scan.name for scan in masks.keys() - scored))
    written = {
        "calibration": (scans, tables.CALIBRATION_COLUMNS),
        "calibration_curve": (mean.reset_index(), tables.CURVE_COLUMNS),
    }
    _write(output_dir, written, "calibration.svg", calibration_plot(curves, mean, result.threshold))
    return result


def _write(output_dir: Path, written: dict[str, tuple[pd.DataFrame, Any]], plot_name: str, plot: str) -> None:
    """Beside the group level's files, and never while that is replacing its folder."""
    store = GroupStore(output_dir)
    with store.locked(), uninterrupted():
        for name, (table, columns) in written.items():
            write_table(store.folder / f"{name}.tsv", table.to_dict("records"), columns)
        atomic_write(store.folder / plot_name, plot)


def _identity(scan: SavedScan) -> dict[str, Any]:
    return {"participant_id": f"sub-{scan.participant}", "session_id": scan.session and f"ses-{scan.session}"}


def _with_result(scans: Iterable[SavedScan], *suffixes: str) -> set[SavedScan]:
    whole = set()
    for scan in (scan for scan in scans if all(map(scan.has, suffixes))):
        if (quality := scan.quality())["Status"] == "damaged":
            logger.warning("%s is left out: %s", scan.name, " ".join(quality["Reasons"]))
        else:
            whole.add(scan)
    return whole


def _require_any(scored: set[SavedScan], labelled: dict[SavedScan, Path], output_dir: Path, manual_dir: Path) -> None:
    if not labelled:
        raise InputError(
            f"{manual_dir} has no manual labels. Name lesion masks sub-X/[ses-Y/]anat/<scan>_{LESION_MASK}.nii.gz."
        )
    if not scored:
        raise InputError(
            f"{output_dir} has no result to compare with {next(iter(labelled.values()))} or the other labels. "
            "Run the participant level on those scans, with lesions if they are to be scored."
        )


def _lesion_mask(manual: Manual, labels: np.ndarray) -> np.ndarray:
    mask = manual.mask()
    if manual.scan.provenance()["Settings"]["lesion_masks"]:
        logger.warning("%s took its lesions from a given mask, so its scores do not test the model", manual.scan.name)
    if mask.any() and (outside := 1 - is_intracranial(labels[mask]).mean()) > 0.25:
        logger.warning("%.0f%% of %s lies outside the brain. Check that it is aligned.", 100 * outside, manual.path)
    return mask


def _score_lesions(manual: Manual, approved: bool) -> dict[str, Any]:
    """Against an approved mask, the automatic one is scored, as the corrected one would be that very mask."""
    labels, applied = manual.onto_grid(manual.scan.image("dseg.nii.gz")), read_applied(manual.scan)
    if applied and applied.corrected and not approved:
        logger.warning("%s was corrected, so its scores do not test the model alone", manual.scan.name)
    found = manual.found_lesions(automatic=approved)
    return agreement.lesion_agreement(found, _lesion_mask(manual, labels), manual.volume.grid.voxel_mm3)


def _score_structures(manual: Manual) -> dict[int, dict[str, float]]:
    labels = manual.onto_grid(manual.scan.image("dseg.nii.gz"))
    scores = agreement.structure_agreement(labels, manual.labels(), manual.volume.grid.voxel_mm3)
    inside = [label.number for label in label_table().values() if label.intracranial]
    return {label: scores[label] for label in inside if label in scores}


def _trace(manual: Manual) -> tuple[dict[str, Any], np.ndarray] | None:
    """A scan's row, and its Dice at each threshold."""
    scan, labels = manual.scan, manual.onto_grid(manual.scan.image("dseg.nii.gz"))
    mask = _lesion_mask(manual, labels)
    if not mask.any():
        logger.warning("%s is left out: without manual lesions it has no Dice", scan.name)
        return None
    found = manual.found_lesions(automatic=True)
    current = {
        "current_threshold": scan.provenance()["Settings"]["lesion_threshold"],
        "current_dice": agreement.lesion_agreement(found, mask, manual.volume.grid.voxel_mm3)["dice"],
    }
    probability = manual.onto_grid(
        scan.image("label-L_probseg.nii.gz"), order=int(scan.has(FLAIR_MASK) and manual.space() == "FLAIR")
    )
    return _identity(scan) | current, agreement.dice_by_threshold(probability, mask)


def _by_band(scans: pd.DataFrame) -> pd.DataFrame:
    scored = scans.dropna(subset="band")
    parts = {band: scored[scored["band"] == band] for band in agreement.LOAD_BANDS} | {"all": scored}
    rows = [{"band": band, **agreement.summarise(part)} for band, part in parts.items() if len(part)]
    return pd.DataFrame(rows, columns=list(tables.BAND_COLUMNS))


def _by_structure(scores: list[dict[str, Any]]) -> pd.DataFrame:
    parts = pd.DataFrame(scores).groupby("label") if scores else []
    rows = [{"structure": label_table()[label].name, **agreement.summarise(part)} for label, part in parts]
    return pd.DataFrame(rows, columns=list(tables.STRUCTURE_COLUMNS))
