"""A scan's files with its corrected mask. Whatever the corrections do not touch keeps its automatic value."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree

from bids_msseg.atlas.labels import LESION, WHITE_MATTER, label_table, labels_of
from bids_msseg.atlas.parcels import HEMISPHERES, PARCELS, SPACE, cortical_regions
from bids_msseg.corrections.review import CorrectedLesions
from bids_msseg.derivatives.automatic import (
    BRAIN_MASK,
    FLAIR_MASK,
    LABELS,
    MASK,
    STANDARD_MASK,
    TEMPLATE_LESIONS,
    AutomaticResult,
)
from bids_msseg.derivatives.formats import image_bytes, read_displacements
from bids_msseg.derivatives.frequency import template_lesions, template_voxels
from bids_msseg.derivatives.region_tables import region_rows
from bids_msseg.derivatives.saved import INTRACRANIAL, POSSIBLE_LESIONS, corrected_suffix, reading
from bids_msseg.derivatives.writing import table_text
from bids_msseg.images.grid import Grid
from bids_msseg.images.loading import load_volume
from bids_msseg.images.volume import as_nifti, image_like
from bids_msseg.lesions.description import Voxels, describe_voxels, lesion_voxels
from bids_msseg.lesions.filling import fill_in_place
from bids_msseg.lesions.regridding import carry_correction
from bids_msseg.threads import each

Row = dict[str, Any]


class Listed(NamedTuple):
    """A lesion or possible lesion of the corrected tables. It has its automatic `row` if it is unchanged."""

    voxels: Voxels
    row: Row | None


class Flips(NamedTuple):
    """The voxels that are lesion in one of the two masks only, and the structure of each.

    sign: 1 where lesion is added, and -1 where it is removed. share: the change in the voxel's share of lesion.
    """

    voxels: Voxels
    structures: Int[np.ndarray, " n"]
    sign: Int[np.ndarray, " n"]
    share: Float[np.ndarray, " n"]


def listed_lesions(lesions: CorrectedLesions) -> tuple[list[Listed], list[Listed]]:
    """The lesions, the largest first, and the possible lesions that are still in doubt."""
    scan, count = lesions.scan, len(lesions.scan.lesions)
    unchanged = {voxels.tobytes(): row for voxels, row in zip(scan.lesions, scan.rows, strict=False)}
    settled = lesions.mask.copy()
    settled.flat[lesions.ruled_out] = True
    possible = zip(scan.possible, scan.rows[count:], strict=False)
    return (
        [Listed(voxels, unchanged.get(voxels.tobytes())) for voxels in lesion_voxels(lesions.mask)],
        [Listed(voxels, row) for voxels, row in possible if not settled[*voxels.T].any()],
    )


def flair_mask(lesions: CorrectedLesions) -> Bool[np.ndarray, "i j k"] | None:
    scan, grid = lesions.scan, lesions.scan.flair_grid
    if grid is None:
        return None
    drawn, to_flair = lesions.drawn_on_flair, scan.to_voxels_of("FLAIR", grid)
    earlier, on_flair = (lesions.base, drawn.data) if drawn else (scan.mask, scan.mask_on("FLAIR", grid))
    return (
        on_flair
        if np.array_equal(lesions.mask, earlier)
        else carry_correction(lesions.mask, earlier, on_flair, to_flair)
    )


def corrected_files(
    lesions: CorrectedLesions, numbers: Sequence[int], on_flair: Bool[np.ndarray, "i j k"] | None, raw: Path | None
) -> dict[str, bytes]:
    """Their content, by the ending of their names. `numbers` are the lesions', and `raw` is the reference image."""
    scan, mask = lesions.scan, lesions.mask
    voxels = np.argwhere(mask ^ scan.mask)
    added = mask[*voxels.T]
    flips = Flips(voxels, scan.structures[*voxels.T], 2 * added - 1, added - scan.probability[*voxels.T].astype(float))
    labels = scan.labels_with(mask)
    images = {LABELS: labels, MASK: scan.on_grid(mask.view(np.uint8))}
    tables = {"volumes.tsv": _volumes(scan, flips), **_lesion_tables(lesions, np.asarray(labels.dataobj), numbers)}
    if on_flair is not None and scan.flair_grid:
        images[FLAIR_MASK] = as_nifti(on_flair.view(np.uint8), scan.flair_grid.affine)
    if len(voxels):
        for ending, region_image, rows in _regions(scan, flips):
            tables[ending.replace("_dseg.nii.gz", "_volumes.tsv")] = rows
            images |= {ending: region_image} if region_image else {}
        makers = {BRAIN_MASK: _brain_mask, STANDARD_MASK: _standard_mask}
        images |= {ending: make(scan, mask) for ending, make in makers.items() if scan.scan.has(ending)}
        if scan.scan.has(ending := f"desc-filled_{scan.record['Reference']}.nii.gz"):
            images[ending] = _filled(lesions, ending, raw)
    contents = dict(zip(images, each(image_bytes, list(images.values())), strict=True))
    if len(voxels) and scan.scan.has(TEMPLATE_LESIONS):
        placed = template_voxels(np.flatnonzero(mask), scan.fit.lesions, scan.grid, scan.scan.transform("atlas"))
        contents[TEMPLATE_LESIONS] = template_lesions(placed)
    return contents | {name: table_text(rows, scan.table(name)[0]).encode() for name, rows in tables.items()}


