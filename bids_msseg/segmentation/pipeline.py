"""The paper's steps, in order: align the images, fit the model, label the structures, and sample the lesions.

`segment_scan` is the whole of it. The joint fit of sessions, in `longitudinal/sessions.py`, calls the same steps.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from bids_msseg.atlas.cache import atlas_folder
from bids_msseg.atlas.labels import label_table
from bids_msseg.images.volume import Volume
from bids_msseg.model.fit import Fit, fit_coarse, fit_fine
from bids_msseg.model.outcome import Outcome
from bids_msseg.result import SegmentedScan
from bids_msseg.saved_fit import SavedFit
from bids_msseg.segmentation.alignment import align
from bids_msseg.segmentation.assembly import assemble, structure_volumes
from bids_msseg.segmentation.devices import computing
from bids_msseg.segmentation.inputs import Contrast, Images, Mask, read_contrasts
from bids_msseg.segmentation.labelling import Labelling, label_voxels
from bids_msseg.segmentation.lesion_sampling import lesion_probabilities
from bids_msseg.segmentation.preparation import Prepared, prepare_scan, read_lesion_mask
from bids_msseg.segmentation.quality import fit_measures, label_measures
from bids_msseg.segmentation.stopwatch import Stopwatch
from bids_msseg.segmentation.trained import Trained, load_trained
from bids_msseg.segmentation.trouble import find_trouble
from bids_msseg.segmentation.trouble_words import trouble_measures, trouble_warnings, unreliable_structures
from bids_msseg.segmentation.verdict import UNFINISHED, judge
from bids_msseg.settings import Settings
from bids_msseg.threads import together


def segment_scan(
    images: Images,
    settings: Settings,
    *,
    lesion_mask: Mask | None = None,
    on_stage: Callable[[str], None] | None = None,
) -> SegmentedScan:
    """The arguments are those of the public `segment`."""
    stage = Stopwatch(on_stage)
    with computing(settings):
        scan, fit = fit_scan(images, settings, lesion_mask, stage)
        return conclude(label_scan(scan, fit, settings, stage), settings, stage)


def fit_scan(
    images: Images, settings: Settings, lesion_mask: Mask | None = None, stage: Stopwatch | None = None
) -> tuple[Prepared, Fit]:
    stage = stage or Stopwatch(None)
    with stage("read"):
        (contrasts,), (mask,), trained = read_scans([images], [lesion_mask], settings)
    with stage("align"):
        scan = prepare_scan(contrasts, align(contrasts, trained), mask, trained, settings)
    with stage("coarse fit"):
        fit = jax.block_until_ready(fit_coarse(scan.problem, scan.levels))
    with stage("fine fit"):
        fit = jax.block_until_ready(fit_fine(scan.problem, scan.levels, fit))
    return scan, fit


def read_scans(
    scans: Sequence[Images], masks: Sequence[Mask | None], settings: Settings
) -> tuple[list[dict[str, Contrast]], list[Volume | None], Trained]:
    folder = atlas_folder(settings.atlas_dir)
    contrasts, given, trained = together(
        lambda: [read_contrasts(images) for images in scans],
        lambda: [read_lesion_mask(mask, settings) for mask in masks],
        lambda: load_trained(folder),
    )
    return contrasts, given, trained


class FittedScan(NamedTuple):
    """A fitted scan, with its structures and its lesions. Those and `real` are the fields of `Lesions`.

    `measures` gives those of `fit_measures`. It computes them once, whenever a core is first free for that.
    """

    scan: Prepared
    fit: Fit
    labelling: Labelling
    lesions: Float[np.ndarray, " voxel"] | None
    real: Float[np.ndarray, " voxel"] | None = None
    measures: Callable[[], dict[str, float]] = dict


def label_scan(scan: Prepared, fit: Fit, settings: Settings, stage: Stopwatch) -> FittedScan:
    with stage("structures"):
        labelling = label_voxels(scan, fit)
    measures = cache(partial(fit_measures, scan, fit, labelling))
    if not settings.lesions:
        return FittedScan(scan, fit, labelling, None, None, measures)
    with stage("lesions"):
        lesions = lesion_probabilities(scan, fit, labelling, settings, meanwhile=measures)
    return FittedScan(scan, fit, labelling, *lesions, measures)


def conclude(
    labelled: FittedScan, settings: Settings, stage: Stopwatch, measures: Mapping[str, float] | None = None
) -> SegmentedScan:
    """Volumes, verdict and images. `measures` are those of its quality that are already known."""
    scan, fit, labelling, lesions, real, of_fit = labelled
    with stage("results"):
        volumes = structure_volumes(scan, fit, labelling, lesions)
        warnings = [warning for contrast in scan.contrasts.values() for warning in contrast.warnings]
        mask = np.zeros(len(labelling.labels), bool) if lesions is None else lesions > 0.5
        fitted, outputs, trouble, of_labels = together(
            of_fit,
            lambda: assemble(scan, fit, labelling, lesions, real, volumes, settings),
            lambda: find_trouble(scan, fit, labelling, mask),
            lambda: label_measures(scan, labelling, mask, volumes),
        )
        if fit.outcome == Outcome.OUT_OF_STEPS:
            warnings.append(UNFINISHED)
        measured = fitted | of_labels | trouble_measures(trouble) | dict(measures or {})
        quality = judge(measured, list(scan.contrasts), [*warnings, *trouble_warnings(trouble)])
        quality = replace(quality, unreliable_structures=unreliable_structures(trouble))
        return SegmentedScan(
            reference=scan.reference,
            labels=outputs.labels,
            lesion_probability=outputs.lesion_probability,
            probabilities=outputs.probabilities,
            brain_mask=outputs.brain_mask,
            volumes=volumes,
            intracranial_volume=sum(mm3 for label, mm3 in volumes.items() if label_table()[label].intracranial),
            corrected=outputs.corrected,
            transforms={name: matrix for name, matrix in scan.transforms.items() if name != scan.reference},
            fit=SavedFit(outputs.parameters, outputs.candidates, trouble=trouble.cells).arrays(),
            quality=quality,
            stage_seconds=stage.seconds,
        )
