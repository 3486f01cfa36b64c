"""The page of one participant, drawn from saved derivatives alone."""

import logging
import math
from functools import partial
from pathlib import Path
from typing import Any

from bids_msseg.atlas.labels import LESION, MAIN_STRUCTURES, label_table
from bids_msseg.atlas.parcels import cortical_structures, lobes
from bids_msseg.derivatives.applied import read_applied
from bids_msseg.derivatives.change_files import REMEASURE, ChangeFiles
from bids_msseg.derivatives.measures import damaged_structures, label_names, read_measures, region_column
from bids_msseg.derivatives.saved import POST_CONTRAST_IMAGE, SavedScan, corrected_suffix, find_scans
from bids_msseg.errors import InputError
from bids_msseg.files import atomic_write
from bids_msseg.lesions.description import COUNTED_MM
from bids_msseg.lesions.regions import REGIONS
from bids_msseg.reports import exclusion_sheet, model_checks, page
from bids_msseg.reports.changes import describe_changes
from bids_msseg.reports.corrections import review_methods
from bids_msseg.reports.methods import segmentation_methods
from bids_msseg.reports.slices import DIVERGING, SEQUENTIAL, Frame
from bids_msseg.reports.summary import summarise
from bids_msseg.reports.surface import paint_surface
from bids_msseg.reports.trouble import draw_trouble
from bids_msseg.reports.viewer import Backdrop, draw_planes
from bids_msseg.threads import each, together

logger = logging.getLogger(__name__)


def load_templates() -> None:
    """Compile them ahead of the first report."""
    page.load("base.html", "parts.html", "participant.html", "scan.html")


def write_participant_report(output_dir: Path, participant: str) -> Path:
    """Write `sub-<participant>.html` with every session, failed ones included, and return its path."""
    drawn, scans = page.now(), find_scans(Path(output_dir), participant)
    if not scans:
        raise InputError(f"{output_dir} has no results for sub-{participant}. Run the participant level first.")
    described, files = [_describe(scan) for scan in scans], ChangeFiles(Path(output_dir), participant)
    change_damage = files.damage()
    damage = [" ".join(own["quality"]["Reasons"]) for own in described if own["quality"]["Status"] == "damaged"]
    damage += [" ".join([*change_damage, REMEASURE])] if change_damage else []
    for sentences in damage:
        logger.warning("%s", sentences)
    changes = None if damage else describe_changes(Path(output_dir), participant)
    html = page.render(
        "participant.html",
        drawn,
        summary=summarise(described, changes, bool(damage)),
        title=f"sub-{participant}",
        scans=described,
        changes=changes,
        change_damage=[*change_damage, REMEASURE] if change_damage else [],
        diverging=DIVERGING,
        counted_mm=COUNTED_MM,
    )
    path = Path(output_dir) / f"sub-{participant}.html"
    atomic_write(path, html)
    return path


def _describe(scan: SavedScan) -> dict[str, Any]:
    quality = scan.quality()
    about = {"scan": scan, "quality": quality, "provenance": None, "numbers": None, "figures": None, "applied": None}
    if quality["Status"] in ("missing", "damaged") or (quality["Status"] == "fail" and not scan.has("dseg.json")):
        return about
    provenance = scan.provenance()
    measures = read_measures(scan, quality, provenance)
    lesions = scan.lesions() if "lesion_count" in measures else None
    # A failed scan's pictures show what went wrong, but its numbers must not be used.
    more = {"cortex": _cortex(scan, measures), "possible": scan.possible_lesions()}
    numbers = None if quality["Status"] == "fail" else _numbers(measures, lesions) | more
    applied = read_applied(scan)
    return about | {
        "provenance": provenance,
        "numbers": numbers,
        "figures": _figures(scan, provenance, lesions),
        "applied": applied,
        "methods": f"{segmentation_methods([provenance])} {review_methods([applied])}".strip(),
        "damaged": damaged_structures(scan, quality),
    }


def _numbers(measures: dict[str, Any], lesions: list[dict[str, Any]] | None) -> dict[str, Any]:
    structures = {name: {half: measures[half] / 1000 for half in label_names(name)} for name in MAIN_STRUCTURES}
    if lesions is None:
        return {"measures": measures, "structures": structures, "regions": None}
    counted = [lesion["region"] for lesion in lesions if lesion["longest_axis_mm"] >= COUNTED_MM]
    # Releases before 0.3.0 did not measure the long axis.
    measured = not any(math.isnan(lesion["longest_axis_mm"]) for lesion in lesions)
    regions = {
        region: {
            "count": measures[region_column(region, "count")],
            "counted": counted.count(region) if measured else None,
            "ml": measures[region_column(region, "volume_mm3")] / 1000,
        }
        for region in REGIONS
    }
    return {
        "measures": measures,
        "structures": structures,
        "regions": regions,
        "counted": len(counted) if measured else None,
    }


def _cortex(scan: SavedScan, measures: dict[str, Any]) -> dict[str, Any] | None:
    ml = {
        name: [measures[side] / 1000 for side in sides]
        for name, sides in cortical_structures().items()
        if sides[0] in measures
    }
    surface = paint_surface(scan.root, {name: sum(sides) / 2 for name, sides in ml.items()}, SEQUENTIAL[::-1])
    halves = {name: dict(zip(cortical_structures()[name], ml[name], strict=True)) for name in lobes() if ml}
    return {"lobes": halves, "surface": surface} if ml else None


def _figures(
    scan: SavedScan, provenance: dict[str, Any], lesions: list[dict[str, Any]] | None
) -> dict[str, Any] | None:
    suffixes = {name: corrected_suffix(name, provenance["Reference"]) for name in provenance["Contrasts"]}
    if not all(map(scan.has, ["dseg.nii.gz", "fit.npz", *suffixes.values()])):
        return None
    saved = scan.fit()
    fit, trouble = saved.parameters, saved.trouble
    shown = suffixes | ({"Post-contrast": POST_CONTRAST_IMAGE} if scan.has(POST_CONTRAST_IMAGE) else {})
    frame, *images = together(
        lambda: Frame.around(scan.image("dseg.nii.gz")), *(partial(scan.image, suffix) for suffix in shown.values())
    )
    backdrops = dict(zip(shown, each(partial(Backdrop.within, frame), images), strict=True))
    contrasts = {name: backdrops[name] for name in suffixes}
    planes, bias, alignment = together(
        lambda: draw_planes(frame, backdrops, lesions or []),
        lambda: model_checks.draw_bias(frame, contrasts, fit, scan.transform("atlas")),
        lambda: model_checks.draw_alignment(frame, contrasts) if len(contrasts) > 1 else None,
    )
    exclusion_sheet.save_picture(scan, frame, contrasts)
    histograms, histogram_keys = model_checks.draw_histograms(contrasts, fit)
    colours = {label.structure: label.color for label in label_table().values()}
    return {
        "planes": planes,
        "lesions": lesions,
        "backdrops": list(backdrops),
        "largest": max(range(len(lesions)), key=lambda row: lesions[row]["volume_mm3"]) if lesions else None,
        "lesion_contrast": next(name for name in ("FLAIR", "T2w", provenance["Reference"]) if name in contrasts),
        "lesion_colour": label_table()[LESION].color,
        "colours": {name: colours[name] for name in (*MAIN_STRUCTURES, "VentralDC", "choroid-plexus", "CSF")},
        "alignment": alignment,
        "trouble": [] if trouble is None else draw_trouble(frame, contrasts[provenance["Reference"]], trouble),
        "bias": bias,
        "histograms": histograms,
        "histogram_keys": histogram_keys,
    }
