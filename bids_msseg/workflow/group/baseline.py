"""What Table 1 describes: every clinical variable in use, and the main measures of the analysed scans."""

import math
from collections.abc import Iterator

import pandas as pd
from pandas.api.types import is_numeric_dtype

from bids_msseg.atlas.labels import WHOLE_BRAIN
from bids_msseg.derivatives.measures import NORMALISED, normalised_column
from bids_msseg.errors import InputError
from bids_msseg.statistics.activity import EITHER
from bids_msseg.statistics.findings import Findings
from bids_msseg.statistics.table1 import MEAN, MEDIAN, SHARE, Variable
from bids_msseg.words import capitalised, variable_name
from bids_msseg.workflow.group.cohort import unreliable_volumes
from bids_msseg.workflow.group.participants_table import ParticipantsTable


def baseline_variables(study: ParticipantsTable, scans: pd.DataFrame, findings: Findings) -> list[Variable]:
    years = findings.activity.exposure.reindex(findings.sample.volumes.index, columns=[EITHER])[EITHER]
    return [
        *_clinical(study, scans, findings),
        Variable("Follow-up (years)", years, (MEDIAN,), 2),
        *_measures(scans[scans["analysed"]]),
    ]


def _clinical(study: ParticipantsTable, scans: pd.DataFrame, findings: Findings) -> Iterator[Variable]:
    """Age and sex are described even where nothing is adjusted for them."""
    sample = findings.sample
    yield Variable("Age (years)", sample.age, (MEAN,))
    columns = {"sex": _sex(study, scans), **sample.covariates, **findings.sites, **findings.scores}
    for name, values in columns.items():
        if name not in ("age", "icv", getattr(sample.groups, "name", None)):
            title = capitalised(variable_name(name))
            if is_numeric_dtype(values) and values.notna().any():
                yield Variable(title, values, (MEAN, MEDIAN), _digits(values))
            else:
                codes = {code: f"{code} ({text})" for code, text in study.coded.get(name, {}).items() if code.isdigit()}
                yield Variable(title, values.replace(codes), (SHARE,))


def _sex(study: ParticipantsTable, scans: pd.DataFrame) -> pd.Series:
    try:
        values = study.variable("sex" if "sex" in study.columns else "gender")
    except InputError:
        # It is no covariate, or that would have been refused already.
        values = None
    return pd.Series(values, scans.index, object)


def _digits(values: pd.Series) -> int:
    """Enough for two figures of its standard deviation."""
    spread = values.std()
    return max(1, 1 - math.floor(math.log10(spread))) if spread > 0 else 1


def _measures(scans: pd.DataFrame) -> Iterator[Variable]:
    doubt = "" if scans["icv_reliable"].all() else ", unreliable"
    unreliable = unreliable_volumes(scans)

    def ml(column: str) -> pd.Series:
        return scans[column].astype(float) / 1000

    yield Variable("Lesion load (ml)", ml("lesion_volume_mm3"), (MEDIAN,), 2)
    yield Variable("Lesions", scans["lesion_count"], (MEDIAN,))
    yield Variable("Black holes (ml)", ml("black_hole_volume_mm3"), (MEDIAN,), 2)
    yield Variable("Enhancing lesions", scans["enhancing_count"], (MEAN,), 2)
    some = scans["enhancing_count"].map(lambda count: "yes" if count else "no", na_action="ignore")
    yield Variable("Any enhancing lesion", some, (SHARE,))
    yield Variable(f"Intracranial volume (ml){doubt}", ml("icv_mm3"), (MEAN,), 0)
    for column, (structure, title) in NORMALISED.items():
        shown = ~unreliable[structure]
        yield Variable(f"{capitalised(title)} (ml)", ml(column).where(shown), (MEAN,))
        yield Variable(f"Normalised {title} (ml){doubt}", ml(normalised_column(column)).where(shown), (MEAN,))
    fraction = scans["brain_parenchymal_fraction"].mask(unreliable[WHOLE_BRAIN])
    yield Variable(f"Brain parenchymal fraction{doubt}", fraction, (MEAN,), 3)
