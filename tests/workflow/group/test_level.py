import json
import re

import numpy as np
import pytest

from bids_msseg.derivatives.saved import SavedScan
from bids_msseg.errors import InputError
from bids_msseg.workflow.group.level import run_group
from tests.reports.studies import read_result, write_cohort, write_failure, write_person, write_rows, write_tables

RNG = np.random.default_rng(1)


@pytest.fixture
def study(tmp_path):
    return write_cohort(tmp_path, {"Control": 12, "MS": 12})


def page(output):
    return (output / "group" / "report.html").read_text(encoding="utf-8")


def test_the_planted_effect_is_found_from_tables_alone(study):
    bids, output, _ = study
    run_group(bids, output)
    atrophy, volumes = read_result(output, "atrophy"), read_result(output, "volumes")
    (found,) = atrophy.query("p_fdr < 0.01 and family != 'totals'").itertuples()
    assert (found.structure, found.group, found.reference_group) == ("Thalamus", "MS", "Control")
    assert found.difference_percent == pytest.approx(-10, abs=2.5)
    patients = volumes[volumes["group"] == "MS"]
    assert found.expected_mm3 + found.difference_mm3 == pytest.approx(patients.filter(like="-Thalamus").mean(axis=None))
    # The load is that of the mask, not the sum of probabilities, which these tables put at 70% of it.
    mask_mm3 = SavedScan(output, "24", None).lesions()[0]["volume_mm3"]
    assert volumes.iloc[-1][["lesion_volume_mm3", "periventricular_volume_mm3"]].tolist() == pytest.approx(
        [mask_mm3] * 2
    )
    scores = read_result(output, "zscores")
    assert scores["participant_id"].tolist() == patients["participant_id"].tolist()
    assert scores["Thalamus"].median() < -2
    for name in ("volumes", "atrophy", "zscores", "lesion_trends", "age_trends"):
        assert list(json.loads((output / "group" / f"{name}.json").read_text())) == list(read_result(output, name))
    assert "holds no images" in page(output)


