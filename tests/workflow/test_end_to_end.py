"""The real model, through the command, on a simulated scan."""

import json
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np

from bids_msseg.cli.app import main
from tests.workflow.fakes import contents, make_dataset, read_json


def test_a_simulated_scan_gives_valid_and_reproducible_derivatives(simulated, hasty, tmp_path):
    dataset, first, second = make_dataset(tmp_path / "bids", "sub-01_T1w"), tmp_path / "first", tmp_path / "second"
    for contrast, image in simulated.images.items():
        nib.save(image, dataset / f"sub-01/anat/sub-01_{contrast}.nii.gz")
    assert [main([str(dataset), str(output), "participant"]) for output in (first, second)] == [0, 0]

    # `_dseg.json` holds timings.
    assert contents(first / "sub-01/anat", but="dseg.json") == contents(second / "sub-01/anat", but="dseg.json")
    assert read_json(first, "sub-01", "dseg.json")["Reference"] == "T1w"
    found, truth = nib.load(first / "sub-01/anat/sub-01_dseg.nii.gz"), simulated.labels
    np.testing.assert_allclose(found.affine, truth.affine, atol=1e-4)
    ours, true = (np.isin(image.dataobj, (2, 41)) for image in (found, truth))
    assert 2 * (ours & true).sum() / (ours.sum() + true.sum()) > 0.8

    validator = [Path(sys.executable).with_name("bids-validator-deno"), "--format", "json", first]
    verdict = json.loads(subprocess.run(validator, capture_output=True, text=True, check=False).stdout)
    assert [issue for issue in verdict["issues"]["issues"] if issue["severity"] == "error"] == []
    assert verdict["summary"]["subjects"] == ["01"]
