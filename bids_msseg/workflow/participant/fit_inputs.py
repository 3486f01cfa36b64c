"""What a fit needs, gathered so that it can run in this process or in the GPU's."""

import logging
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

from bids_msseg.dataset.scan import Scan
from bids_msseg.derivatives.saved import SavedScan
from bids_msseg.images.loading import load_volume
from bids_msseg.settings import Settings
from bids_msseg.workflow.participant.freezing import restore
from bids_msseg.workflow.participant.gpu_worker import Fitting
from bids_msseg.workflow.participant.job import Job
from bids_msseg.workflow.participant.workers import parent_serves

if TYPE_CHECKING:
    from bids_msseg.longitudinal.sessions import FrozenSession
    from bids_msseg.result import SegmentedScan

logger = logging.getLogger(__name__)

Announce = Callable[[str], None]


def name_of(scans: Sequence[Scan]) -> str:
    return scans[0].name if len(scans) == 1 else f"sub-{scans[0].participant}"


class _Images(NamedTuple):
    """A scan's images and its lesion mask: their paths, or what they hold if another process is to fit them."""

    scan: Scan
    contrasts: Mapping[str, Any]
    lesion_mask: Any


def _contrasts(paths: Mapping[str, Any]) -> Mapping[str, Any]:
    from bids_msseg.segmentation.inputs import read_contrasts

    return read_contrasts(paths) if parent_serves() else paths


def _images(scan: Scan) -> _Images:
    mask = load_volume(scan.lesion_mask, mask=True) if scan.lesion_mask and parent_serves() else scan.lesion_mask
    return _Images(scan, _contrasts(scan.paths), mask)


def fitting_of(scans: Sequence[Scan], references: Sequence[SavedScan], job: Job, announce: Announce) -> Fitting:
    frozen = {each.name: restore(each, job) for each in references}
    if references:
        sessions = " and ".join(f"ses-{each.session}" for each in references)
        logger.info("%s: fitting against %s", scans[0].name, sessions)
    elif len(scans) > 1:
        logger.info("%s: fitting together %s", name_of(scans), ", ".join(f"ses-{scan.session}" for scan in scans))
    frozen = {name: own._replace(images=_contrasts(own.images)) for name, own in frozen.items()}
    return partial(_fit, list(map(_images, scans)), frozen, announce)


def _fit_alone(images: _Images, settings: Settings, announce: Announce) -> "SegmentedScan":
    from bids_msseg.segmentation.pipeline import segment_scan

    return segment_scan(images.contrasts, settings, lesion_mask=images.lesion_mask, on_stage=announce)


def _fit(
    sessions: Sequence[_Images], frozen: Mapping[str, "FrozenSession"], announce: Announce, settings: Settings
) -> "list[SegmentedScan]":
    if len(sessions) == 1 and not frozen:
        return [_fit_alone(sessions[0], settings, announce)]
    from bids_msseg.longitudinal.sessions import segment_against, segment_sessions

    if frozen:
        ((scan, contrasts, mask),) = sessions
        return [segment_against(frozen, scan.name, contrasts, settings, lesion_mask=mask, on_stage=announce)]
    images = {own.scan.name: own.contrasts for own in sessions}
    masks = {own.scan.name: own.lesion_mask for own in sessions if own.lesion_mask is not None}
    return list(segment_sessions(images, settings, lesion_masks=masks, on_stage=announce).values())
