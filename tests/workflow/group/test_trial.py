"""Lesion activity, Table 1 and the figures, from made-up derivatives."""

import json
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from PIL import Image

from bids_msseg.derivatives.saved import SavedScan
from bids_msseg.workflow.group.level import run_group
from tests.corrections.spots import FAINT, NEW, SpottedStudy
from tests.reports.studies import read_result, write_cohort, write_parcels, write_person, write_rows, write_trial


def page(output):
    return (output / "group/report.html").read_text(encoding="utf-8")


def test_activity_is_counted_by_interval_and_compared_by_the_time_observed(tmp_path, no_atlas):
    bids, output, truth = write_trial(tmp_path, {"placebo": 3.0, "drug": 0.6}, 20)
    run_group(bids, output, covariates=["site"])
    intervals = read_result(output, "lesion_activity")
    pd.testing.assert_frame_equal(intervals[truth.columns[:6]], truth.iloc[:, :6], check_dtype=False, atol=1e-5)
    people = truth.groupby(["participant_id", "group", "site"], as_index=False).sum(numeric_only=True)
    model = smf.negativebinomial(
        "new_count ~ C(group, Treatment('placebo')) + site", people, exposure=people["interval_years"]
    )
    table = read_result(output, "activity_comparisons").set_index("measure")
    assert table.at["new_count", "rate_ratio"] == pytest.approx(np.exp(model.fit(disp=0).params.iloc[1]), rel=1e-3)
    assert table.at["new_or_enlarging_count", "ci_high"] < 1
    quiet = people.eval("new_count + enlarging_count == 0").groupby(people["group"]).mean()
    assert table.at["new_or_enlarging_count", "inactive_percent"] == pytest.approx(100 * quiet["drug"])
    # The baseline scans, which all have an enhancing lesion, do not count.
    enhancing = truth.groupby("group")["enhancing_count"].agg(["sum", "size"]).loc["drug"]
    assert table.loc["enhancing_count", ["lesions", "exposure"]].tolist() == enhancing.tolist()
    assert "negative binomial regression" in page(output)


def test_an_excluded_scan_takes_its_intervals_out_and_an_empty_arm_is_explained(tmp_path, no_atlas, caplog):
    bids, output, _ = write_trial(tmp_path, {"placebo": 3.0, "drug": 0.0}, 7)
    write_rows(tmp_path / "exclude.tsv", [{"participant_id": "sub-0", "session_id": "ses-2"}])
    (bids / "sub-1/sub-1_sessions.tsv").unlink()
    run_group(bids, output, covariates=(), exclude=tmp_path / "exclude.tsv")
    intervals, row = read_result(output, "lesion_activity"), read_result(output, "activity_comparisons").iloc[0]
    assert "sub-0" not in set(intervals["participant_id"])
    assert set(intervals.query("not analysed")["participant_id"]) == {"sub-1"}
    assert (row["n"], row["n_reference"], row["rate_ratio"], row["inactive_percent"]) == (7, 5, 0, 100)
    assert "leaves out 2 intervals, as a scan is excluded" in caplog.text
    assert "One group has no such lesion" in page(output)


def test_a_trial_says_when_its_baseline_or_its_follow_up_is_not_what_it_seems(tmp_path, no_atlas, caplog):
    bids, output, truth = write_trial(tmp_path, {"placebo": 1.0, "drug": 1.0}, 5)
    scores = [
        {"participant_id": number, "session_id": f"ses-{1 + (number == 9)}", "sdmt": number} for number in range(10)
    ]
    write_rows(bids / "phenotype/sdmt.tsv", scores)
    for row in truth.query("group == 'drug'").itertuples():
        path = SavedScan(output, row.participant_id[4:], row.to_session[4:]).path("lesions.tsv")
        path.write_text(re.sub("true|false", "n/a", path.read_text()))
    (output / "sub-0/sub-0_desc-lesions_changes.tsv").unlink()
    run_group(bids, output, covariates=["sdmt"])
    assert "A later visit stands for 1 participant (drug: 1)" in caplog.text
    assert "leaves out 2 intervals, as the lesions were not compared" in caplog.text
    assert "leave out 1 of the 10 analysed participants (placebo: 1)" in caplog.text
    enhancing = read_result(output, "activity_comparisons").set_index("measure").loc["enhancing_count"]
    assert enhancing[["n", "exposure", "exposure_reference"]].tolist() == [4, 4, 5]
    assert "those of each participant&#39;s analysed scan" in page(output)


