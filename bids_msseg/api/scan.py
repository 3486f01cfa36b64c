"""One scan: `segment`, and its result."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd
from nibabel import Nifti1Image

from bids_msseg import runtime
from bids_msseg.api.inputs import Inputs
from bids_msseg.api.tables import as_frame
from bids_msseg.atlas.cache import atlas_folder
from bids_msseg.atlas.standard import load_standard
from bids_msseg.atlas.standard_cache import standard_file
from bids_msseg.derivatives.folder import check_output_folder
from bids_msseg.derivatives.region_tables import PARCEL_COLUMNS
from bids_msseg.derivatives.scan_tables import VOLUME_COLUMNS, Rows, lesion_rows, volume_rows
from bids_msseg.derivatives.staging import all_locked
from bids_msseg.derivatives.writing import table_text
from bids_msseg.errors import InputError
from bids_msseg.images.loading import load_volume
from bids_msseg.lesions.description import LESION_COLUMNS
from bids_msseg.lesions.kinds import T1Images
from bids_msseg.result import SegmentedScan
from bids_msseg.saved_fit import SavedFit
from bids_msseg.segmentation.devices import computing, falling_back, on_the_cpu
from bids_msseg.segmentation.inputs import Source
from bids_msseg.segmentation.pipeline import segment_scan
from bids_msseg.segmentation.post_contrast import align_post_contrast, unmeasured
from bids_msseg.settings import Settings
from bids_msseg.words import counted
from bids_msseg.workflow.participant.job import report_path
from bids_msseg.workflow.participant.level import prepare_job, process_participant
from bids_msseg.workflow.participant.mapped_outputs import cortical_parcels, parcellator_of
from bids_msseg.workflow.participant.provenance import describe_request
from bids_msseg.workflow.participant.saving import save_result


@dataclass(frozen=True, kw_only=True, repr=False)
class Segmentation(SegmentedScan):
    """The result of `segment`. Its images lie on the grid of the contrast that `reference` names.

    The tables are those of the command's files: `volume_table`, `lesion_table`, `possible_lesion_table` and
    `parcel_table`. The images are `labels`, `lesion_probability`, `brain_mask`, `corrected` and, after a post-contrast
    T1w, `enhancement`. Look at `quality` before you use any of them.

    quality: its `status` is "pass", "warn" or "fail", and its `reasons` say why. A failed scan is returned too.
    labels: FreeSurfer's label numbers; lesions are 99. Like the other images, it is a nibabel image.
    corrected: each contrast's image with its bias field removed, by the contrast's name.
    volumes: sums of probabilities in mm3, by label number. `volumes[99]` is not the lesion load that was validated, so
        publish `lesion_volume_mm3` instead.

    In `volume_table` and `parcel_table`, `reliable` is false for what is cut off or abnormal in this scan.
    """

    enhancement: Nifti1Image | None = None
    _settings: Settings = field(default_factory=Settings)
    _inputs: Inputs | None = None

    @cached_property
    def volume_table(self) -> pd.DataFrame:
        """A row for each structure, by its name. Publish `volume_mm3`, but for lesions `lesion_volume_mm3`."""
        rows = volume_rows(self.labels, self.volumes, self.intracranial_volume, self.quality.unreliable_structures)
        return _frame(rows, VOLUME_COLUMNS).set_index("name")

    @cached_property
    def lesion_table(self) -> pd.DataFrame:
        """A row for each lesion of the mask, the largest first."""
        return _frame(self._lesion_rows[0], LESION_COLUMNS)

    @cached_property
    def possible_lesion_table(self) -> pd.DataFrame:
        """A row for each spot that is worth a look, but is in no mask, count or load."""
        return _frame(self._lesion_rows[1], LESION_COLUMNS)

    @cached_property
    def parcel_table(self) -> pd.DataFrame:
        """A row for each cortical parcel and lobe, by its name. The first use downloads the template."""
        standard = load_standard(standard_file(atlas_folder(self._settings.atlas_dir)))
        fit, volumes = SavedFit.from_arrays(self.fit), self.volume_table["volume_mm3"].to_dict()
        with computing(on_the_cpu(self._settings)):
            parcellator = parcellator_of(self.labels, fit, self.transforms["atlas"], self._settings)
            return _frame(cortical_parcels(parcellator, standard, fit, volumes)[1], PARCEL_COLUMNS).set_index("name")

    @property
    def lesion_volume_mm3(self) -> float | None:
        """The lesion load to publish, which is the mask's volume. None where lesions were not modelled."""
        return None if self.lesion_probability is None else float(self.volume_table.at["Lesions", "label_volume_mm3"])

    def save(
        self,
        output_dir: str | PathLike[str],
        participant: str = "01",
        session: str | None = None,
        *,
        overwrite: bool = False,
    ) -> Path:
        """Write the files that the command would, with any corrections applied. Returns the path of the report.

        The folder can then be reviewed, or given to the group level. Without `overwrite`, a result that was made
        from other images is not replaced. Images that were given in memory are kept under the folder's `sourcedata`.
        """
        if self._inputs is None:
            raise InputError("This result does not know its images. Only one that `segment` returned can be saved.")
        check_output_folder(folder := Path(output_dir))
        scan = self._inputs.as_scan(folder, participant, session, overwrite)
        job = prepare_job(None, folder, self._settings, overwrite=False)
        record = describe_request(scan, job) | {"Device": runtime.jax_device(self._settings.device).device_kind}
        with all_locked(folder, [scan]) as (store,):
            save_result(scan, store, self, record, job)
        list(process_participant(scan.participant, [scan], job))
        return report_path(folder, scan.participant)

    def __repr__(self) -> str:
        found = f"intracranial volume {self.intracranial_volume / 1000:.0f} ml"
        if (mm3 := self.lesion_volume_mm3) is not None:
            found = f"{counted(len(self.lesion_table), 'lesion')}, lesion load {mm3 / 1000:.2f} ml, {found}"
        return f"<Segmentation of {' + '.join(self.corrected)}: {found}, quality {self.quality.status}>"

    @cached_property
    def _lesion_rows(self) -> tuple[Rows, Rows]:
        if self.lesion_probability is None:
            return [], []
        images = [
            np.asarray(each.dataobj) for each in (self.corrected.get("T1w"), self.enhancement) if each is not None
        ]
        t1 = T1Images(*images) if images else None
        return lesion_rows(self.labels, self.lesion_probability, SavedFit.from_arrays(self.fit).lesions, t1)


