"""A label image of the user's own in standard space, with the names of its regions."""

import logging
import re
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Int
from nibabel.affines import apply_affine, obliquity
from scipy import ndimage

from bids_msseg.atlas.parcels import SPACE
from bids_msseg.atlas.standard import TEMPLATE_GRID, look_up
from bids_msseg.dataset.entities import listed
from bids_msseg.dataset.tables import find_table, read_rows
from bids_msseg.errors import InputError
from bids_msseg.images.grid import Grid
from bids_msseg.images.loading import load_volume

logger = logging.getLogger(__name__)

# Regions must lie this close to the template's brain, all but a share of their voxels.
NEAR_MM, MOST_OUTSIDE = 4, 0.03
_NUMBERS, _NAMES = ("index", "id", "value", "number"), ("name", "label", "region", "structure", "abbreviation")
_ELSEWHERE = re.compile(rf"(?:space|tpl)-(?!{SPACE}|MNI(?:152)?(?![a-z0-9]))[a-z0-9]+|talairach", re.IGNORECASE)


class Regions(NamedTuple):
    labels: Int[np.ndarray, "x y z"]
    grid: Grid
    names: dict[int, str]


def names_table(path: Path) -> tuple[Path | None, tuple[str, ...]]:
    """A text file beside an atlas is seldom a table with a header, so it is left alone."""
    table, notes = find_table(path.with_name(re.sub(r"(\.nii|\.mg[hz])?(\.gz)?$", ".tsv", path.name, count=1)))
    return (None, ()) if table and table.suffix == ".txt" else (table, notes)


def read_regions(path: Path) -> Regions:
    volume = load_volume(path, mask=True)
    values = np.unique(volume.data)
    if values[0] < 0 or values[-1] < 1 or values[-1] >= 2**24 or np.abs(values - np.rint(values)).max() > 1e-3:
        raise InputError(f"{path} is not a label image. Give whole numbers from 1 in its regions, and 0 elsewhere.")
    names = {int(value): f"region-{int(value)}" for value in np.rint(values) if value}
    return Regions(np.rint(volume.data).astype(np.int32), volume.grid, names | _read_names(path, names))


def _read_names(path: Path, numbers: Collection[int]) -> dict[int, str]:
    names = {}
    for row in read_rows(table, *_NUMBERS) if (table := names_table(path)[0]) else []:
        number, name = (
            next((row[column] for column in columns if column in row), None) for columns in (_NUMBERS, _NAMES)
        )
        if not number or not re.fullmatch(r"\d+([.,]0*)?", number.text):
            raise InputError(
                f"{number.place if number else table} has no whole `index`. Give each row one, and a `name`."
            )
        if name and (index := int(float(number.text.replace(",", ".")))) in numbers:
            names[index] = name.text
    if table and (unnamed := sorted(set(numbers) - set(names))):
        logger.warning(
            "%s does not name %s. Check that its index is the value in the image.", table, listed([*map(str, unnamed)])
        )
    return names


def check_space(path: Path, regions: Regions, template: np.ndarray) -> None:
    """Its name or its position can show that it is in another space. Very similar spaces cannot be told apart."""
    points = apply_affine(regions.grid.affine, np.argwhere(regions.labels))
    outside = 1 - look_up(ndimage.maximum_filter(template, 2 * NEAR_MM + 1) > 0, TEMPLATE_GRID, points).mean()
    if named := _ELSEWHERE.search(path.name):
        cause = f"its name says {named[0]}"
    elif np.degrees(obliquity(regions.grid.affine)).max() > 0.5:
        cause = "its grid is tilted, like that of one person's scan"
    elif outside > MOST_OUTSIDE:
        cause = f"{outside:.0%} of its regions lie outside the template's brain"
    else:
        return
    raise InputError(f"{path} is not in {SPACE} space: {cause}. Transform it to that template first.")
