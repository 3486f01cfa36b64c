"""The part of the group page on new, enlarging and enhancing lesions."""

from typing import Any

import numpy as np
import pandas as pd

from bids_msseg.reports import forests
from bids_msseg.reports.charts import Axis
from bids_msseg.reports.figure_files import Figures
from bids_msseg.reports.group_charts import by_category, categories_of
from bids_msseg.statistics.activity import EITHER, ENHANCING, ENLARGING, NEW
from bids_msseg.statistics.findings import Findings

# Each measure's name, and what its rate is per.
MEASURES = {
    EITHER: ("New or enlarging lesions", "year"),
    NEW: ("New lesions", "year"),
    ENLARGING: ("Enlarging lesions", "year"),
    ENHANCING: ("Enhancing lesions", "scan"),
}


def describe_activity(findings: Findings, names: pd.Series, adjusted: str, figures: Figures) -> dict[str, Any] | None:
    if findings.activity_by_group.empty:
        return None
    sample, (counts, exposure, after_baseline), charts = findings.sample, findings.activity, []
    for measure in counts.columns.intersection([EITHER, ENHANCING]):
        (title, unit), observed = MEASURES[measure], findings.activity_by_group.set_index(["measure", "group"])
        rates = (counts[measure] / exposure[measure]).reindex(sample.volumes.index)
        axis, bars = Axis.of_skewed(rates.max(), f"Lesions per {unit}"), np.log1p(observed.loc[measure, "rate"])
        drawing = by_category(title, axis, np.log1p(rates), categories_of(sample), sample.levels, names, bars)
        caption = (
            f"{title} per {unit} of each participant, on a logarithmic axis that includes zero. Bars mark each group's "
            f"lesions over its {unit}s, without adjustment."
        )
        charts.append(figures.add(f"activity_{title}", drawing, caption))
    table, comparisons = findings.activity_comparisons, []
    for (group, against), rows in table.groupby(["group", "reference_group"], sort=False) if len(table) else ():
        panel = forests.of_ratios(rows, [MEASURES[measure][0] for measure in rows["measure"]])
        drawing = forests.for_print(f"Lesion activity: {group} over {against}", [panel], "Rate ratio (95% CI)", "p")
        caption = (
            f"Rate ratios of {group} over {against} with 95% confidence intervals, from negative binomial regression, "
            f"{adjusted}. Filled points have p under 0.05, without correction for multiple tests."
        )
        if estimated := rows["p"].notna().any():
            figures.add(f"activity_{group}-vs-{against}", drawing, caption)
        # One reason for every measure, as when only patients come back, is said once and needs no empty plot.
        reason = rows["note"].iloc[0] if not estimated and rows["note"].nunique() == 1 else None
        comparisons.append(
            {"group": group, "against": against, "panel": panel, "estimated": estimated, "reason": reason}
        )
    return {
        "measures": MEASURES,
        "observed": findings.activity_by_group.to_dict("records"),
        "charts": charts,
        "comparisons": comparisons,
        "followed": EITHER in counts,
        "enhancing": ENHANCING in counts,
        "after_baseline": after_baseline,
    }
