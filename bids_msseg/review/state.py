"""A scan's lesions and changes with all decisions so far, as the page lists and outlines them."""

import base64
from collections import Counter
from typing import Any

import numpy as np
from jaxtyping import Float
from nibabel.affines import apply_affine

from bids_msseg.corrections.approved import CHANGED, has_changed
from bids_msseg.corrections.decisions import ON_CHANGES, Decision, standing, verdict_of
from bids_msseg.corrections.outcomes import problems
from bids_msseg.corrections.pending import Corrections, corrections_of
from bids_msseg.corrections.review import CorrectedChanges, CorrectedLesions, counts_as_change
from bids_msseg.derivatives.saved import has_enhancement
from bids_msseg.errors import InputError
from bids_msseg.lesions.description import connected_lesions
from bids_msseg.lesions.kinds import ENHANCING, lesion_kinds
from bids_msseg.longitudinal import revised
from bids_msseg.review.listing import probability_of, uncertainty
from bids_msseg.review.view import ScanView

Item = dict[str, Any]


def signed(decision: Decision) -> dict[str, Any]:
    return {name: getattr(decision, name) for name in ("action", "reviewer", "date", "reason")}


def last_of(corrections: Corrections, reviewer: str) -> Decision | None:
    """The reviewer's latest decision that can be undone. One that is part of an edited mask cannot."""
    fixed = corrections.in_mask()
    own = [each for index, each in standing(corrections.decisions).items() if index not in fixed]
    return next((each for each in reversed(own) if each.reviewer == reviewer), None)


def describe_lesions(view: ScanView, corrections: Corrections) -> dict[str, Any]:
    verdict, result = verdict_of(corrections.decisions), view.result
    about = {"verdict": verdict and signed(verdict), "decisions": len(corrections.decisions)}
    if not result.record["Settings"]["lesions"]:
        return about | {"items": [], "load": None, "problems": list(problems(corrections, None, None))}
    lesions, ml = CorrectedLesions(result, corrections), result.grid.voxel_mm3 / 1000
    rows = {own.tobytes(): row for own, row in zip([*result.lesions, *result.possible], result.rows, strict=False)}
    items: list[Item] = []
    spacing, labels, enhanced = result.grid.spacing, result.structures, has_enhancement(result.record)
    for outline in lesions.outlines.all:
        is_decided = outline.decided_by is not None and outline.kind != "change"
        if outline.kind in ("lesion", "possible") or outline.is_lesion or is_decided:
            row = rows.get(outline.voxels.tobytes(), {})
            decision = None if outline.decided_by is None else corrections.decisions[outline.decided_by]
            kind = row or (lesion_kinds([outline.voxels], labels, spacing, result.t1)[0] if enhanced else {})
            judged = lesions.judgement_of(outline.voxels)
            place = {
                "kind": outline.kind,
                "number": row.get("lesion") or view.number_at(outline.voxels),
                "region": row.get("region"),
                "enhancement": gain if isinstance(gain := kind.get("enhancement"), float) else None,
                "enhancing": (judged.kind if judged else kind).get("enhancing") is True,
            }
            items.append(place | _item(view, outline.voxels, outline.is_lesion, probability_of(row), decision))
    notes = list(problems(corrections, lesions, None, but=ON_CHANGES))
    return about | {
        "items": sorted(items, key=_order),
        "load": {
            "ml": np.count_nonzero(lesions.mask) * ml,
            "count": int(connected_lesions(lesions.mask)[1].max(initial=-1)) + 1,
            "automatic_ml": len(result.mask_voxels) * ml,
            "automatic_count": len(result.lesions),
        },
        "problems": notes + [CHANGED] * has_changed(view.scan, corrections.decisions),
    }


def _order(item: Item) -> tuple:
    """Those that seem to enhance come first, since each is an endpoint. Then come the least certain."""
    return item["kind"] == "added", (item["enhancement"] or 0) < ENHANCING, -uncertainty(item["probability"])


def describe_changes(view: ScanView) -> dict[str, Any]:
    result = view.result
    if result.earlier is None or result.comparison is None:
        raise InputError("This scan's lesions were not compared with an earlier session's.")
    earlier, later = (CorrectedLesions(own, corrections_of(own.scan)) for own in (result.earlier, result))
    changes, items = CorrectedChanges(earlier, later), []
    listed = revised.doubtful_and_counted(changes.proposed)
    listed += [each for each in changes.proposed.lesions if id(each) in changes.latest and not counts_as_change(each)]
    for change in listed:
        index, part = changes.latest.get(id(change)), revised.changed_part(changes.before, changes.after, change)
        decision = None if index is None else later.corrections.decisions[index]
        counts = counts_as_change(change) if index is None else changes.accepts(index)
        item = _item(view, part[1:] if len(part) > 1 else part, counts, probability_of(change.row), decision, part[0])
        item["number"] = view.number_at(changes.after.voxels[change.gained if len(change.gained) else change.new])
        item["mm3"] = change.row["gained_mm3"] + change.row["lost_mm3"]
        items.append(item | {"kind": change.row["change"], "possible": change.is_possible})
    return {
        "items": sorted(items, key=lambda item: -uncertainty(item["probability"])),
        "counts": Counter(each.row["change"] for each in changes.final.lesions),
        "problems": list(problems(later.corrections, later, changes)),
    }


def _item(
    view: ScanView,
    voxels: Float[np.ndarray, "n 3"],
    counts: bool,
    probability: float | None,
    decision: Decision | None,
    centre: Float[np.ndarray, "3"] | None = None,
) -> Item:
    """Its position is one of its own voxels, which is the surest way to name it again."""
    grid, shape = view.result.grid, view.frame.labels.shape
    if centre is None:
        centre = voxels[np.linalg.norm((voxels - voxels.mean(axis=0)) * grid.spacing, axis=1).argmin()]
    shown = view.in_frame(voxels)
    flat = np.ravel_multi_index(tuple(shown[((shown >= 0) & (shown < shape)).all(axis=1)].T), shape, order="F")
    return {
        "position": apply_affine(grid.affine, centre).round(2).tolist(),
        "voxel": view.in_frame(centre).clip(0, np.array(shape) - 1).tolist(),
        "voxels": base64.b64encode(flat.astype("<u4").tobytes()).decode(),
        "mm3": len(voxels) * grid.voxel_mm3,
        "counts": bool(counts),
        "probability": probability,
        "decision": decision and signed(decision),
    }
