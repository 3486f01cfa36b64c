"""The part of a participant's page that shows change between sessions."""

from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from markupsafe import Markup
from nibabel import Nifti1Image
from nibabel.affines import apply_affine
from scipy import ndimage

from bids_msseg.atlas.labels import MAIN_STRUCTURES, WHOLE_BRAIN
from bids_msseg.atlas.parcels import lobes
from bids_msseg.derivatives.change_files import MAP, ChangeFiles
from bids_msseg.derivatives.change_tables import LESION_LOAD
from bids_msseg.derivatives.saved import SavedScan, corrected_suffix, read_change_table, saved_sessions
from bids_msseg.longitudinal.lesion_changes import CHANGES
from bids_msseg.reports import shapes, svg
from bids_msseg.reports.charts import Axis, Chart
from bids_msseg.reports.page import number, plain_name
from bids_msseg.reports.slices import AXIAL, DIVERGING, grey_strip, outline_strip
from bids_msseg.reports.surface import paint_surface

MOST_PICTURED = 60
PATCH_MM, PATCH_PIXELS, RING_MM = 60.0, 144, 3.0
_RINGS = ["#f0a04b"] * 3

ChangeRow = dict[str, Any]


class Tally(NamedTuple):
    """What became of the lesions between two sessions, by kind of change, and the number of possible changes."""

    earlier: str
    later: str
    counts: Counter[str]
    possible: int


def describe_changes(output_dir: Path, participant: str) -> dict[str, Any] | None:
    """What the page shows of the saved changes, if there are any."""
    files = ChangeFiles(output_dir, participant)
    if (record := files.record()) is None:
        return None
    years = saved_sessions(files, record)
    scans = {f"ses-{scan.session}": scan for scan in years}
    rows = {(row["structure"], row["from_session"], row["to_session"]): row for row in read_change_table(files.volumes)}
    first, *later = scans
    steps = list(zip(scans, later, strict=False))
    shown = [
        name for name in (WHOLE_BRAIN, *MAIN_STRUCTURES, *lobes(), LESION_LOAD) if (name, first, later[-1]) in rows
    ]
    volumes = {
        name: [rows[name, *steps[0]]["from_volume_mm3"], *(rows[name, *step]["to_volume_mm3"] for step in steps)]
        for name in shown
    }
    # Earlier releases gave no errors, and compared only the last session with the first.
    errors = {
        name: [0, *(rows.get((name, first, each), {}).get("standard_error_percent") for each in later)]
        for name in shown
    }
    lesions = read_change_table(files.lesions) if files.lesions.exists() else []
    possible = read_change_table(files.possible) if files.possible.exists() else []
    by_step = {
        step: [[row for row in table if row["to_session"] == step[1]] for table in (lesions, possible)]
        for step in steps
    }
    # Two sessions without lesions have no rows, but they have a map if their lesions were compared.
    mapped = {
        name
        for name, scan in scans.items()
        if any(each.endswith(f"{scan.name}_{MAP}.nii.gz") for each in record["Outputs"])
    }
    return {
        "sessions": list(scans),
        "tallies": [
            Tally(old, new, Counter(row["change"] for row in own), len(doubtful))
            for (old, new), (own, doubtful) in by_step.items()
            if own or doubtful or new in mapped
        ],
        "cautions": record["Cautions"],
        "charts": [_trajectory(name, np.array(volumes[name]), np.array(errors[name], float), years) for name in shown],
        "surface": _paint_changes(output_dir, [row for key, row in rows.items() if key[1:] == (first, later[-1])]),
        "overall": [rows[name, first, later[-1]] for name in shown],
        "kinds": list(CHANGES),
        "steps": [_describe_step(scans[old], scans[new], *own) for (old, new), own in by_step.items() if any(own)],
    }


def _paint_changes(output_dir: Path, rows: list[ChangeRow]) -> dict[str, Any] | None:
    changes = {row["structure"]: row["change_percent"] for row in rows if row["change_percent"] is not None}
    sure = {
        row["structure"]
        for row in rows
        if abs(row["change_percent"] or 0) > 2 * (row.get("standard_error_percent") or np.inf)
    }
    return paint_surface(output_dir, changes, DIVERGING, changes.keys() - sure)