def mark(output, label, *names):
    path = SavedScan(output, label, None).path("qc.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | {"UnreliableStructures": dict.fromkeys(names, "Cut.")}))


def test_a_cut_structure_leaves_that_structures_statistics_alone(study):
    bids, output, _ = study
    tables = ("atrophy", "age_trends", "lesion_trends")

    def results(**options):
        run_group(bids, output, **options)
        return [read_result(output, name).set_index("structure").drop(columns="p_fdr") for name in tables]

    everyone, without = results(), results(participants=[f"{number:02}" for number in range(2, 24)])
    mark(output, "01", "Left-Cerebellum-Cortex")
    mark(output, "24", "Right-Cerebellum-Cortex", "Whole-Brain")
    for found, with_them, without_them in zip(results(), everyone, without, strict=True):
        assert found.index.tolist() == with_them.index.tolist()
        assert found.loc["Thalamus"].tolist() == pytest.approx(with_them.loc["Thalamus"].tolist())
        assert found.loc["Cerebellum-Cortex"].tolist() == pytest.approx(without_them.loc["Cerebellum-Cortex"].tolist())
    scores = read_result(output, "zscores").iloc[-1]
    assert scores[["Cerebellum-Cortex", "Whole-Brain", "Thalamus"]].isna().tolist() == [True, True, False]
    assert read_result(output, "volumes")["unreliable_structures"].iloc[0] == "Left-Cerebellum-Cortex"
    assert "cut off or abnormal in 2 of 24 scans" in page(output)


@pytest.mark.parametrize("people", [range(1, 13), range(13, 25), range(2, 25), range(1, 25)])
def test_a_structure_that_a_whole_group_lacks_is_not_compared(study, people):
    bids, output, _ = study
    for number in people:
        mark(output, f"{number:02}", "Left-Thalamus", "Whole-Brain")
    run_group(bids, output)
    assert {"Thalamus", "Caudate"} & set(read_result(output, "atrophy")["structure"]) == {"Caudate"}
    assert not re.search(r"(?<!data-value=.)\bnan\b", page(output))


def test_every_scan_is_listed_with_why_it_is_left_out(study, caplog):
    bids, output, rows = study
    write_failure(SavedScan(output, "01", None), "The file is cut off.")
    write_person(SavedScan(output, "02", None), RNG, status="fail", reasons=["The atlas fits badly."])
    rows[2]["age"] = "n/a"
    write_rows(bids / "participants.tsv", [*rows, rows[-1] | {"participant_id": "sub-25"}])
    (bids / "sub-26" / "ses-1" / "anat").mkdir(parents=True)
    write_person(SavedScan(output, "27", None), RNG)
    run_group(bids, output)
    volumes = read_result(output, "volumes").set_index("participant_id")
    assert volumes["excluded_because"].dropna().to_dict() == {
        "sub-01": "failed",
        "sub-02": "failed",
        "sub-03": "no value for age",
        "sub-25": "no result",
        "sub-26": "no result",
        "sub-27": "no value for age, sex, group",
    }
    assert volumes.loc[["sub-02", "sub-25"], "qc_status"].tolist() == ["fail", "missing"]
    assert np.isnan(volumes.loc["sub-02", "brain_mm3"])
    assert read_result(output, "atrophy").loc[0, ["n", "n_reference"]].tolist() == [12, 9]
    assert "leave out 6 of 27 participants" in caplog.text


def test_a_participant_counts_once_by_the_earliest_usable_session(study):
    bids, output, rows = study
    write_rows(bids / "participants.tsv", [*rows, rows[-1] | {"participant_id": "sub-25"}])
    ages = {"screening": 30, "pre": 31, "post": 35}
    write_rows(bids / "sub-25/sub-25_sessions.tsv", [{"session_id": name, "age": age} for name, age in ages.items()])
    write_failure(SavedScan(output, "25", "screening"), "Motion.")
    for session in ("pre", "post"):
        write_person(SavedScan(output, "25", session), RNG)
    run_group(bids, output)
    visits = read_result(output, "volumes").tail(3)
    assert visits[["session_id", "age", "analysed"]].to_numpy().tolist() == [
        ["ses-screening", 30, False],
        ["ses-pre", 31, True],
        ["ses-post", 35, False],
    ]
    assert read_result(output, "atrophy").loc[0, "n"] == 13
    run_group(bids, output, participants=["25"], sessions=["post"])
    assert read_result(output, "volumes")[["session_id", "analysed"]].to_numpy().tolist() == [["ses-post", True]]


def test_without_groups_the_cohort_is_described_and_no_old_comparison_remains(study):
    bids, output, rows = study
    run_group(bids, output)
    write_rows(bids / "participants.tsv", [{key: row[key] for key in ("participant_id", "age")} for row in rows])
    run_group(bids, output, covariates=())
    assert read_result(output, "atrophy").empty
    assert read_result(output, "age_trends").loc[0, "percent_per_decade"] == pytest.approx(-4, abs=2.5)
    assert "--group-column" in page(output)


def test_one_scan_without_a_participants_table_or_lesions_gets_a_report(tmp_path, caplog):
    write_tables(SavedScan(tmp_path / "out", "01", None), {2: 2e5, 24: 2e5}, None)
    run_group(tmp_path, tmp_path / "out")
    volumes = read_result(tmp_path / "out", "volumes")
    assert volumes.loc[0, "brain_parenchymal_fraction"] == 0.5
    assert volumes["lesion_volume_mm3"].isna().all()
    assert "not adjusted for age" in caplog.text


def test_differences_in_processing_and_stripped_scans_are_pointed_out(study):
    bids, output, _ = study
    write_person(
        SavedScan(output, "01", None), RNG, contrasts=("T1w",), lesion_threshold=0.5, device="gpu", skull=False
    )
    run_group(bids, output)
    assert "differ in contrasts (T1w in Control: 1;" in page(output)
    assert "differ in the setting lesion threshold" in page(output)
    assert "setting device" not in page(output)
    assert "Intracranial volume is unreliable in 1 of 24 scans" in page(output)


def test_any_column_can_be_a_covariate_and_text_stays_text(study):
    bids, output, rows = study
    names = {"Control": "=1+1", "MS": "<b>MS</b>"}
    extended = [
        row | {"Study arm": names[row["group"]], "site": at % 3, "Years ill": at % 5} for at, row in enumerate(rows)
    ]
    write_rows(bids / "participants.tsv", extended)
    run_group(bids, output, group_column="study arm", reference_group="=1+1", covariates=["Site", "years_ill"])
    first = read_result(output, "atrophy").iloc[0]
    assert first["reference_group"] == "'=1+1"
    assert 24 - 10 < first["df"] <= 24 - 5
    assert "<b>MS</b>" not in page(output)
    assert "&lt;b&gt;MS&lt;/b&gt; against =1+1" in page(output)
    assert "site (3 categories) and years_ill (as a number)" in page(output)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"group_column": "arm"}, "no column 'arm'.*age, duration, group, sex"),
        ({"group_column": "age"}, "2 to 12 groups"),
        ({"reference_group": "healthy"}, "has only: Control, MS"),
        ({"covariates": ["edss"]}, "no column 'edss'"),
        ({"covariates": ["group"]}, "both the group column and a covariate"),
        ({"covariates": ["duration"]}, r"No participant in Control can be analysed \(no value for duration: 12\)"),
        ({"participants": ["99"]}, "has no sub-99"),
    ],
)
def test_a_wrong_request_is_explained_and_writes_nothing(study, options, message):
    bids, output, rows = study
    write_rows(bids / "participants.tsv", [row | {"duration": 3 if row["group"] == "MS" else "n/a"} for row in rows])
    with pytest.raises(InputError, match=message):
        run_group(bids, output, **options)
    assert not (output / "group").exists()


