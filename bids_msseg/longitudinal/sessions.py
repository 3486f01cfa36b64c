"""Segmenting a participant's sessions together."""

import zlib
from collections.abc import Callable, Mapping
from dataclasses import replace

import jax

from bids_msseg.longitudinal.change_detection import PairComparison, agreed_lesions, compare_pairs
from bids_msseg.longitudinal.midpoint import align_sessions
from bids_msseg.longitudinal.records import comparison_record
from bids_msseg.longitudinal.session_meshes import Session, fit_sessions
from bids_msseg.longitudinal.subject_mesh import fit_subject
from bids_msseg.model.fit import fit_coarse
from bids_msseg.result import Segmentation
from bids_msseg.saved_fit import SavedFit
from bids_msseg.segmentation.alignment import align
from bids_msseg.segmentation.inputs import Source
from bids_msseg.segmentation.pipeline import FittedScan, computing, conclude, label_scan, read_scans
from bids_msseg.segmentation.preparation import prepare_scan
from bids_msseg.segmentation.stopwatch import Stopwatch
from bids_msseg.segmentation.verdict import SESSION_AGREEMENT
from bids_msseg.settings import Settings


def segment_sessions(
    sessions: Mapping[str, Mapping[str, Source]],
    settings: Settings,
    *,
    lesion_masks: Mapping[str, Source] | None = None,
    on_stage: Callable[[str], None] | None = None,
) -> dict[str, Segmentation]:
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
            comparisons = compare_pairs(labelled) if settings.lesions else [{} for _ in names]
        results = {}
        for name, session, own, against in zip(names, registered, labelled, comparisons, strict=True):
            others = {names[index]: comparison for index, comparison in against.items()}
            results[name] = _conclude_session(session, own, others, settings, stage)
    return {name: results[name] for name in sessions}


def _conclude_session(
    session: Session, fitted: FittedScan, others: Mapping[str, PairComparison], settings: Settings, stage: Stopwatch
) -> Segmentation:
    if fitted.lesions is not None and fitted.scan.given_lesions is None and settings.lesion_model == "refined":
        fitted = fitted._replace(lesions=agreed_lesions(fitted.lesions, list(others.values())))
    agreement = {SESSION_AGREEMENT: session.registration.agreement} if session.registration else {}
    result = conclude(fitted, settings, stage, agreement)
    saved = SavedFit.from_arrays(result.fit)
    comparisons = comparison_record(fitted, saved.lesions, others) if others else None
    return replace(result, fit=saved._replace(tracking=session.tracking, comparisons=comparisons).arrays())
