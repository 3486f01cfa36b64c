"""The group level: tables and a report from saved derivatives."""

import logging
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from bids_msseg.derivatives.group_tables import write_group_tables
from bids_msseg.reports.group import write_group_report
from bids_msseg.statistics.atrophy import analyse, find_outliers
from bids_msseg.statistics.cautions import statistical_cautions
from bids_msseg.workflow.group import cohort
from bids_msseg.workflow.group.follow_up import analyse_rates
from bids_msseg.workflow.group.groups import choose_groups
from bids_msseg.workflow.group.roster import read_roster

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
) -> None:
    """Write `group/`. With `covariates` None, those of age, sex and intracranial volume that are known are used."""
    roster = read_roster(Path(bids_dir), Path(output_dir), participants, sessions)
    groups, reference, guesses = choose_groups(roster, group_column, reference_group)
    scans = cohort.read_scans(roster)
    adjusted_for, notes = cohort.choose_covariates(roster, scans, covariates, None if groups is None else groups.name)
    ages = pd.Series(roster.variable("age") if "age" in roster.columns else None, scans.index, float)
    excluded = cohort.exclusions(scans, adjusted_for, groups)
    scans = scans.assign(group=groups, age=ages, excluded_because=excluded, analysed=excluded.isna())

    sample = cohort.build_sample(scans, adjusted_for, groups, reference)
    analysis = analyse(sample)
    scans["outlier_in"] = find_outliers(sample)
    rates, rate_cautions = analyse_rates(roster, scans, sample)
    cautions = [
        *guesses,
        *statistical_cautions(sample),
        *cohort.cohort_cautions(scans, sample),
        *rate_cautions,
        *notes,
        *roster.notes,
    ]
    if groups is not None:
        logger.info("Comparing %s with %s (column %s)", ", ".join(sample.compared), reference, groups.name)
    for caution in cautions:
        logger.warning("%s", caution)

    folder = Path(output_dir) / "group"
    variables = adjusted_for.drop(columns="icv", errors="ignore").assign(age=ages)
    write_group_tables(folder, scans, variables, analysis, rates)
    write_group_report(folder / "report.html", roster.scans, scans, analysis, rates, cautions)
    logger.info("Analysed %d participants. The report is %s", len(sample.volumes), folder / "report.html")