def test_a_folder_without_results_is_refused(study, tmp_path):
    with pytest.raises(InputError, match=r"no usable result \(24 missing\)"):
        run_group(study[0], tmp_path)


def two_visits(study, table):
    bids, output, rows = study
    write_rows(bids / "participants.tsv", [*rows, rows[-1] | {"participant_id": "sub-25"}])
    for session in ("pre", "post"):
        write_person(SavedScan(output, "25", session), RNG)
    if table:
        (bids / "sub-25").mkdir()
        (bids / "sub-25/sub-25_sessions.tsv").write_text(table)
    run_group(bids, output)
    return read_result(output, "volumes").tail(2).query("analysed")["session_id"].item()


@pytest.mark.parametrize(
    ("table", "first", "assumed"),
    [
        ("session_id\tdays_from_baseline\nses-post\t365\nses-pre\t0", "ses-pre", False),
        ("session_id\tacq_time\nses-post\t21.03.2019\nses-pre\t19.03.2020", "ses-post", False),
        ("session_id\tacq_time\nses-post\t1900-01-01T09:30\nses-pre\t1900-01-01T14:05", "ses-pre", True),
        (None, "ses-pre", True),
    ],
)
def test_times_order_the_sessions_and_an_assumed_order_is_said(study, caplog, table, first, assumed):
    assert two_visits(study, table) == first
    assert ("assumed to be ses-pre, ses-post for sub-25" in caplog.text) == assumed


@pytest.mark.parametrize(
    ("name", "known"), [("CN", True), ("Healthy volunteers", True), ("non-MS", True), ("not healthy", False)]
)
def test_controls_are_known_by_name_or_else_the_guess_heads_the_report(study, caplog, name, known):
    bids, output, rows = study
    write_rows(
        bids / "participants.tsv", [row | {"group": row["group"].replace("Control", name)} for row in rows[::-1]]
    )
    run_group(bids, output)
    assert read_result(output, "atrophy").loc[0, "reference_group"] == (name if known else "MS")
    assert ["<li>MS is taken as the reference" in page(output), "--reference-group" in caplog.text] == [not known] * 2


def test_columns_that_could_hold_groups_are_named(study, caplog):
    bids, output, _ = study
    (bids / "participants.tsv").write_text((bids / "participants.tsv").read_text().replace("group", "diagnosis"))
    run_group(bids, output, group_column="none")
    assert "could hold" not in caplog.text
    run_group(bids, output)
    assert "could hold groups: diagnosis (Control, MS)." in caplog.text


def test_a_csv_file_is_read_and_a_workbook_is_named(study, caplog):
    bids, output, _ = study
    table = (bids / "participants.tsv").rename(bids / "participants.csv")
    table.write_text(table.read_text().replace("\t", ","))
    run_group(bids, output)
    assert (len(read_result(output, "atrophy")), "participants.csv is read" in caplog.text) == (21, True)
    table.rename(bids / "participants.xlsx")
    with pytest.raises(InputError, match=r"participants.xlsx is not read. Save it as"):
        run_group(bids, output, group_column="group")


def test_a_row_for_each_session_and_a_range_of_ages_are_read(study, caplog):
    bids, output, rows = study
    visits = [{"session_id": "ses-a", "age": "35-40", "group": ""}, {"session_id": "ses-b", "age": "041Y"}]
    rows = [row | {"session_id": "n/a"} for row in rows] + [
        rows[-1] | {"participant_id": "25"} | each for each in visits
    ]
    write_rows(bids / "participants.tsv", rows)
    for session in "ab":
        write_person(SavedScan(output, "25", session), RNG)
    run_group(bids, output)
    assert read_result(output, "volumes").tail(2)[["age", "group"]].to_numpy().tolist() == [[37.5, "MS"], [41, "MS"]]
    assert "midpoints" in caplog.text


def test_our_own_tables_survive_a_spreadsheet(study):
    scan = SavedScan(study[1], "24", None)
    clean = scan.volumes(), scan.lesions()
    for path in (scan.path("volumes.tsv"), scan.path("lesions.tsv")):
        text = path.read_text().replace("\t", ";").replace(".", ",")
        path.write_text(f"Checked in May\n{text}", encoding="utf-16", newline="\r\n")
    assert (scan.volumes(), scan.lesions()) == clean