def test_activity_follows_the_corrections(tmp_path, monkeypatch, no_atlas):
    study = SpottedStudy(tmp_path, monkeypatch).add("sub-01_ses-1", "sub-01_ses-2")
    study.run("--longitudinal")
    counts = [study.group("lesion_activity")["new_count"].item()]
    for action, spot in (("accept-change", FAINT), ("reject-change", NEW), ("reject", FAINT)):
        counts.append(study.decide(action, spot, "sub-01_ses-2").group("lesion_activity")["new_count"].item())
    assert counts == [1, 2, 1, 0]


def test_table_1_has_every_variable_in_use_and_the_n_of_each_cell(tmp_path, no_atlas):
    bids, output, rows = write_cohort(tmp_path, {"control": 6, "MS": 10})
    people = pd.DataFrame(rows).assign(edss=[None] * 7 + [1, 1.5, 2, 2, 3, 4, 6, 6.5, 7], smoker=list("yn" * 8), shoe=9)
    people.to_csv(bids / "participants.tsv", sep="\t", index=False, na_rep="n/a")
    for label in ("02", "03", "04", "05", "06"):
        write_person(scan := SavedScan(output, label, None), np.random.default_rng(int(label)))
        scan.path("volumes.tsv").write_text(re.sub(r"Lesions\t.*\n", "", scan.path("volumes.tsv").read_text()))
    run_group(bids, output, covariates=["smoker"], predictors=["edss"])
    table, ages = read_result(output, "table1").set_index(["variable", "statistic"]), people["age"][6:]
    assert list(table) == ["control", "MS", "All"]
    assert table.at[("Age (years)", "mean (SD)"), "MS"] == f"{ages.mean():.1f} ({ages.std():.1f})"
    assert table.at[("EDSS", "median (Q1 to Q3)"), "MS"] == "3.0 (2.0 to 6.0), n = 9"
    assert table.at[("Smoker: y", "n (%)"), "control"] == table.at[("Sex: F", "n (%)"), "control"] == "3 (50%)"
    assert table.at[("Lesion load (ml)", "median (Q1 to Q3)"), "control"] == "0.00, n = 1"
    assert "Shoe" not in table.index
    assert re.search(r">control</text><text[^>]*>n = 1<", page(output))
    assert "n = 10/1<" in page(output)


def test_gray_matter_is_summed_normalised_and_compared_apart(tmp_path, no_atlas):
    bids, output, _ = write_cohort(tmp_path, {"control": 12, "MS": 12})
    run_group(bids, output)
    scans, atrophy = read_result(output, "volumes"), read_result(output, "atrophy").set_index("structure")
    deep = scans.filter(regex="(Left|Right)-(Thalamus|Caudate|Putamen|Pallidum|Accumbens)").sum(axis=1)
    gray = deep + scans.filter(regex="(Left|Right)-(Cerebral-Cortex|Cerebellum-Cortex|Hippocampus|Amygdala)").sum(
        axis=1
    )
    assert scans["deep_gray_matter_mm3"].tolist() == pytest.approx(deep.tolist())
    assert scans["normalised_gray_matter_mm3"].tolist() == pytest.approx((gray * 1.5e6 / scans["icv_mm3"]).tolist())
    assert atrophy.at["Deep-Gray-Matter", "family"] == "totals"
    assert atrophy.at["Deep-Gray-Matter", "difference_percent"] == pytest.approx(-3.2, abs=1.5)


