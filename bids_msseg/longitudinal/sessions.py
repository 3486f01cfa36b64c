"""Segmenting a participant's sessions together."""

import zlib
from collections.abc import Callable, Mapping

import jax

from bids_msseg.longitudinal.lesion_evidence import agreed_lesions, gather_evidence
from bids_msseg.longitudinal.midpoint import align_sessions
from bids_msseg.longitudinal.records import lesion_record
from bids_msseg.longitudinal.session_meshes import fit_sessions
from bids_msseg.longitudinal.subject_mesh import fit_subject
from bids_msseg.model.fit import fit_coarse
from bids_msseg.result import Segmentation
from bids_msseg.segmentation.alignment import align
from bids_msseg.segmentation.inputs import Source
from bids_msseg.segmentation.pipeline import computing, conclude, expect_scan, label_scan, read_scans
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
            expect_scan(scans[0])
        with stage("coarse fit"):
            fits = jax.block_until_ready([fit_coarse(scan.problem, scan.levels) for scan in scans])
        with stage("fine fit"):
            subject, alone = fit_subject([scan.problem for scan in scans], [scan.levels for scan in scans], fits)
            jax.block_until_ready(subject)
        with stage("matching"):
            matched = fit_sessions(scans, subject, alone)
            jax.block_until_ready([session.fit for session in matched])
        labelled = [label_scan(session.scan, session.fit, settings, stage) for session in matched]
        with stage("changes"):
            evidence = gather_evidence(labelled) if settings.lesions else [{} for _ in names]
        results = {}
        for name, session, own, against in zip(names, matched, labelled, evidence, strict=True):
            if own.lesions is not None and own.scan.given_lesions is None and settings.lesion_model == "refined":
                own = own._replace(lesions=agreed_lesions(own.lesions, list(against.values())))
            result = conclude(
                own, settings, stage, {SESSION_AGREEMENT: session.match.agreement} if session.match else {}
            )
            result.fit.update(session.record)
            if against:
                result.fit.update(lesion_record(own, result, {names[other]: each for other, each in against.items()}))
            results[name] = result
    return {name: results[name] for name in sessions}
