"""Segmenting a participant's sessions together, or a new session against frozen ones."""

import zlib
from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import jax
import numpy as np

from bids_msseg.errors import InputError
from bids_msseg.images.resampling import resample
from bids_msseg.longitudinal.change_detection import PairComparison, compare_pairs, with_gains
from bids_msseg.longitudinal.midpoint import align_sessions
from bids_msseg.longitudinal.records import comparison_record, differences_record
from bids_msseg.longitudinal.session_meshes import Session, fit_sessions
from bids_msseg.longitudinal.subject_mesh import fit_subject
from bids_msseg.model.fit import fit_coarse, fit_fine, fit_in_place
from bids_msseg.result import SegmentedScan
from bids_msseg.saved_fit import Reference, SavedFit
from bids_msseg.segmentation.alignment import Transforms, align
from bids_msseg.segmentation.devices import computing
from bids_msseg.segmentation.inputs import Images, Mask
from bids_msseg.segmentation.labelling import label_voxels
from bids_msseg.segmentation.pipeline import FittedScan, conclude, label_scan, read_scans
from bids_msseg.segmentation.preparation import prepare_scan
from bids_msseg.segmentation.stopwatch import Stopwatch
from bids_msseg.segmentation.verdict import SESSION_AGREEMENT
from bids_msseg.settings import Settings


class FrozenSession(NamedTuple):
    """A finished session's images, and what was saved of its fit. `transforms` has one for each image."""

    images: Images
    transforms: Transforms
    fit: SavedFit


def segment_sessions(
    sessions: Mapping[str, Images],
    settings: Settings,
    *,
    lesion_masks: Mapping[str, Mask] | None = None,
    on_stage: Callable[[str], None] | None = None,
) -> dict[str, SegmentedScan]:
    """Each session's result, on its own grid. Their atlas transforms differ only by the motion between them.

    The stage times are those of all sessions together.
    """
    stage = Stopwatch(on_stage)
    with computing(settings):
        with stage("read"):
            given = [(lesion_masks or {}).get(name) for name in sessions]
            read, read_masks, trained = read_scans(list(sessions.values()), given, settings)
            # Every step is symmetric, but rounding depends on the order of sums, so the contents fix that order.
            ordered = sorted(
                zip(sessions, read, read_masks, strict=True),
                key=lambda own: [zlib.crc32(each.data.data) for each in own[1].values()],
            )
            names, contrasts, masks = zip(*ordered, strict=True)
        with stage("align"):
            transforms = align_sessions(contrasts, [align(each, trained) for each in contrasts], trained)
            scans = [prepare_scan(*each, trained, settings) for each in zip(contrasts, transforms, masks, strict=True)]
        with stage("coarse fit"):
            fits = jax.block_until_ready([fit_coarse(scan.problem, scan.levels) for scan in scans])
        with stage("fine fit"):
            subject, alone = fit_subject([scan.problem for scan in scans], [scan.levels for scan in scans], fits)
            jax.block_until_ready(subject)
        with stage("matching"):
            registered = fit_sessions(scans, subject, alone)
            jax.block_until_ready([session.fit for session in registered])
        labelled = [label_scan(session.scan, session.fit, settings, stage) for session in registered]
        with stage("changes"):
            sought = settings.lesions and not lesion_masks
            comparisons = compare_pairs(labelled, dict.fromkeys(combinations(range(len(names)), 2), sought))
        results = {}
        for name, session, own, against in zip(names, registered, labelled, comparisons, strict=True):
            others = {names[index]: comparison for index, comparison in against.items()}
            results[name] = _conclude_session(session, own, others, (), settings, stage)
    return {name: results[name] for name in sessions}