def _trajectory(
    structure: str,
    mm3: Float[np.ndarray, " sessions"],
    errors: Float[np.ndarray, " sessions"],
    years: dict[SavedScan, float | None],
) -> Markup:
    names, timed = [str(scan.session) for scan in years], None not in years.values()
    times = np.array(list(years.values()) if timed else range(len(years)), float)
    across = Axis.around(times, "Years", 4) if timed else Axis.of_categories(names)
    if structure == LESION_LOAD or not mm3[0]:
        values = mm3 / 1000
        chart = Chart(plain_name(structure), across, Axis.around([0, *values], "ml", 4), height=170)
    else:
        values, margins = 100 * (mm3 / mm3[0] - 1), 2 * np.nan_to_num(errors)
        axis = Axis.around([-0.5, 0.5, *(values - margins), *(values + margins)], "Change (%)", 4)
        chart = Chart(plain_name(structure), across, axis, height=170)
        chart.line([across.low, across.high], [0, 0], shapes.GREY)
        for time, value, margin in zip(times, values, margins, strict=True):
            chart.line([time, time], [value - margin, value + margin], shapes.colour(0))
    chart.line(times, values, shapes.colour(0))
    chart.points(
        times, values, 0, [f"ses-{name}: {number(size / 1000, 2)} ml" for name, size in zip(names, mm3, strict=True)]
    )
    return svg.as_svg(chart.drawing())


def _describe_step(
    earlier: SavedScan, later: SavedScan, rows: list[ChangeRow], possible: list[ChangeRow]
) -> dict[str, Any]:
    active = [row for change in ("new", "enlarging") for row in rows if row["change"] == change]
    counted, doubtful = active[:MOST_PICTURED], possible[:MOST_PICTURED]
    pictures = _before_and_after(earlier, later, counted, doubtful) if counted or doubtful else []
    return {
        "earlier": earlier.session,
        "later": later.session,
        "contrast": [*rows, *possible][0]["contrast"],
        "counts": Counter(row["change"] for row in rows),
        "active": len(active),
        "pictures": pictures[: len(counted)],
        "possible": len(possible),
        "possible_pictures": pictures[len(counted) :],
    }


def _before_and_after(
    earlier: SavedScan, later: SavedScan, counted: list[ChangeRow], possible: list[ChangeRow]
) -> list[dict[str, Any]]:
    """For each change, the same axial patch of both sessions, and the later one again with that change marked.

    A counted change is outlined. A possible one is in no map, and gets a ring.
    """
    rows = [*counted, *possible]
    suffixes = {
        scan: corrected_suffix(rows[0]["contrast"], scan.provenance()["Reference"]) for scan in (earlier, later)
    }
    if not all(scan.has(suffix) for scan, suffix in [*suffixes.items(), (later, f"{MAP}.nii.gz")]):
        return []
    steps = np.linspace(PATCH_MM / 2, -PATCH_MM / 2, PATCH_PIXELS)
    patch = np.stack(np.meshgrid(steps, steps, [0]), axis=-1)[:, :, 0]
    points = np.array([patch + [row[f"{axis}_mm"] for axis in "xyz"] for row in rows])
    tiles = [
        _sample(scan.image(suffix), apply_affine(later.motion_to(scan), points), 1) for scan, suffix in suffixes.items()
    ]
    changed = np.isin(_sample(later.image(f"{MAP}.nii.gz"), points, 0), [CHANGES["new"], CHANGES["enlarging"]])
    from_centre = np.linalg.norm(patch, axis=-1)
    marks = [_central_patch(own, from_centre) for own in changed[: len(counted)]]
    marks += [from_centre < row["longest_axis_mm"] / 2 + RING_MM for row in possible]
    size, pictures = (PATCH_MM, PATCH_MM), []
    for row, old, new, mask in zip(rows, *tiles, marks, strict=True):
        shared = (old > 0) & (new > 0)
        before, after = (
            grey_strip([tile], size, 2 * np.median(tile[shared]) if shared.any() else 1) for tile in (old, new)
        )
        layers = {f"ses-{earlier.session}": [before], f"ses-{later.session}": [after]}
        layers["change"] = [after, outline_strip([mask], size, _RINGS)]
        views = [{"plane": AXIAL, "size": size, "pictures": each, "caption": name} for name, each in layers.items()]
        pictures.append({"row": row, "tiles": views})
    return pictures


def _central_patch(changed: Bool[np.ndarray, "x y"], from_centre: Float[np.ndarray, "x y"]) -> Bool[np.ndarray, "x y"]:
    """The others are other lesions, with captions of their own."""
    patches = ndimage.label(changed, np.ones((3, 3)))[0]
    return changed & (patches == patches.flat[np.where(changed, from_centre, np.inf).argmin()])


def _sample(image: Nifti1Image, points: Float[np.ndarray, "*shape 3"], order: int) -> Float[np.ndarray, "*shape"]:
    voxels = np.moveaxis(apply_affine(np.linalg.inv(image.affine), points), -1, 0)
    return ndimage.map_coordinates(np.asarray(image.dataobj), voxels, order=order, mode="grid-constant")