def _lesion_tables(
    lesions: CorrectedLesions, labels: Int[np.ndarray, "x y z"], numbers: Sequence[int]
) -> dict[str, list[Row]]:
    scan, (listed, possible) = lesions.scan, listed_lesions(lesions)
    changed = [own.voxels for own in listed if own.row is None]
    t1 = scan.t1 if changed else None
    described = iter(describe_voxels(changed, labels, scan.probability, scan.grid.affine, scan.real, t1, first=1))
    rows = [own.row or next(described) for own in listed]
    judged = [lesions.judgement_of(own.voxels) for own in listed]
    rows = [row | own.kind if own else row for row, own in zip(rows, judged, strict=True)]
    # The network has no opinion on a lesion that it did not see.
    rows = [row | {"lesion_probability": row.get("lesion_probability") or None} for row in rows]
    tables = {"lesions.tsv": [row | {"lesion": number} for row, number in zip(rows, numbers, strict=True)]}
    return tables | ({POSSIBLE_LESIONS: [own.row or {} for own in possible]} if scan.scan.has(POSSIBLE_LESIONS) else {})


def _moved(row: Row, changes: dict[str, float]) -> Row:
    return row | {name: round(max(row[name] + mm3, 0), 3) for name, mm3 in changes.items() if mm3 and name in row}


def _gains(flips: Flips, chosen: Bool[np.ndarray, " n"], voxel_mm3: float) -> dict[str, float]:
    """What lesion gains in the chosen voxels, for each column of volumes."""
    return {
        "volume_mm3": voxel_mm3 * float(flips.share[chosen].sum()),
        "label_volume_mm3": voxel_mm3 * float(flips.sign[chosen].sum()),
    }


def _volumes(scan: AutomaticResult, flips: Flips) -> list[Row]:
    """A voxel that a person marks is all lesion, and one that they clear has none. Its structure makes up for that."""
    voxel_mm3, table = scan.grid.voxel_mm3, label_table()
    outside = np.isin(flips.structures, [label.number for label in table.values() if not label.intracranial])
    changes = {table[own].name: _gains(flips, flips.structures == own, -voxel_mm3) for own in set(flips.structures)}
    changes[table[LESION].name] = _gains(flips, flips.sign != 0, voxel_mm3)
    changes[INTRACRANIAL] = _gains(flips, outside, voxel_mm3)
    return [_moved(row, changes.get(row["name"], {})) for row in scan.table("volumes.tsv")[1]]


def _regions(scan: AutomaticResult, flips: Flips) -> Iterator[tuple[str, Any, list[Row]]]:
    """Each image of regions by its ending, that image if it changes, and the rows of its table."""
    for ending in (name for name in scan.region_files() if name.endswith("_dseg.nii.gz")):
        if not scan.scan.has(ending):
            continue
        image, rows = scan.image(ending), scan.table(ending.replace("_dseg.nii.gz", "_volumes.tsv"))[1]
        if ending.startswith(f"seg-{PARCELS}_"):
            parcels, rows = _parcels(np.array(image.dataobj), rows, flips, scan.grid)
            yield ending, image_like(image, parcels), rows
        else:
            yield ending, None, _region_rows(np.asarray(image.dataobj)[*flips.voxels.T], rows, flips, scan.grid)


