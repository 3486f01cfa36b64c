"""The parts of the group page on clinical scores and on sites."""

from typing import Any

import numpy as np
import pandas as pd
from markupsafe import Markup

from bids_msseg.atlas.labels import WHOLE_BRAIN
from bids_msseg.dataset.entities import natural_order
from bids_msseg.reports.charts import Axis, Chart
from bids_msseg.reports.figure_files import Figures
from bids_msseg.reports.group_charts import by_category, structure_title
from bids_msseg.reports.page import number, p_value
from bids_msseg.statistics.atrophy import SIGNIFICANT
from bids_msseg.statistics.design import covariate_columns
from bids_msseg.statistics.findings import Findings
from bids_msseg.words import variable_name

MOST_PLOTTED = 8


def describe_associations(
    findings: Findings, names: pd.Series, adjusted: str, figures: Figures
) -> list[dict[str, Any]]:
    sections = []
    for name, rows in findings.associations.groupby("predictor", sort=False) if len(findings.associations) else []:
        tested, rates = rows.dropna(subset="p").sort_values("p"), findings.rate_associations
        plotted = list(dict.fromkeys([*tested[tested["structure"] == WHOLE_BRAIN].index, *tested.index]))[:MOST_PLOTTED]
        sections.append(
            {
                "predictor": variable_name(str(name)),
                "rows": tested.to_dict("records"),
                "found": tested.loc[tested["p_fdr"] < SIGNIFICANT, "structure"].tolist(),
                "charts": [_scatter(findings, tested.loc[row], names, adjusted, figures) for row in plotted],
                "rates": rates[rates["predictor"] == name].dropna(subset="p").sort_values("p").to_dict("records")
                if len(rates)
                else [],
            }
        )
    return sections


def _scatter(findings: Findings, row: pd.Series, names: pd.Series, adjusted: str, figures: Figures) -> Markup:
    """The measure as the model has it at the mean covariates, so that the line is the table's slope."""
    score, values, sample = findings.scores[row["predictor"]], findings.measures[row["structure"]], findings.sample
    people = score.index[score.notna() & values.notna()]
    others = covariate_columns(sample.covariates.loc[people].drop(columns=[row["predictor"]], errors="ignore"))
    fitted = others @ np.linalg.lstsq(np.column_stack([others, score[people]]), values[people])[0][:-1]
    has_covariates, at_mean = others.shape[1] > 1, values[people] - fitted + fitted.mean()
    # Loads and counts are skewed, so a straight line can take the smallest below zero.
    moved = has_covariates and at_mean.min() >= 0
    unit, amount = (1, "count") if row["structure"].endswith("Count") else (1000, "volume (ml)")
    x, y = score[people], (at_mean if moved else values[people]) / unit
    test = f"{'Partial r' if has_covariates else 'r'} = {number(row['partial_r'], 2)}, p {_relation(row['p'])}"
    which = ", adjusted for covariates" if moved else "; line adjusted, points not"
    title, predictor = structure_title(row["structure"]), variable_name(row["predictor"])
    shown = [group for group in sample.levels if sample.members(group)[score.index.isin(people)].any()]
    chart = Chart(
        title,
        Axis.around(x, predictor),
        Axis.around(y, f"Adjusted {amount}" if moved else amount.capitalize(), 4),
        notes=[test, f"n = {len(people):,}{which * has_covariates}"],
        key=sample.levels if len(shown) > 1 else (),
    )
    for series, group in enumerate(sample.levels):
        own = people.intersection(score.index[sample.members(group)])
        chart.points(x[own], y[own], series, names[own].tolist())
    along = np.linspace(x.min(), x.max(), 41)
    line = y.mean() + row["slope_mm3"] / unit * (along - x.mean())
    within = (line >= max(chart.y.low, 0)) & (line <= chart.y.high)
    chart.line(along[within], line[within])
    caption = (
        f"{title}, against {predictor}. The line is the least-squares slope, {adjusted}. The points are "
        f"{'at the mean covariates' if moved else 'as measured'}. {test}; after correction for multiple tests, "
        f"p {_relation(row['p_fdr'])}."
    )
    return figures.add(f"association_{row['predictor']}_{row['structure']}", chart.drawing(), caption)


def _relation(p: float) -> str:
    return p_value(p).replace("<", "< ") if p < 0.001 else f"= {p_value(p)}"


def describe_sites(findings: Findings, names: pd.Series, figures: Figures) -> list[dict[str, Any]]:
    sections = []
    for name, site in findings.sites.items():
        rows = findings.site_effects[findings.site_effects["variable"] == name].dropna(subset="p")
        levels, charts = sorted(site.unique(), key=natural_order), []
        for structure in findings.sample.volumes.columns.intersection([WHOLE_BRAIN, "Cerebral-Cortex", "Thalamus"]):
            if len(ml := findings.sample.volumes[structure].dropna() / 1000):
                title = structure_title(structure)
                drawing = by_category(title, Axis.around(ml, "Volume (ml)", 4), ml, site, levels, names)
                caption = f"{title}: each participant's volume by {name}, as measured. Bars mark the means."
                charts.append(figures.add(f"{name}_{structure}", drawing, caption))
        sections.append(
            {
                "name": name,
                "counts": site.value_counts()[levels].to_dict(),
                "adjusted": name in findings.sample.covariates,
                "tested": len(rows),
                "found": rows[rows["p_fdr"] < SIGNIFICANT].sort_values("p").to_dict("records"),
                "charts": charts,
            }
        )
    return sections
