"""`group/` holds one whole run of undamaged results, and says how they were made."""

import json
import re
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from bids_msseg import __version__
from bids_msseg.derivatives.saved import SavedScan
from bids_msseg.reports.participant import write_participant_report
from bids_msseg.workflow.group import level
from bids_msseg.workflow.group.level import run_group
from tests.reports.studies import read_result, write_cohort, write_person
from tests.workflow.fakes import contents


@pytest.fixture
def cohort(tmp_path, monkeypatch):
    monkeypatch.setattr("bids_msseg.workflow.group.cohort.STRUCTURES", ("Thalamus",))
    return write_cohort(tmp_path, {"control": 5, "patient": 5})[:2]


def amend(scan, **keys):
    scan.path("dseg.json").write_text(json.dumps(scan.provenance() | keys))


def methods(page):
    return re.search(r'class="methods">(.*?)</p>', page.read_text(), re.DOTALL)[1]


def test_a_damaged_scan_is_named_and_left_out(cohort, caplog):
    bids, output = cohort
    scan = SavedScan(output, "02", None)
    amend(scan, Outputs=[(table := scan.path("volumes.tsv")).name])
    table.write_bytes(table.read_bytes()[:-12])
    run_group(bids, output, covariates=())
    row = read_result(output, "volumes").set_index("participant_id").loc["sub-02"]
    assert (row["qc_status"], row["analysed"], read_result(output, "atrophy")["n_reference"].max()) == (
        "damaged",
        False,
        4,
    )
    for text in (
        caplog.text,
        (output / "group/report.html").read_text(),
        write_participant_report(output, "02").read_text(),
    ):
        assert "sub-02_volumes.tsv is damaged" in text


def test_a_run_that_fails_halfway_leaves_the_earlier_one(cohort, monkeypatch):
    bids, output = cohort
    run_group(bids, output, reference_group="control", covariates=())
    before = contents(output / "group")
    monkeypatch.setattr(level, "write_group_report", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        run_group(bids, output, reference_group="patient", covariates=())
    assert contents(output / "group") == before
    assert not any((output / ".work").iterdir())


def test_two_runs_at_once_leave_one_of_them_and_the_users_files(cohort, still_clock):
    bids, output = cohort

    def run(reference):
        run_group(bids, output, reference_group=reference, covariates=())

    alone = [(run(reference), contents(output / "group"))[1] for reference in ("control", "patient")]
    kept = {"evaluation.tsv": b"ours", "notes.txt": b"theirs"}
    for name, text in (kept | {"space-MNI152NLin2009aSym_desc-gone_label-L_probseg.json": b"{}"}).items():
        (output / "group" / name).write_bytes(text)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(run, ("control", "patient")))
    assert contents(output / "group") in [each | kept for each in alone]


def test_mixed_weights_get_a_caution_and_the_methods_say_what_ran(cohort, caplog):
    bids, output = cohort
    for number in range(1, 11):
        weights = {"lesion_network": ("a" if number < 8 else "b") * 64}
        amend(SavedScan(output, f"{number:02}", None), Versions={"bids-msseg": "0.3.0"}, Networks=weights)
    run_group(bids, output, covariates=())
    assert "Scans differ in the weights of the lesion network" in caplog.text
    paragraph = methods(output / "group/report.html")
    assert re.search(r"In 3 of the 10 scans, lesion probabilities [^.]*U-Nets[^.]*\(weights bbbbbbbb\)", paragraph)
    assert "T1w and FLAIR with bids-msseg 0.3.0" in paragraph
    assert f"Statistics were computed with bids-msseg {__version__}" in paragraph


def test_cautions_name_the_scans_without_a_skull_and_notice_mixed_slices(cohort, caplog):
    bids, output = cohort
    write_person(SavedScan(output, "03", None), np.random.default_rng(0), skull=False)
    inputs = (thick := SavedScan(output, "04", None)).provenance()["Inputs"]
    amend(thick, Inputs=inputs | {"FLAIR": inputs["FLAIR"] | {"VoxelSize": [1, 1, 6.2]}})
    run_group(bids, output, covariates=())
    assert "Intracranial volume is unreliable in 1 of 10 scans (sub-03)" in caplog.text
    assert re.search(r"Scans differ in slice thickness \(.*about 6 mm in control: 1", caplog.text)


@pytest.mark.parametrize(
    ("version", "settings", "contrasts", "has_unet"),
    [
        ("0.2.0", {}, ["T1w"], True),
        ("0.1.0", {}, ["T1w", "FLAIR"], False),
        ("0.3.0", {"lesion_model": "paper"}, ["T1w"], False),
        ("0.3.0", {"lesion_masks": True}, ["T1w"], False),
        ("0.3.0", {}, ["PDw"], False),
    ],
)
def test_a_participants_methods_name_the_unet_only_if_it_ran(cohort, version, settings, contrasts, has_unet):
    scan = SavedScan(cohort[1], "07", None)
    amend(
        scan, Versions={"bids-msseg": version}, Settings=scan.provenance()["Settings"] | settings, Contrasts=contrasts
    )
    paragraph = methods(write_participant_report(scan.root, "07"))
    assert (f"bids-msseg {version}" in paragraph, "U-Net" in paragraph) == (True, has_unet)
