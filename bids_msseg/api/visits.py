"""One participant's visits, segmented together."""

import math
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from bids_msseg.api.inputs import Inputs
from bids_msseg.api.tables import participant_tables
from bids_msseg.dataset.times import DAYS_PER_YEAR, Timeline
from bids_msseg.derivatives.folder import check_output_folder
from bids_msseg.derivatives.saved import SavedScan
from bids_msseg.errors import InputError
from bids_msseg.segmentation.inputs import Source
from bids_msseg.settings import Settings
from bids_msseg.workflow.participant.level import bring_up_to_date, prepare_job, process_participant


def segment_visits(
    visits: Mapping[str, Mapping[str, Source]],
    output_dir: str | PathLike[str],
    settings: Settings | None = None,
    *,
    participant: str = "01",
    days: Mapping[str, float] | None = None,
    lesion_masks: Mapping[str, Source] | None = None,
    post_contrast: Mapping[str, Source] | None = None,
    overwrite: bool = False,
) -> dict[str, pd.DataFrame]:
    """Segment one participant's visits together and measure what changed, as `--longitudinal` does.

    visits: each session's label to its images, as `segment` takes them.
    days: each session's days from baseline. Without them, the visits are in the given order, and there are no rates.
    lesion_masks, post_contrast: by session, as `segment` takes them.
    overwrite: segment again even if `output_dir` has these visits, or other images under this participant's label.

    Writes the command's files and report, and returns this participant's part of `load_tables`. A second call reuses
    the results that the folder has. A visit that fails its quality check is left out of the changes, and raises
    nothing, so look at the table "scans".

    Raises `InputError` if a visit cannot be segmented. The others' results are kept.
    """
    settings, folder = settings or Settings(), Path(output_dir)
    days, masks, enhanced = (
        _by_visit(name, given)
        for name, given in (("days", days), ("lesion_masks", lesion_masks), ("post_contrast", post_contrast))
    )
    _check_sessions(visits, days, masks, enhanced)
    inputs = {label: Inputs(images, masks.get(label), enhanced.get(label)) for label, images in visits.items()}
    for each in inputs.values():
        each.check(settings)
    check_output_folder(folder)
    scans = {label: each.as_scan(folder, participant, str(label), overwrite) for label, each in inputs.items()}
    years = {
        str(scans[label].session): round((days[label] - min(days.values())) / DAYS_PER_YEAR, 6) if days else None
        for label in (sorted(visits, key=days.__getitem__) if days else visits)
    }
    job = prepare_job(None, folder, settings, overwrite=overwrite, longitudinal=True)
    job = replace(job, timeline=Timeline(years, "days_from_baseline" if days else None))
    label = next(iter(scans.values())).participant
    list(process_participant(label, list(scans.values()), job))
    for scan in (SavedScan(folder, label, session) for session in years):
        if not scan.has("dseg.json") or scan.has("failure.json"):
            raise InputError(f"{scan.name} could not be segmented. {scan.quality()['Reasons'][0]}")
    bring_up_to_date(folder, None, [label])
    return participant_tables(folder, label)


def _by_visit(name: str, given: Any) -> dict[str, Any]:
    if given is not None and not isinstance(given, Mapping | pd.Series):
        raise InputError(f"{name} is a {type(given).__name__}. Give a mapping from the visits' labels.")
    return {} if given is None else dict(given.items())


def _check_sessions(visits: Mapping, days: Mapping, masks: Mapping, enhanced: Mapping) -> None:
    labels = {str(label).removeprefix("ses-") for label in visits} if isinstance(visits, Mapping) else set()
    if len(labels) < 2 or len(labels) < len(visits):
        raise InputError("Give two or more visits, as a mapping from different session labels to their images.")
    for name, given in {"days": days, "lesion_masks": masks, "post_contrast": enhanced}.items():
        for_all = name != "post_contrast"
        if given and (set(given) - set(visits) or (for_all and len(given) < len(visits))):
            remedy = "Give one for each visit" if for_all else "Use their labels"
            raise InputError(f"{name} is given for {list(given)}, and the visits are {list(visits)}. {remedy}.")
    if days and not all(isinstance(day, Real) and math.isfinite(day) for day in days.values()):
        raise InputError(f"days is {dict(days)}. Give the number of days from baseline for each visit.")