def _frame(rows: Rows, columns: Collection[str]) -> pd.DataFrame:
    return as_frame(table_text(rows, list(columns)))


def segment(
    images: Mapping[str, Source],
    settings: Settings | None = None,
    *,
    lesion_mask: Source | None = None,
    on_stage: Callable[[str], None] | None = None,
    post_contrast: Source | None = None,
) -> Segmentation:
    """Segment one scan into brain structures and lesions. Check the result's `quality` before using it.

    images: contrast name ("T1w", "FLAIR", "T2w", "PDw" or "UNIT1") to a path or a nibabel image, which is never
        modified. NIfTI and MGZ are read.
    settings: the options of the model, as a `Settings`.
    lesion_mask: known lesions, which are left out of the fit and labelled as given.
    on_stage: called with the name of each stage as it begins.
    post_contrast: a T1w after a contrast agent. It tells which lesions enhance, and takes no part in the fit.

    Raises `InputError` for an image that cannot be used. Nothing is written but the user's caches.
    """
    settings, inputs = settings or Settings(), Inputs(images, lesion_mask, post_contrast)
    inputs.check(settings)
    if post_contrast is not None:
        # A wrong path should not cost a whole fit.
        load_volume(post_contrast)
    found, used = falling_back(
        lambda own: (segment_scan(images, own, lesion_mask=lesion_mask, on_stage=on_stage), own), settings
    )
    parts = {each.name: getattr(found, each.name) for each in fields(found)}
    result = Segmentation(**parts, _settings=used, _inputs=inputs.anchored())
    if post_contrast is None:
        return result
    try:
        with computing(on_the_cpu(settings)):
            aligned = align_post_contrast(post_contrast, found.corrected["T1w"], found.labels)
    except InputError as error:
        status = "fail" if found.quality.status == "fail" else "warn"
        reasons = (*found.quality.reasons, unmeasured(error, post_contrast))
        return replace(result, quality=replace(found.quality, status=status, reasons=reasons))  # type: ignore[arg-type]
    return replace(result, enhancement=aligned.enhancement)
