"""`bids-msseg-tools train-prior`: new node probabilities from labelled scans."""

import argparse
import logging
import math
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from bids_msseg.cli.console import DONE, FAILED, log_file
from bids_msseg.cli.options import start_process, without_prefix
from bids_msseg.cli.train_shape import add_training_options
from bids_msseg.dataset.scan import Scan
from bids_msseg.derivatives.folder import check_output_folder
from bids_msseg.errors import InputError
from bids_msseg.settings import CONTRASTS, Settings
from bids_msseg.training.settings import DEFAULT_PRIOR_SCANS

if TYPE_CHECKING:
    from bids_msseg.derivatives.saved import SavedScan

    LabelFiles = dict[SavedScan, Path]

logger = logging.getLogger(__name__)


def add_parser(subparsers: argparse._SubParsersAction) -> None:
    summary = "learn where lesions and structures lie from labelled scans, and write a new atlas"
    parser = subparsers.add_parser("train-prior", help=summary, description=summary)
    add = parser.add_argument
    add("bids_dir", type=Path, metavar="BIDS_DIR", help="the BIDS dataset with the scans")
    add("manual_dir", type=Path, metavar="MANUAL_DIR", help="their lesion masks, label maps or both, as for evaluate")
    add_training_options(parser)
    add(
        "--prior-scans",
        type=_weight,
        default=DEFAULT_PRIOR_SCANS,
        metavar="N",
        help="how many scans the existing atlas counts as; 0 learns from yours alone (default: %(default)g)",
    )
    several = {"nargs": "+", "action": "extend"}
    add("--participant-label", **several, type=without_prefix("sub-"), metavar="LABEL", help="only these participants")
    add("--contrasts", **several, choices=CONTRASTS, metavar="CONTRAST", help="fit the mesh to exactly these")
    add("--bids-filter-file", type=Path, metavar="FILE", help="the entities that each image must have")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    limits = start_process(args)

    from bids_msseg.atlas.cache import atlas_folder
    from bids_msseg.derivatives.saved import UNUSABLE
    from bids_msseg.segmentation.devices import computing
    from bids_msseg.training.new_atlas import work_folder
    from bids_msseg.training.prior import train_prior
    from bids_msseg.workflow.participant.level import prepare_job, run_participants

    work = work_folder(args.new_atlas)
    check_output_folder(work, args.bids_dir, args.manual_dir)
    masks, maps = _find_labels(args, work)
    scans, settings = _find_scans(args, masks, maps), Settings(atlas_dir=args.atlas_dir, device=args.device)
    with log_file(work):
        run_participants(scans, prepare_job(args.bids_dir, work, settings, overwrite=False), limits)
        failed = {scan for scan in masks | maps if scan.quality()["Status"] in UNUSABLE or scan.has("failure.json")}
        if len(failed) == len(scans):
            logger.error("No scan could be fitted, so no atlas was made.")
            return FAILED
        with computing(settings):
            train_prior(
                _without(masks, failed),
                _without(maps, failed),
                atlas_folder(args.atlas_dir),
                args.new_atlas,
                args.prior_scans,
            )
        if failed:
            logger.error(
                "These failed, and the atlas was made without them: %s", ", ".join(sorted(s.name for s in failed))
            )
        return FAILED if failed else DONE


def _weight(text: str) -> float:
    if not 0 <= float(text) < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number of at least 0")
    return float(text)


def _without(labelled: "LabelFiles", unwanted: Collection["SavedScan"]) -> "LabelFiles":
    return {scan: path for scan, path in labelled.items() if scan not in unwanted}


def _find_labels(args: argparse.Namespace, work: Path) -> tuple["LabelFiles", "LabelFiles"]:
    """The chosen participants' lesion masks and label maps."""
    from bids_msseg.dataset.entities import select_labels
    from bids_msseg.derivatives.manual import LABEL_MAP, LESION_MASK, find_manual

    masks, maps = (find_manual(work, args.manual_dir, kind) for kind in (LESION_MASK, LABEL_MAP))
    if not (people := {scan.participant for scan in masks | maps}):
        raise InputError(
            f"{args.manual_dir} has no labels to learn from. "
            f"Name them sub-X/[ses-Y/]anat/<scan>_{LESION_MASK}.nii.gz or <scan>_{LABEL_MAP}.nii.gz."
        )
    chosen = select_labels(args.participant_label, people, "sub-", args.manual_dir)
    others = {scan for scan in masks | maps if scan.participant not in chosen}
    return _without(masks, others), _without(maps, others)


def _find_scans(args: argparse.Namespace, masks: "LabelFiles", maps: "LabelFiles") -> list[Scan]:
    """The images of the labelled scans. Known lesions are left out of the fit."""
    from bids_msseg.dataset.discovery import Query, find_scans

    labelled = {scan.name: masks.get(scan) for scan in masks | maps}
    people = sorted({scan.participant for scan in masks | maps})
    found = find_scans(
        args.bids_dir, Query(participants=people, contrasts=args.contrasts, filter_file=args.bids_filter_file)
    )
    if missing := sorted(labelled.keys() - {scan.name for scan in found}):
        raise InputError(f"{args.bids_dir} has no images for {', '.join(missing)}. Add them, or remove their labels.")
    return [replace(scan, lesion_mask=labelled[scan.name]) for scan in found if scan.name in labelled]
