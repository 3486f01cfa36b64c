"""The columns of the tables that `evaluate` and `calibrate` write."""

from bids_msseg.derivatives.group_tables import SCAN, described
from bids_msseg.statistics.agreement import DETECTED_SHARE, SMALLEST_LESION_MM3

_AGREEMENT = described(
    dice="Twice the overlap, over the sum of both volumes.",
    precision="The share of found voxels that are also manual.",
    recall="The share of manual voxels that were found.",
    manual_ml="Manual volume.",
    found_ml="Found volume, on the manual labels' grid.",
    volume_error_ml="Found minus manual volume.",
    absolute_error_ml="The size of that error.",
)
_LESIONS = _AGREEMENT | described(
    lesion_f1=f"F1 score of 26-connected lesions of at least {SMALLEST_LESION_MM3:g} mm3. One counts as matched when "
    f"the other mask covers {DETECTED_SHARE:.0%} of it."
)
_BAND = described(band="Band of manual lesion load.")
_COUNTS = described(participants="Participants, each of whom counts once in the means.", scans="Their scans.")
_CORRELATION = described(pearson_r="Correlation of found with manual volume over three or more participants.")

SCAN_COLUMNS = (
    SCAN
    | described(qc_status="The scan's verdict, missing or damaged. A failed scan is scored if it has labels.")
    | _BAND
    | _LESIONS
    | described(structure_dice="Mean Dice over those of the paper's 25 regions that the manual labels have.")
)
BAND_COLUMNS = _BAND | _COUNTS | _LESIONS | _CORRELATION
STRUCTURE_COLUMNS = described(structure="Name of the label.") | _COUNTS | _AGREEMENT | _CORRELATION
CALIBRATION_COLUMNS = SCAN | described(
    current_threshold="The threshold of the saved results.",
    current_dice="Dice at that threshold.",
    held_out_threshold="The threshold with the highest mean Dice on the other participants.",
    held_out_dice="This scan's Dice at that threshold.",
)
CURVE_COLUMNS = described(threshold="Lesion probability threshold.", dice="Mean Dice over participants.")
