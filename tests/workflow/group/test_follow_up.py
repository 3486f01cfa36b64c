import json

import numpy as np
import pytest

from bids_msseg.dataset.scan import Scan
from bids_msseg.derivatives.saved import SavedScan
from bids_msseg.settings import Settings
from bids_msseg.workflow.group.level import run_group
from bids_msseg.workflow.participant import comparison
from bids_msseg.workflow.participant.job import Job, TrainedParts
from tests.reports.studies import read_result, write_person, write_rows
from tests.workflow.fakes import NETWORKS


def test_rates_reach_the_group_table_and_report(tmp_path, monkeypatch):
    monkeypatch.setattr("bids_msseg.workflow.group.cohort.STRUCTURES", ("Thalamus",))
    bids, output, noise = tmp_path / "bids", tmp_path / "out", np.random.default_rng(0)
    job = Job(
        bids_dir=bids,
        output_dir=output,
        settings=Settings(lesions=False),
        trained=TrainedParts("", NETWORKS),
        overwrite=False,
    )
    people = {str(number): ("control", "patient")[number % 2] for number in range(9)}
    write_rows(bids / "participants.tsv", [{"participant_id": name, "group": group} for name, group in people.items()])
    for name, group in people.items():
        for session, years in (("a", 0), ("b", 2)):
            scan, left = SavedScan(output, name, session), 1 - 0.015 * years * (group == "patient")
            write_person(scan, np.random.default_rng(int(name)), 40 + noise.normal(0, 0.3), thalamus=left)
            joint = {"FittedTogether": {"ses-a": {}, "ses-b": {}}, "Outputs": []}
            joint["Settings"] = scan.provenance()["Settings"] | {"lesions": False}
            scan.path("dseg.json").write_text(json.dumps(scan.provenance() | joint))
        if name != "8":
            times = [{"session_id": "a", "days_from_baseline": 0}, {"session_id": "b", "days_from_baseline": 730.5}]
            write_rows(bids / f"sub-{name}/sub-{name}_sessions.tsv", times)
        comparison.update_changes([Scan(name, "a"), Scan(name, "b")], job)

    run_group(bids, output, covariates=())
    thalamus = read_result(output, "atrophy_rates").set_index("structure").loc["Thalamus"]
    assert (thalamus["n"], thalamus["n_reference"]) == (4, 4)
    assert thalamus["difference_percent_per_year"] == pytest.approx(-1.5, abs=0.2)
    page = (output / "group/report.html").read_text()
    assert "Atrophy rates: patient against control" in page
    assert "Atrophy rates leave out 1 of the participants" in page

    cut = SavedScan(output, "1", "b").path("qc.json")
    cut.write_text(json.dumps(json.loads(cut.read_text()) | {"UnreliableStructures": {"Left-Thalamus": "Cut."}}))
    run_group(bids, output, covariates=())
    assert read_result(output, "atrophy_rates").set_index("structure")["n"].to_dict() == {
        "Whole-Brain": 4,
        "Thalamus": 3,
        "Gray-Matter": 3,
        "Deep-Gray-Matter": 3,
    }
