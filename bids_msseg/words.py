"""Plain words for messages and pages, in place of the names that files and tables use."""

import re
from collections.abc import Sequence
from typing import Any

_STRUCTURES = {
    "Accumbens-area": "accumbens",
    "Brain-Stem": "brainstem",
    "CSF": "CSF",
    "Inf-Lat-Vent": "inferior lateral ventricle",
    "VentralDC": "ventral diencephalon",
    "WM-hypointensities": "white-matter hypointensities",
    "non-WM-hypointensities": "other hypointensities",
    "ctx-bankssts": "banks of the superior temporal sulcus",
}
_CLINICAL_SCALES = {"edss", "sdmt", "pasat", "msfc", "msss", "armss", "t25fw", "9hpt", "bmi", "dmt", "pdds", "mfis"}
_SIDES = {"Left-": ("left", ""), "Right-": ("right", ""), "ctx-lh-": ("left", "ctx-"), "ctx-rh-": ("right", "ctx-")}
# FreeSurfer runs a parcel's words together. These are all that another word follows.
_PARCEL_WORDS = re.compile(
    r"(caudal|rostral|anterior|posterior|inferior|superior|lateral|medial|middle|transverse|isthmus|pars|\w+(?=pole))"
)
_MEASURE_WORDS = re.compile(r"(T1w|T2w|PDw|FLAIR|UNIT1)|[A-Z]?[^A-Z]+|[A-Z]")
_MEASURE_UNITS = {"Mm": "in mm", "Ml": "in ml", "Fluid": "CSF", "Gray": "grey"}
# What is recorded of an acquisition: each key's plain name, and its unit in BIDS.
ACQUISITION = {
    "Manufacturer": ("manufacturer", ""),
    "ManufacturersModelName": ("scanner model", ""),
    "MagneticFieldStrength": ("field strength", " T"),
    "RepetitionTime": ("repetition time", " s"),
    "EchoTime": ("echo time", " s"),
    "InversionTime": ("inversion time", " s"),
    "FlipAngle": ("flip angle", "\u00b0"),
    "DistortionCorrection": ("distortion correction", ""),
    "DistortionCorrectionType": ("kind of distortion correction", ""),
    "VoxelSize": ("voxel size", " mm"),
}


def counted(count: int, noun: str, plural: str | None = None) -> str:
    """As in "1 scan" and "2 scans". Give `plural` where it needs more than an s, as for "scan has"."""
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def joined(parts: Sequence[str]) -> str:
    """As in "a, b and c"."""
    return " and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))


def capitalised(text: str) -> str:
    """Unlike `str.capitalize`, this leaves the other letters as they are."""
    return text[:1].upper() + text[1:]


def plain_name(name: str) -> str:
    """A structure, parcel, region or column as it is written within a sentence."""
    for prefix, (side, kept) in _SIDES.items():
        if name.startswith(prefix):
            return f"{side} {plain_name(kept + name.removeprefix(prefix))}"
    if name in _STRUCTURES:
        return _STRUCTURES[name]
    if name.startswith("ctx-"):
        return _PARCEL_WORDS.sub(r"\1 ", name.removeprefix("ctx-"))
    return re.sub("[-_]", " ", name).lower()


def variable_name(column: str) -> str:
    """A column of the user's tables, whose name is in lower case by now."""
    return " ".join(word.upper() if word in _CLINICAL_SCALES else word for word in column.split("_"))


def measure_name(key: str) -> str:
    """A key such as `SliceThicknessMm` or `GhostingT1w`, as it is written within a sentence."""
    return " ".join(
        word[1] or _MEASURE_UNITS.get(word[0], word[0].lower()) for word in _MEASURE_WORDS.finditer(key)
    ).replace("brain stem", "brainstem")


def acquisition_name(key: str) -> str:
    return ACQUISITION[key][0] if key in ACQUISITION else measure_name(key)


def acquisition_value(key: str, value: Any) -> str:
    """With its unit. A sidecar may hold text where a number belongs, and that is left as it is."""
    values = value if isinstance(value, list) else [value]
    if not values or not all(isinstance(each, int | float) for each in values):
        return str(value)
    between = " \u00d7 " if key == "VoxelSize" else ", "
    return between.join(f"{each:g}" for each in values) + ACQUISITION.get(key, ("", ""))[1]
