"""What the columns of the tables of changes mean."""

from typing import Any

from bids_msseg.derivatives.measures import RELIABLE
from bids_msseg.longitudinal.lesion_changes import CHANGES

# The volume of each session's own mask. It also moves when a doubtful lesion crosses the threshold.
LESION_LOAD = "Lesion-Load"
_LEVELS = {
    "new": "The later images show it, and the earlier images and mask do not.",
    "enlarging": "It has a part that the earlier image lacks.",
    "stable": "No change is counted. If only the later mask has it, it is listed as a possible change.",
    "shrinking": "It had a part that the later image lacks.",
    "gone": "The earlier images show it, and the later images and mask do not.",
    "uncovered": "Most of it lies outside what one of the two images covers.",
}


def _amount(description: str, units: str = "mm^3") -> dict[str, str]:
    return {"Description": description, "Units": units}


_PAIR = {"from_session": {"Description": "The earlier session."}, "to_session": {"Description": "The later session."}}
VOLUME_CHANGE_COLUMNS: dict[str, dict[str, Any]] = _PAIR | {
    "structure": {
        "Description": "A label of dseg.tsv, or without its side the mean of left and right. Whole-Brain is grey "
        f"matter, white matter and lesions; {LESION_LOAD} is the thresholded lesion mask."
    },
    "from_volume_mm3": _amount("Its mean volume over the sessions, scaled to the earlier one by the Jacobian."),
    "to_volume_mm3": _amount("Likewise for the later session."),
    "change_percent": _amount("The difference, over the earlier volume. Negative means loss.", "%"),
    "interval_years": _amount("The time between the two sessions.", "year"),
    "change_percent_per_year": _amount("change_percent over interval_years.", "%/year"),
    "protocol_changed": {"Description": "Whether contrasts, voxel size or recorded scanner settings differ."},
    "reliable": RELIABLE,
    "standard_error_percent": _amount("Of change_percent, for this structure in this pair of scans.", "%"),
    "images_differ": {"Description": "Whether the images differ much in their measured sharpness, noise or contrast."},
    "implausible": {"Description": "Whether the change is more than brain tissue can show in that time."},
}
LESION_CHANGE_COLUMNS: dict[str, dict[str, Any]] = _PAIR | {
    "change": {"Description": "What became of the lesion. Lesions that merge or split are one.", "Levels": _LEVELS},
    "from_volume_mm3": _amount("Its volume in the earlier mask."),
    "to_volume_mm3": _amount("Its volume in the later mask."),
    "gained_mm3": _amount("The part that only the later images show."),
    "lost_mm3": _amount("The part that only the earlier images show."),
    **{
        f"{axis}_mm": _amount("A central voxel of it, or of its changed part, in the later scan's RAS+ space.", "mm")
        for axis in "xyz"
    },
    "contrast": {"Description": "Of the contrasts that were compared, the one that shows lesions best."},
    "lesion_id": {"Description": "The lesion's number in the tables of all of the participant's sessions."},
    "probability": _amount("That the part gained or lost is a real change.", "1"),
}
POSSIBLE_CHANGE_COLUMNS: dict[str, dict[str, Any]] = {
    name: column for name, column in LESION_CHANGE_COLUMNS.items() if name != "lost_mm3"
} | {
    "change": {
        "Description": "What it would be. It is not counted: the images and the sessions' own masks disagree or are "
        "in doubt, or the lesion lost more than it gained.",
        "Levels": {"new": "The earlier mask has no lesion there.", "enlarging": "It adjoins an earlier lesion."},
    },
    "gained_mm3": _amount("The part that may be new."),
    "longest_axis_mm": _amount("Of that part.", "mm"),
}
MAP_LABELS = [{"index": index, "name": name} for name, index in CHANGES.items()]
MAP_COLUMNS = {"index": {"Description": "The value in the map"}, "name": {"Description": "The change of that voxel"}}
