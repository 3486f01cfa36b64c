"""The group level: tables and a report from saved derivatives."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import pandas as pd

from bids_msseg.derivatives.frequency import write_frequency_maps
from bids_msseg.derivatives.group_tables import write_group_tables
from bids_msseg.derivatives.staging import GroupStore
from bids_msseg.reports import page
from bids_msseg.reports.anatomy import choose_anatomy
from bids_msseg.reports.exclusion_sheet import ExclusionTable
from bids_msseg.reports.group import write_group_report
from bids_msseg.statistics.atrophy import find_outliers
from bids_msseg.statistics.cautions import finding_cautions, statistical_cautions
from bids_msseg.statistics.findings import analyse
from bids_msseg.statistics.table1 import table1
from bids_msseg.words import counted
from bids_msseg.workflow.group import cohort, reviews, variables
from bids_msseg.workflow.group.activity import activity_cautions, lesion_intervals, personal_activity
from bids_msseg.workflow.group.baseline import baseline_variables
from bids_msseg.workflow.group.follow_up import atrophy_rates, read_series
from bids_msseg.workflow.group.groups import choose_groups, choose_pairs
from bids_msseg.workflow.group.participants_table import read_participants_table

logger = logging.getLogger(__name__)


def run_group(
    bids_dir: Path,
    output_dir: Path,
    *,
    participants: Sequence[str] | None = None,
    sessions: Sequence[str] | None = None,
    group_column: str | None = None,
    reference_group: str | None = None,
    covariates: Sequence[str] | None = None,
    predictors: Sequence[str] = (),
    compare: Sequence[str] = (),
    exclude: Path | None = None,
    atlas_dir: Path | None = None,
) -> None:
    """Replace `group/` with one whole run, or leave it as it was.

    With `covariates` None, those of age, sex and intracranial volume that are known are used.
    The atlas is only the backdrop of the report's pictures, and is never fetched.
    """
    store = GroupStore(Path(output_dir))
    with store.locked(), store.staging() as folder:
        drawn = page.now()
        study = read_participants_table(Path(bids_dir), Path(output_dir), participants, sessions)
        groups, reference, guesses = choose_groups(study, group_column, reference_group)
        pairs, scores = choose_pairs(groups, compare), variables.read_scores(study, predictors)
        rejected = variables.read_exclusions(study, exclude)
        scans = reviews.with_reviews(study.scans, cohort.read_scans(study).assign(exclusion=rejected.reasons))
        adjusted_for, notes = cohort.choose_covariates(
            study, scans, covariates, None if groups is None else groups.name
        )
        ages = pd.Series(study.variable("age") if "age" in study.columns else None, scans.index, float)
        excluded = cohort.exclusions(scans, adjusted_for, groups)
        scans = scans.assign(group=groups, age=ages, excluded_because=excluded, analysed=excluded.isna())

        sample = replace(cohort.build_sample(scans, adjusted_for, groups, reference), more_pairs=pairs)
        variables.check_scores(study, scores[scans["analysed"]], " among those who are analysed")
        series, damaged_changes = read_series(study, scans)
        slopes, rate_cautions = atrophy_rates(series, scans, sample)
        intervals, lost_intervals = lesion_intervals(series, scans)
        lesions = cohort.lesion_measures(scans[scans["analysed"]])
        sites, activity = variables.read_sites(study, scans), personal_activity(intervals, scans)
        findings = analyse(sample, lesions, scores, sites, slopes, activity)
        baseline = table1(sample, baseline_variables(study, scans, findings))
        scans["outlier_in"] = find_outliers(sample)
        cautions = [
            *cohort.damage_cautions(scans),
            *cohort.duplicate_cautions(scans),
            *reviews.review_cautions(study.scans, scans),
            *guesses,
            *statistical_cautions(sample),
            *cohort.cohort_cautions(scans, sample),
            *damaged_changes,
            *rate_cautions,
            *lost_intervals,
            *activity_cautions(activity, scans),
            *finding_cautions(findings, followed=slopes is not None),
            *notes,
            *study.notes,
            *rejected.notes,
        ]
        if groups is not None:
            logger.info("Comparing %s with %s (column %s)", ", ".join(sample.compared), reference, groups.name)
        for caution in cautions:
            logger.warning("%s", caution)

        given = adjusted_for.drop(columns="icv", errors="ignore").assign(age=ages).assign(**scores)
        write_group_tables(folder, scans, given, findings, intervals, baseline, reviews.audit_trail(study.scans))
        with_lesions = {
            group: [study.scans[row] for row in sample.volumes.index[sample.members(group) & sample.lesion_ml.notna()]]
            for group in sample.levels
        }
        frequencies = write_frequency_maps(folder, with_lesions)
        sheet = ExclusionTable(variables.dataset_name(Path(bids_dir)), rejected.rows)
        anatomy = choose_anatomy(study.scans, scans, atlas_dir)
        write_group_report(folder, study.scans, scans, findings, baseline, frequencies, cautions, sheet, anatomy, drawn)
    logger.info(
        "Analysed %s. The report is %s", counted(len(sample.volumes), "participant"), store.folder / "report.html"
    )