def test_every_chart_is_a_file_and_only_the_users_own_outlast_a_run(tmp_path, no_atlas, figure_files, monkeypatch):
    monkeypatch.setattr("bids_msseg.reports.group_charts.SHOWN", ("Thalamus",))
    bids, output, _ = write_cohort(tmp_path, {"control": 6, "$MS$/\u60a3": 6})
    (mine := output / "group/figures/mine.pdf").parent.mkdir(parents=True)
    mine.write_text("mine")
    run_group(bids, output)
    stems = {path.stem for path in mine.parent.glob("*.json")}
    assert stems == {"volumes_ms-\u60a3-vs-control", "volume_thalamus", "lesion-load", "trends_lesion-load"}
    for stem in stems:
        about, pdf = json.loads(mine.with_name(f"{stem}.json").read_text()), mine.with_name(f"{stem}.pdf").read_bytes()
        with Image.open(mine.with_name(f"{stem}.png")) as picture:
            assert picture.info["dpi"] == pytest.approx((300, 300), abs=0.01)
            assert picture.width == pytest.approx(about["WidthMm"] / 25.4 * 300, abs=1)
        assert b"/FontFile2" in pdf
        assert b"/Subtype /Image" not in pdf
        assert f'href="figures/{stem}.pdf"' in page(output)
    run_group(bids, output, group_column="none")
    left = {path.stem for path in mine.parent.iterdir()}
    assert left == {"mine", "trends_age", "volume_thalamus", "lesion-load", "trends_lesion-load"}


def test_charts_of_associations_say_what_they_show_and_significant_parcels_are_named(tmp_path, no_atlas):
    bids, output, rows = write_cohort(tmp_path, {"control": 10, "MS": 10})
    random = np.random.default_rng(0)
    for at, row in enumerate(rows):
        write_parcels(scan := SavedScan(output, row["participant_id"][4:], None), random, 0.8 if at >= 10 else 1)
        row["edss"] = round(sum(lesion["volume_mm3"] for lesion in scan.lesions()) / 5000 + random.random(), 1)
    write_rows(bids / "participants.tsv", rows)
    run_group(bids, output, predictors=["edss"])
    brain = read_result(output, "associations").set_index("structure").loc["Whole-Brain"]
    assert f"Partial r = {brain['partial_r']:.2f}, p ".replace("-", "\u2212") in page(output)
    assert "adjusted for covariates</text>" in page(output)
    assert "line adjusted, points not" in page(output)
    assert "Significant cortical lobes and parcels: <b>precentral" in page(output)


def test_six_patients_get_no_estimate_and_no_line(tmp_path, no_atlas):
    bids, output, rows = write_cohort(tmp_path, {"RRMS": 3, "SPMS": 3})
    write_rows(bids / "participants.tsv", [row | {"edss": at} for at, row in enumerate(rows)])
    run_group(bids, output, predictors=["edss"])
    for name in ("atrophy", "associations", "lesion_comparisons", "lesion_trends", "age_trends"):
        assert read_result(output, name).filter(regex="^ci_|^p$|_p$|partial_r|ratio").isna().all(axis=None)
    assert "Too few participants have this score" in page(output)


def test_a_large_study_links_to_most_pictures(tmp_path, no_atlas, monkeypatch):
    monkeypatch.setattr("bids_msseg.reports.exclusion_sheet.MOST_EMBEDDED", 2)
    bids, output, rows = write_cohort(tmp_path, {"MS": 5})
    for name in (row["participant_id"] for row in rows):
        (output / name / "figures").mkdir()
        Image.new("L", (4, 4)).save(output / name / f"figures/{name}_desc-review.jpg")
        (output / f"{name}.html").touch()
    run_group(bids, output)
    sources = re.findall(r'<img src="([^"]*)" width="448"', page(output))
    assert [source.startswith("data:") for source in sources] == [True, True, False, False, False]
    assert all((output / "group" / source).is_file() for source in sources[2:])
