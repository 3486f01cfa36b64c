import json
import shlex
import subprocess
import sys
from pathlib import Path

from bids_msseg.cli.app import main
from bids_msseg.cli.parser import build_parser
from containers.boutiques_descriptor import DESCRIPTOR, describe
from tests.workflow.fakes import Study


def simulate(invocation, folder):
    """The arguments of the command line that Boutiques makes."""
    (path := folder / "invocation.json").write_text(json.dumps(invocation, default=str))
    command = [Path(sys.executable).with_name("bosh"), "exec", "simulate", "--input", path, DESCRIPTOR]
    printed = subprocess.run(command, capture_output=True, text=True, check=True, cwd=folder).stdout
    program, *arguments = shlex.split(printed.strip().splitlines()[-1])
    assert program == "bids-msseg"
    return arguments


def test_the_descriptor_is_current():
    assert json.loads(DESCRIPTOR.read_text()) == describe(), "Run: python containers/boutiques_descriptor.py"


def test_every_input_reaches_the_parser(tmp_path):
    invocation = {}
    for entry in describe()["inputs"]:
        number = 3 if entry.get("integer") else 0.25
        value = {"Flag": True, "Number": number}.get(entry["type"], entry.get("value-choices", ["two words"])[0])
        invocation[entry["id"]] = [value, value] if entry.get("list") else value
    invocation |= {"participant_label": ["01", "02"], "session_label": ["pre"]}
    sizes, megabytes = {"mem": "8G", "mem_gb": 2}, {"mem": 8000, "mem_gb": 2000}
    parsed = vars(build_parser().parse_args(simulate(invocation | sizes, tmp_path)))
    assert json.loads(json.dumps(parsed, default=str)) == invocation | megabytes


def test_a_simulated_command_runs_and_its_outputs_are_described(tmp_path, monkeypatch):
    study = Study(tmp_path / "my study", monkeypatch).add("sub-1_T1w", "sub-1_FLAIR", "sub-2_ses-1_FLAIR")
    invocation = {"bids_dir": study.dataset, "output_dir": study.output, "analysis_level": "participant"}
    assert main(simulate(invocation | {"save_probabilities": True}, tmp_path)) == 0
    patterns = [entry["path-template"].removeprefix("[OUTPUT_DIR]/") for entry in describe()["output-files"][1:]]
    described = {path for pattern in patterns for path in study.output.glob(pattern)}
    sidecars = {path.with_name(path.name.partition(".")[0] + ".json") for path in described}
    written = {path for path in study.output.glob("sub-*/**/*") if path.is_file()}
    assert len(written) > 30
    assert written - described - sidecars == set()
