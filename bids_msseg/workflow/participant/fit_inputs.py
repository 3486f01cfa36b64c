"""What a fit needs, gathered so that it can run in this process or in the GPU's."""

import logging
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from importlib import import_module
from typing import TYPE_CHECKING, NamedTuple

from bids_msseg.dataset.scan import Scan
from bids_msseg.derivatives.saved import SavedScan
from bids_msseg.images.loading import load_volume
from bids_msseg.images.volume import Volume
from bids_msseg.segmentation.inputs import Contrast, read_contrasts
from bids_msseg.settings import Settings
from bids_msseg.threads import together
from bids_msseg.workflow.participant.freezing import restore
from bids_msseg.workflow.participant.gpu_worker import Fitting
from bids_msseg.workflow.participant.job import Job

if TYPE_CHECKING:
    from bids_msseg.longitudinal.sessions import FrozenSession
    from bids_msseg.result import SegmentedScan

logger = logging.getLogger(__name__)

Announce = Callable[[str], None]


def name_of(scans: Sequence[Scan]) -> str:
    return scans[0].name if len(scans) == 1 else f"sub-{scans[0].participant}"


class _Images(NamedTuple):
    scan: Scan
    contrasts: Mapping[str, Contrast]
    lesion_mask: Volume | None


def _images(scan: Scan) -> _Images:
    contrasts = read_contrasts(scan.paths)
    return _Images(scan, contrasts, load_volume(scan.lesion_mask, mask=True) if scan.lesion_mask else None)


def fitting_of(scans: Sequence[Scan], references: Sequence[SavedScan], job: Job, announce: Announce) -> Fitting:
    """Read all the images. That needs no JAX, which is imported meanwhile."""
    frozen = {each.name: restore(each, job) for each in references}
    if references:
        names = " and ".join(f"ses-{each.session}" for each in references)
        logger.info("%s: fitting against %s", scans[0].name, names)
    elif len(scans) > 1:
        logger.info("%s: fitting together %s", name_of(scans), ", ".join(f"ses-{scan.session}" for scan in scans))
    frozen = {name: own._replace(images=read_contrasts(own.images)) for name, own in frozen.items()}
    sessions, _ = together(lambda: list(map(_images, scans)), partial(import_module, "bids_msseg.compilation.jit"))
    return partial(_fit, sessions, frozen, announce)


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
