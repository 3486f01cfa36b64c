"""The Desikan-Killiany parcels and their lobes, in FreeSurfer's numbers and names."""

import csv
from functools import cache
from typing import NamedTuple

from bids_msseg.atlas.labels import packaged_file

PARCELS = "DK"
SPACE = "MNI152NLin2009aSym"


class Hemisphere(NamedTuple):
    """`cortex` is its label among the structures, and its parcels count from `first`."""

    side: str
    code: str
    cortex: int
    first: int


HEMISPHERES = (Hemisphere("Left", "lh", 3, 1000), Hemisphere("Right", "rh", 42, 2000))


class Parcel(NamedTuple):
    number: int
    name: str
    lobe: str


@cache
def parcel_table() -> list[Parcel]:
    with packaged_file("parcels.tsv").open(encoding="utf-8") as file:
        rows = list(csv.reader(file, delimiter="\t"))[1:]
    return [Parcel(int(number), name, f"{lobe}-Lobe") for number, name, lobe in rows]


def lobes() -> list[str]:
    return sorted({parcel.lobe for parcel in parcel_table()})


def cortical_regions() -> dict[str, list[int]]:
    """The labels of each parcel, and then of each lobe, of each side."""
    parcels = {
        f"ctx-{half.code}-{each.name}": [half.first + each.number] for half in HEMISPHERES for each in parcel_table()
    }
    return parcels | {
        f"{half.side}-{lobe}": [half.first + each.number for each in parcel_table() if each.lobe == lobe]
        for half in HEMISPHERES
        for lobe in lobes()
    }


def cortical_structures() -> dict[str, list[str]]:
    """The names of the two sides of each lobe, and then of each parcel."""
    return {lobe: [f"{half.side}-{lobe}" for half in HEMISPHERES] for lobe in lobes()} | {
        f"ctx-{each.name}": [f"ctx-{half.code}-{each.name}" for half in HEMISPHERES] for each in parcel_table()
    }
