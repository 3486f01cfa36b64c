"""What the group level takes from the dataset's other tables and sidecars."""

import json
import shutil

import pytest

from bids_msseg.dataset.tables import Table
from bids_msseg.dataset.times import StudyTables, read_timeline
from bids_msseg.derivatives.saved import SavedScan
from bids_msseg.errors import InputError
from bids_msseg.workflow.group.level import run_group
from bids_msseg.workflow.group.participants_table import read_participants_table
from tests.reports.studies import read_result, write_cohort, write_rows

pytestmark = pytest.mark.usefixtures("no_atlas")


@pytest.fixture
def study(tmp_path):
    return write_cohort(tmp_path, {"control": 6, "MS": 6})


def test_scores_are_read_from_phenotype(study, caplog):
    bids, output, rows = study
    scores = [{"participant_id": row["participant_id"], "EDSS": at / 2, "total": at} for at, row in enumerate(rows)]
    write_rows(bids / "phenotype/clinical.tsv", scores)
    write_rows(bids / "phenotype/sdmt.tsv", [{"participant_id": f"{at}", "total": 60 - at} for at in range(1, 13)])
    (bids / "phenotype/notes.tsv").write_text("who\twhat\n")
    run_group(bids, output, predictors=["edss", "sdmt_total"])
    assert read_result(output, "volumes").loc[2, ["edss", "sdmt_total"]].tolist() == [1, 57]
    assert "phenotype/notes.tsv is not used" in caplog.text
    with pytest.raises(InputError, match=r"no column 'total'.*clinical_total.*sdmt_total"):
        run_group(bids, output, predictors=["total"])


def test_a_phenotype_row_of_one_session_is_no_other_sessions(tmp_path):
    for session in "ab":
        (tmp_path / f"sub-01/ses-{session}/anat").mkdir(parents=True)
    write_rows(tmp_path / "phenotype/edss.tsv", [{"participant_id": "sub-01", "session_id": "ses-b", "edss": 4}])
    assert read_participants_table(tmp_path, tmp_path, None, None).variable("edss") == [None, 4]


@pytest.mark.parametrize("sidecar", ["sessions.json", "sub-03/sub-03_sessions.json", "phenotype/drugs.json"])
def test_levels_make_a_coded_treatment_categories(study, sidecar):
    bids, output, rows = study
    write_rows(bids / "phenotype/drugs.tsv", [{"participant_id": at + 1, "drug": at % 3} for at in range(len(rows))])
    (bids / "sub-03").mkdir()
    (bids / sidecar).write_text(json.dumps({"Drug": {"Levels": {"0": "none", "1": "interferon", "2": "other"}}}))
    run_group(bids, output, covariates=["drug"])
    assert "drug (3 categories)" in (output / "group/report.html").read_text()
    assert "Drug: 1 (interferon)" in set(read_result(output, "table1")["variable"])


@pytest.mark.parametrize("age", ["89", "89.0", "089Y", "89+"])
def test_an_age_of_89_is_a_cap(study, caplog, age):
    bids, output, rows = study
    write_rows(bids / "participants.tsv", [rows[0] | {"age": age}, *rows[1:]])
    run_group(bids, output)
    assert "Age is capped for 1 participant" in caplog.text
    write_rows(bids / "sub-01/sub-01_sessions.tsv", [{"session_id": "a", "age": 87}, {"session_id": "b", "age": age}])
    assert read_timeline(StudyTables(bids, Table((), {})), "01", ["a", "b"]).years == {"a": None, "b": None}


@pytest.mark.parametrize("shared", ["file", "voxels"])
def test_one_image_under_two_participants_is_a_caution(study, caplog, shared):
    bids, output, _ = study
    run_group(bids, output)
    assert "same image" not in caplog.text
    first, second = (SavedScan(output, label, None) for label in ("02", "09"))
    if shared == "voxels":
        shutil.copy(first.path("volumes.tsv"), second.path("volumes.tsv"))
    for scan in (first, second) if shared == "file" else ():
        record = scan.provenance()
        record["Inputs"]["FLAIR"]["SHA256"] = "0" * 64
        scan.path("dseg.json").write_text(json.dumps(record))
    run_group(bids, output)
    assert "These scans have the same image: sub-02 (control) and sub-09 (MS)." in caplog.text
