"""The group level: tables and a report from saved derivatives."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from bids_msseg.derivatives.frequency import write_frequency_maps
from bids_msseg.derivatives.group_tables import write_group_tables
from bids_msseg.derivatives.staging import GroupStore
from bids_msseg.errors import InputError
from bids_msseg.reports.group import write_group_report
from bids_msseg.statistics.atrophy import find_outliers
from bids_msseg.statistics.cautions import finding_cautions, statistical_cautions
from bids_msseg.statistics.findings import analyse
from bids_msseg.workflow.group import cohort, variables
from bids_msseg.workflow.group.follow_up import follow_up
from bids_msseg.workflow.group.groups import choose_groups, choose_pairs
from bids_msseg.workflow.group.participants_table import read_participants_table

logger = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class GroupOptions:
    """With `covariates` None, those of age, sex and intracranial volume that are known are used."""

    participants: Sequence[str] | None = None
    sessions: Sequence[str] | None = None
    group_column: str | None = None
    reference_group: str | None = None
    covariates: Sequence[str] | None = None
    predictors: Sequence[str] = ()
    compare: Sequence[str] = ()
    exclude: Path | None = None


def run_group(bids_dir: Path, output_dir: Path, **given: Any) -> None:
    """Replace `group/` with one whole run, or leave it as it was. `given` are the fields of `GroupOptions`."""
    options = GroupOptions(**given)
    if not Path(output_dir).is_dir():
        raise InputError(f"{output_dir} is not a folder. Check the path.")
    store = GroupStore(Path(output_dir))
    with store.locked(), store.staging() as folder:
        count = _analyse(Path(bids_dir), Path(output_dir), folder, options)
    logger.info("Analysed %d participants. The report is %s", count, store.folder / "report.html")


def _analyse(bids_dir: Path, output_dir: Path, folder: Path, options: GroupOptions) -> int:
    """Write every table and the report into `folder`. Returns the number of participants who were analysed."""
    participants_table = read_participants_table(bids_dir, output_dir, options.participants, options.sessions)
    groups, reference, guesses = choose_groups(participants_table, options.group_column, options.reference_group)
    pairs, scores = choose_pairs(groups, options.compare), variables.read_scores(participants_table, options.predictors)
    rejected, exclusion_notes = variables.read_exclusions(participants_table, options.exclude)
    scans = cohort.read_scans(participants_table).assign(exclusion=rejected)
    adjusted_for, notes = cohort.choose_covariates(
        participants_table, scans, options.covariates, None if groups is None else groups.name
    )
    ages = pd.Series(
        participants_table.variable("age") if "age" in participants_table.columns else None, scans.index, float
    )
    excluded = cohort.exclusions(scans, adjusted_for, groups)
    scans = scans.assign(group=groups, age=ages, excluded_because=excluded, analysed=excluded.isna())

    sample = replace(cohort.build_sample(scans, adjusted_for, groups, reference), more_pairs=pairs)
    variables.check_scores(participants_table, scores[scans["analysed"]], " among those who are analysed")
    slopes, rate_cautions = follow_up(participants_table, scans, sample)
    lesions = cohort.lesion_measures(scans[scans["analysed"]])
    findings = analyse(sample, lesions, scores, variables.read_sites(participants_table, scans), slopes)
    scans["outlier_in"] = find_outliers(sample)
    cautions = [
        *cohort.damage_cautions(scans),
        *guesses,
        *statistical_cautions(sample),
        *cohort.cohort_cautions(scans, sample),
        *rate_cautions,
        *finding_cautions(findings, followed=slopes is not None),
        *notes,
        *participants_table.notes,
        *exclusion_notes,
    ]
    if groups is not None:
        logger.info("Comparing %s with %s (column %s)", ", ".join(sample.compared), reference, groups.name)
    for caution in cautions:
        logger.warning("%s", caution)

    given = adjusted_for.drop(columns="icv", errors="ignore").assign(age=ages).assign(**scores)
    write_group_tables(folder, scans, given, findings)
    with_lesions = {
        group: [
            participants_table.scans[row]
            for row in sample.volumes.index[sample.members(group) & sample.lesion_ml.notna()]
        ]
        for group in sample.levels
    }
    frequencies = write_frequency_maps(folder, with_lesions)
    write_group_report(folder / "report.html", participants_table.scans, scans, findings, frequencies, cautions)
    return len(sample.volumes)