def segment_against(
    frozen: Mapping[str, FrozenSession],
    name: str,
    images: Images,
    settings: Settings,
    *,
    lesion_mask: Mask | None = None,
    on_stage: Callable[[str], None] | None = None,
) -> SegmentedScan:
    """The result of a new session. `frozen` has the first session, and then the latest if that is another.

    The first session's placement and mesh stand for the subject. The sessions are then registered and compared as in a
    joint fit, and the new result keeps the frozen sessions' side of that too.
    """
    stage, stored, new = Stopwatch(on_stage), list(frozen.values()), len(frozen)
    with computing(settings):
        with stage("read"):
            sources = [*(each.images for each in stored), images]
            contrasts, masks, trained = read_scans(sources, [*[None] * new, lesion_mask], settings)
        subject = jax.device_put(stored[0].fit.parameters.node_positions.astype(np.float32))
        if subject.shape != trained.fine.nodes.shape:
            raise InputError(f"{next(iter(frozen))} was fitted with another atlas. Name that one with --atlas-dir.")
        with stage("align"):
            alone = [*(each.transforms for each in stored), align(contrasts[new], trained)]
            placed = align_sessions(contrasts, alone, trained)
            to_first = alone[0]["atlas"] @ np.linalg.inv(placed[0]["atlas"])
            transforms = [own | {"atlas": to_first @ own["atlas"]} for own in placed]
            scans = [prepare_scan(*each, trained, settings) for each in zip(contrasts, transforms, masks, strict=True)]
        # Only its intensity model is kept. The level of CSF depends on the way there, and volumes on that level.
        with stage("coarse fit"):
            fit = jax.block_until_ready(fit_coarse(scans[new].problem, scans[new].levels))
        with stage("fine fit"):
            fit = jax.block_until_ready(fit_fine(scans[new].problem, scans[new].levels, fit))
        with stage("matching"):
            fits = [fit_in_place(scan.problem, scan.levels[1], subject) for scan in scans[:new]]
            registered = fit_sessions(scans, subject, [*fits, fit], subject_is_first=True)
            jax.block_until_ready([session.fit for session in registered])
        own = label_scan(registered[new].scan, registered[new].fit, settings, stage)
        with stage("changes"):
            earlier = [_with_saved_lesions(*each) for each in zip(registered, stored, strict=False)]
            # Lesions are reported against the latest session alone.
            sought = {(index, new): settings.lesions and not lesion_mask and index == new - 1 for index in range(new)}
            comparisons, names, references = compare_pairs([*earlier, own], sought), list(frozen), []
            for index, against in enumerate(comparisons[:new]):
                record = None
                if against and settings.lesions:
                    record = comparison_record(earlier[index], stored[index].fit.lesions, {name: against[new]})
                references.append(Reference(names[index], registered[index].tracking, record))
        others = {names[index]: comparison for index, comparison in comparisons[new].items()}
        return _conclude_session(registered[new], own, others, tuple(references), settings, stage)


def _with_saved_lesions(session: Session, stored: FrozenSession) -> FittedScan:
    scan, candidates = session.scan, stored.fit.lesions
    probability = np.zeros(scan.native_grid.shape, np.float32)
    probability.flat[candidates.voxels] = candidates.probability
    lesions = resample(probability, scan.native_grid, scan.voxels.grid)[scan.voxels.mask]
    return FittedScan(scan, session.fit, label_voxels(scan, session.fit), lesions)


def _conclude_session(
    session: Session,
    fitted: FittedScan,
    others: Mapping[str, PairComparison],
    references: tuple[Reference, ...],
    settings: Settings,
    stage: Stopwatch,
) -> SegmentedScan:
    if settings.lesion_model == "refined":
        fitted = with_gains(fitted, list(others.values()))
    agreement = {SESSION_AGREEMENT: session.registration.agreement} if session.registration else {}
    result = conclude(fitted, settings, stage, agreement)
    saved = SavedFit.from_arrays(result.fit)._replace(tracking=session.tracking, references=references)
    if others:
        comparisons = comparison_record(fitted, saved.lesions, others) if settings.lesions else None
        saved = saved._replace(comparisons=comparisons, differences=differences_record(others))
    return replace(result, fit=saved.arrays())