def _parcels(
    parcels: Int[np.ndarray, "x y z"], rows: list[Row], flips: Flips, grid: Grid
) -> tuple[Int[np.ndarray, "x y z"], list[Row]]:
    """Cortex that is no longer lesion joins the nearest parcel of its hemisphere."""
    own = parcels[*flips.voxels.T]
    for half in HEMISPHERES:
        freed = (flips.structures == half.cortex) & (flips.sign < 0)
        if freed.any() and len(known := np.argwhere((parcels > half.first) & (parcels < half.first + 1000))):
            tree = KDTree(known * grid.spacing, balanced_tree=False, compact_nodes=False)
            own[freed] = parcels[*known[tree.query(flips.voxels[freed] * grid.spacing)[1]].T]
    parcels[*flips.voxels.T] = np.where(flips.sign < 0, own, 0)
    changes = {
        name: _gains(flips, np.isin(own, labels), -grid.voxel_mm3) for name, labels in cortical_regions().items()
    }
    return parcels, [_moved(row, changes.get(row["name"], {})) for row in rows]


def _region_rows(regions: Int[np.ndarray, " n"], rows: list[Row], flips: Flips, grid: Grid) -> list[Row]:
    names, inside = {int(row["index"]): row["name"] for row in rows}, regions > 0
    before, after = (
        region_rows(regions[inside], labels[inside], names, grid.voxel_mm3, lesions=True)
        for labels in (np.where(flips.sign == sign, LESION, flips.structures) for sign in (-1, 1))
    )
    return [
        _moved(row, {name: new[name] - old[name] for name in new if name.endswith("_mm3")})
        for row, old, new in zip(rows, before, after, strict=True)
    ]


def _brain_mask(scan: AutomaticResult, mask: Bool[np.ndarray, "x y z"]) -> Any:
    image = scan.image(BRAIN_MASK)
    brain = np.array(image.dataobj)
    brain[mask] = 1
    return image_like(image, brain)


def _standard_mask(scan: AutomaticResult, mask: Bool[np.ndarray, "x y z"]) -> Any:
    """Through the saved field, which needs no atlas."""
    from bids_msseg.registration.standard import centres
    from bids_msseg.segmentation.standard_space import DisplacementField, onto_template

    with reading(scan.scan.path(f"from-{scan.record['Reference']}_to-{SPACE}_mode-image_xfm.nii.gz")) as path:
        offsets, affine = read_displacements(path)
    lattice = Grid(offsets.shape[:3], affine)
    field = DisplacementField(lattice, offsets + centres(lattice).reshape(offsets.shape))
    return image_like(scan.image(STANDARD_MASK), onto_template(mask, scan.grid, field, nearest=True).astype(np.uint8))


def _filled(lesions: CorrectedLesions, ending: str, raw: Path | None) -> Any:
    scan, image = lesions.scan, lesions.scan.image(ending)
    filled, cleared = np.array(image.dataobj), scan.mask & ~lesions.mask
    if cleared.any():
        filled[cleared] = load_volume(raw).data[cleared] if raw else _unfilled(lesions, filled, cleared)
    if (added := lesions.mask & ~scan.mask).any():
        white = np.isin(scan.structures, labels_of(*WHITE_MATTER), kind="table") & ~(scan.mask | lesions.mask)
        for voxels in lesion_voxels(added):
            fill_in_place(filled, voxels, white, scan.grid.spacing, scan.record["Settings"]["random_seed"])
    return image_like(image, filled)


def _unfilled(
    lesions: CorrectedLesions, filled: Float[np.ndarray, "x y z"], cleared: Bool[np.ndarray, "x y z"]
) -> Float[np.ndarray, " n"]:
    """Without the input image: the bias-corrected one, times the bias field at the nearest voxel that is not filled."""
    from scipy.ndimage import binary_dilation

    scan, reference = lesions.scan, lesions.scan.record["Reference"]
    scan.require(ending := corrected_suffix(reference, reference))
    corrected = np.asarray(scan.scan.image(ending).dataobj)
    rim = np.argwhere(binary_dilation(scan.mask) & ~scan.mask & (corrected > 0))
    nearest = rim[KDTree(rim * scan.grid.spacing).query(np.argwhere(cleared) * scan.grid.spacing)[1]]
    return corrected[cleared] * filled[*nearest.T] / corrected[*nearest.T]
