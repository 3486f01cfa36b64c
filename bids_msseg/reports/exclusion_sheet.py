"""The sheet on which scans are rejected: one small picture of each, and the order in which to look at them."""

import base64
import io
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple
from urllib.parse import quote

import numpy as np
from PIL import Image

from bids_msseg.atlas.labels import LESION, labels_of
from bids_msseg.derivatives.saved import SavedScan, corrected_suffix
from bids_msseg.files import atomic_write
from bids_msseg.reports.slices import AXIAL, CORONAL, Frame, cut, edges
from bids_msseg.reports.viewer import Backdrop

if TYPE_CHECKING:
    import pandas as pd

SIDE = 224
# The page holds this many pictures, and so can be sent on. It links to the others, which are the least doubtful.
MOST_EMBEDDED = 300
_SHOWN = ("participant_id", "session_id", "qc_status", "qc_reasons", "exclusion", "outlier_in")
_END_OF_JPEG = b"\xff\xd9"
_OUTLINES = {
    "#4a98c9": labels_of("Cerebral-White-Matter", "Lesions"),
    "#7fd67f": labels_of("Lateral-Ventricle"),
    "#ff9a2b": [LESION],
}
_JUDGED = ("brain_parenchymal_fraction", "brain_mm3", "Left-Lateral-Ventricle", "lesion_volume_mm3")


class ExclusionTable(NamedTuple):
    """What the sheet starts from. `rows` are participant, session and reason, as in `exclusions.tsv`.

    `study` is the dataset's name. By it, a browser tells apart the sheets of studies that it opens at one address.
    """

    study: str
    rows: list[tuple[str, str, str]]


def picture_path(scan: SavedScan) -> Path:
    return scan.root / f"sub-{scan.participant}" / "figures" / f"{scan.name}_desc-review.jpg"


def draw_picture(frame: Frame, contrasts: dict[str, Backdrop]) -> bytes:
    """The axial slice with most lesion, in the contrast that shows it best, and a coronal one through the thalami."""
    centre, loads = frame.centre_of(labels_of("Thalamus")), (frame.labels == LESION).sum(axis=(0, 1))
    reference = next(iter(contrasts.values()))
    views = (
        (AXIAL, int(loads.argmax()) if loads.any() else centre[2], contrasts.get("FLAIR", reference)),
        (CORONAL, centre[1], reference),
    )
    sheet = Image.new("RGB", (2 * SIDE, SIDE))
    for column, (plane, index, contrast) in enumerate(views):
        width, height = (max(round(SIDE * side / max(frame.size_mm(plane))), 1) for side in frame.size_mm(plane))
        grey = np.clip(cut(contrast.voxels, plane, index) * (255 / contrast.white), 0, 255).astype(np.uint8)
        tile = Image.fromarray(grey).resize((width, height), Image.Resampling.BICUBIC).convert("RGB")
        for colour, labels in _OUTLINES.items():
            inside = Image.fromarray(np.isin(cut(frame.labels, plane, index), labels)).resize((width, height))
            outline = edges(np.asarray(inside)) & ~np.asarray(inside)
            tile.paste(colour, mask=Image.fromarray(outline.astype(np.uint8) * (255 if labels == [LESION] else 150)))
        sheet.paste(tile, (column * SIDE + (SIDE - width) // 2, (SIDE - height) // 2))
    sheet.save(content := io.BytesIO(), "jpeg", quality=70, subsampling=0)
    return content.getvalue()


def save_picture(scan: SavedScan, frame: Frame, contrasts: dict[str, Backdrop]) -> None:
    atomic_write(picture_path(scan), draw_picture(frame, contrasts))


def cards(saved: Sequence[SavedScan], scans: "pd.DataFrame") -> list[dict[str, Any]]:
    """The scans with a result: failed ones, then by their number of warnings, then the most unusual."""
    measures = np.log1p(scans[list(_JUDGED)].astype(float))
    distances = (measures - measures.median()).abs()
    doubt = scans[[]].assign(
        failed=scans["qc_status"] == "fail",
        flags=scans["qc_reason_count"] + scans["outlier_in"].notna(),
        unusual=(distances / distances.mean().replace(0, np.nan)).max(axis=1).fillna(0),
    )
    order = (
        doubt[~scans["qc_status"].isin(["missing", "damaged"])]
        .sort_values(list(doubt), ascending=False, kind="stable")
        .index
    )
    shown = scans.loc[order, list(_SHOWN)].astype(object)
    rows = shown.where(shown.notna(), None).to_dict("records")
    pictures = [
        *(_embedded(saved[row]) for row in order[:MOST_EMBEDDED]),
        *(_link(saved[row]) for row in order[MOST_EMBEDDED:]),
    ]
    return [row | {"picture": picture} for row, picture in zip(rows, pictures, strict=True)]


def _link(scan: SavedScan) -> str | None:
    path = picture_path(scan)
    return f"../{quote(path.relative_to(scan.root).as_posix())}" if path.is_file() else None


def _embedded(scan: SavedScan) -> str | None:
    """The picture that came with the participant's report, unless that is gone or cut short and the images can tell."""
    is_current = (path := picture_path(scan)).is_file() and (scan.root / f"sub-{scan.participant}.html").exists()
    if is_current and (saved := path.read_bytes()).endswith(_END_OF_JPEG):
        content = saved
    elif scan.has("dseg.json") and scan.has("dseg.nii.gz"):
        record, frame = scan.provenance(), Frame.around(scan.image("dseg.nii.gz"))
        suffixes = {name: corrected_suffix(name, record["Reference"]) for name in record["Contrasts"]}
        if not all(map(scan.has, suffixes.values())):
            return None
        content = draw_picture(
            frame, {name: Backdrop.within(frame, scan.image(each)) for name, each in suffixes.items()}
        )
    else:
        return None
    return f"data:image/jpeg;base64,{base64.b64encode(content).decode()}"
