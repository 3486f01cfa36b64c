import re

import numpy as np
import pytest

from bids_msseg.derivatives.folder import save_surface
from bids_msseg.derivatives.saved import SavedScan
from bids_msseg.errors import InputError
from bids_msseg.workflow.group.level import run_group
from tests.reports.studies import read_result, write_cohort, write_parcels, write_person, write_rows


@pytest.fixture
def study(tmp_path):
    bids, output, rows = write_cohort(tmp_path, {"control": 10, "RRMS": 10, "SP:MS": 10})
    for at, row in enumerate(rows):
        lesions = SavedScan(output, row["participant_id"][4:], None).lesions()
        score = round(lesions[0]["volume_mm3"] / 5000, 1) if lesions else "n/a"
        row |= {"edss": score, "site": "<AB>"[at % 2 + 1], "drug": "yes", "dose": 1}
    write_rows(bids / "participants.tsv", rows)
    return bids, output


def page(output):
    return (output / "group/report.html").read_text()


def test_scores_pairs_lesions_and_sites_reach_the_tables_and_the_report(study):
    run_group(*study, predictors=["EDSS"], compare=["sp:ms:RRMS"])
    output = study[1]
    load = read_result(output, "associations").set_index("structure").loc["Lesion-Load"]
    assert (load["predictor"], load["n"], load["slope_mm3"]) == ("edss", 20, pytest.approx(5000, rel=0.02))
    thalamus = read_result(output, "atrophy").query("structure == 'Thalamus'").set_index(["group", "reference_group"])
    differences = thalamus["difference_mm3"]
    assert differences["SP:MS", "RRMS"] == pytest.approx(
        differences["SP:MS", "control"] - differences["RRMS", "control"]
    )
    lesions = read_result(output, "lesion_comparisons").query("structure == 'Lesion-Load'")
    assert (lesions["p"] < 0.001).tolist() == [True, True, False]
    for text in ("Associations with edss", "SP:MS against RRMS", "<b>not adjusted</b> for site (A: 15, B: 15)"):
        assert text in page(output)
    run_group(*study, covariates=["site"])
    assert "<b>adjusted</b> for site" in page(output)


def test_parcels_are_their_own_family_and_are_painted(study):
    output, random = study[1], np.random.default_rng(0)
    run_group(*study)
    before = read_result(output, "atrophy")["p_fdr"].tolist()
    for number in range(1, 31):
        write_parcels(SavedScan(output, f"{number:02}", None), random, 0.85 if number > 10 else 1)
    save_surface(output, np.full((8, 8, 2), 24, np.uint8))
    run_group(*study)
    table = read_result(output, "atrophy")
    assert table.query("family != 'cortex'")["p_fdr"].tolist() == before
    assert set(table.query("family == 'cortex' and p_fdr < 0.001")["structure"]) == {"ctx-precentral"}
    assert 'class="surface"' in page(output)
    assert "not FreeSurfer&#39;s thickness" in page(output)


def test_exclusions_and_their_reasons_reach_the_table_and_the_methods(study, tmp_path):
    (tmp_path / "out.csv").write_text("Participant ID;reason\r\n3;<b>motion</b>\r\nsub-12;\r\n")
    run_group(*study, exclude=tmp_path / "out.csv")
    reasons = read_result(study[1], "volumes").set_index("participant_id")["excluded_because"].dropna().to_dict()
    assert reasons == {"sub-03": "excluded: <b>motion</b>", "sub-12": "excluded: no reason given"}
    assert "2 of 30 scans were excluded (&lt;b&gt;motion&lt;/b&gt;: 1; no reason given: 1)" in page(study[1])
    run_group(*study, participants=[f"{number:02}" for number in range(4, 31)], exclude=tmp_path / "out.csv")
    assert '["sub-03", "n/a", "\\u003cb\\u003emotion' in page(study[1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"predictors": ["msfc"]}, "no column 'msfc'"),
        ({"predictors": ["dose"]}, "'dose' .* is 1 for everyone"),
        ({"predictors": ["drug"]}, "drug is 'yes', so it is not a score"),
        ({"compare": ["PPMS:RRMS"]}, "--compare names 'PPMS'"),
        ({"compare": ["RRMS"]}, "two different groups as A:B"),
        ({"compare": ["RRMS:control"], "group_column": "none"}, "--compare needs groups"),
        ({"exclude": "participant_id\nsub-99"}, "line 2: the study has no sub-99"),
        ({"exclude": "participant_id\tsession_id\nsub-01\tses-9"}, "has no sub-01_ses-9"),
    ],
)
def test_a_wrong_request_is_explained_before_any_work(study, tmp_path, options, message):
    if "exclude" in options:
        (tmp_path / "table.tsv").write_text(options["exclude"])
        options = {"exclude": tmp_path / "table.tsv"}
    with pytest.raises(InputError, match=message):
        run_group(*study, **options)
    assert not (study[1] / "group").exists()


def test_age_can_be_a_predictor_and_named_pairs_need_no_controls(study):
    for number in range(1, 11):
        write_person(scan := SavedScan(study[1], f"{number:02}", None), np.random.default_rng(number))
        scan.path("volumes.tsv").write_text(re.sub(r"Lesions\t.*\n", "", scan.path("volumes.tsv").read_text()))
    run_group(*study, predictors=["age"], compare=["SP:MS:RRMS"])
    assert read_result(study[1], "associations").set_index("structure").at["Whole-Brain", "n"] == 30
    assert set(read_result(study[1], "lesion_comparisons")["reference_group"]) == {"RRMS"}
