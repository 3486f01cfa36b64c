"""The parts of the group page on clinical scores and on sites."""

from typing import Any

import numpy as np
import pandas as pd
from markupsafe import Markup

from bids_msseg.atlas.labels import WHOLE_BRAIN
from bids_msseg.reports import svg
from bids_msseg.reports.page import plain_name
from bids_msseg.statistics.atrophy import SIGNIFICANT
from bids_msseg.statistics.design import covariate_columns
from bids_msseg.statistics.findings import Findings

MOST_PLOTTED = 8


def describe_associations(findings: Findings, names: pd.Series) -> list[dict[str, Any]]:
    sections = []
    for name, rows in findings.associations.groupby("predictor", sort=False) if len(findings.associations) else []:
        tested, rates = rows.dropna(subset="p").sort_values("p"), findings.rate_associations
        plotted = list(dict.fromkeys([*tested[tested["structure"] == WHOLE_BRAIN].index, *tested.index]))[:MOST_PLOTTED]
        sections.append(
            {
                "predictor": name,
                "n": rows["n"].max(),
                "rows": tested.to_dict("records"),
                "found": int((tested["p_fdr"] < SIGNIFICANT).sum()),
                "charts": [_scatter(findings, tested.loc[row], names) for row in plotted],
                "rates": rates[rates["predictor"] == name].dropna(subset="p").sort_values("p").to_dict("records")
                if len(rates)
                else [],
            }
        )
    return sections


def _scatter(findings: Findings, row: pd.Series, names: pd.Series) -> Markup:
    """The measure as the model has it at the mean covariates, so that the line is the table's slope."""
    score, values, sample = findings.scores[row["predictor"]], findings.measures[row["structure"]], findings.sample
    people = score.index[score.notna() & values.notna()]
    others = covariate_columns(sample.covariates.loc[people].drop(columns=[row["predictor"]], errors="ignore"))
    fitted = others @ np.linalg.lstsq(np.column_stack([others, score[people]]), values[people])[0][:-1]
    unit, title = (1, "lesions") if row["structure"].endswith("Count") else (1000, "ml")
    x, y = score[people], (values[people] - fitted + fitted.mean()) / unit
    chart = svg.Chart(plain_name(row["structure"]), svg.Axis.around(x, row["predictor"]), svg.Axis.around(y, title, 4))
    for series, group in enumerate(sample.levels):
        own = people.intersection(score.index[sample.members(group)])
        chart.points(x[own], y[own], series, names[own].tolist())
    ends = np.array([x.min(), x.max()])
    chart.line(ends, np.clip(y.mean() + row["slope_mm3"] / unit * (ends - x.mean()), chart.y.low, chart.y.high))
    return chart.svg()


def describe_sites(findings: Findings, names: pd.Series) -> list[dict[str, Any]]:
    sections = []
    for name, site in findings.sites.items():
        rows = findings.site_effects[findings.site_effects["variable"] == name].dropna(subset="p")
        levels, charts = sorted(site.unique()), []
        for structure in findings.sample.volumes.columns.intersection([WHOLE_BRAIN, "Cerebral-Cortex", "Thalamus"]):
            if (ml := findings.sample.volumes[structure].dropna() / 1000).empty:
                continue
            chart = svg.Chart(plain_name(structure), svg.Axis.of_categories(levels), svg.Axis.around(ml, "ml", 4))
            for series, level in enumerate(levels):
                if len(own := ml[site[ml.index] == level]):
                    chart.swarm(series, own.to_numpy(), names[own.index].tolist(), own.mean())
            charts.append(chart.svg())
        sections.append(
            {
                "name": name,
                "counts": site.value_counts().sort_index().to_dict(),
                "adjusted": name in findings.sample.covariates,
                "tested": len(rows),
                "found": rows[rows["p_fdr"] < SIGNIFICANT].sort_values("p").to_dict("records"),
                "charts": charts,
            }
        )
    return sections
