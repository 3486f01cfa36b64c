import json

import nibabel as nib
import numpy as np
import pytest
from nibabel.affines import from_matvec

from bids_msseg.dataset.scan import Scan
from bids_msseg.derivatives.change_files import ChangeFiles
from bids_msseg.derivatives.formats import write_arrays, write_image, write_transform
from bids_msseg.derivatives.saved import SavedScan, read_change_table
from bids_msseg.reports.participant import write_participant_report
from bids_msseg.settings import Settings
from bids_msseg.workflow.participant.comparison import update_changes
from bids_msseg.workflow.participant.job import Job, TrainedParts
from tests.reports.studies import PHANTOM_AFFINE, RIGHT_LESION, phantom_labels, write_phantom
from tests.workflow.fakes import NETWORKS


def write_session(scan, shift_mm, tesla, healthy=False):
    """The phantom, moved forward in the scanner. A `healthy` one lacks the right lesion."""
    write_phantom(scan)
    labels, other = phantom_labels(), SavedScan(scan.root, "01", "21"[int(scan.session) - 1])
    voxels, changed = np.flatnonzero(labels == 99), np.zeros(labels.shape)
    changed[RIGHT_LESION] = 1
    compared = {
        "with": [other.name],
        "in": ["T1w"],
        "voxels": voxels,
        "atlas_mm": nib.affines.apply_affine(PHANTOM_AFFINE, np.argwhere(labels == 99)),
        "gained": [changed.flat[voxels] * (not healthy)],
        "lacked": [changed.flat[voxels] * healthy],
        "covered": [voxels >= 0],
    }
    fit = scan.fit().arrays() | {f"compared_{name}": np.array(each) for name, each in compared.items()}
    fit["candidate_probability"] *= 1 - changed.flat[voxels] * healthy
    write_arrays(scan.path("fit.npz"), fit)
    for suffix, white in (("dseg.nii.gz", 41), ("desc-preproc_T1w.nii.gz", 100)):
        image = scan.image(suffix)
        voxels = np.where(np.asarray(image.dataobj) == 200, 40, image.dataobj)
        if healthy:
            voxels[RIGHT_LESION] = white
        write_image(scan.path(suffix), nib.Nifti1Image(voxels, from_matvec(np.eye(3), [0, shift_mm, 0]) @ image.affine))
    write_transform(scan.path("from-atlas_to-T1w_mode-image_xfm.txt"), from_matvec(np.eye(3), [0, -shift_mm, 0]))
    record = scan.provenance() | {"FittedTogether": {"ses-1": {}, "ses-2": {}}, "Outputs": [], "Sources": []}
    record["Inputs"]["T1w"]["Scanner"] = {"MagneticFieldStrength": tesla}
    scan.path("dseg.json").write_text(json.dumps(record))


def test_a_new_lesion_is_found_across_motion_and_pictured_with_a_warning_about_the_scanner(tmp_path):
    write_session(SavedScan(tmp_path, "01", "1"), -9, 1.5, healthy=True)
    write_session(SavedScan(tmp_path, "01", "2"), 10, 3)
    job = Job(
        bids_dir=tmp_path, output_dir=tmp_path, settings=Settings(), trained=TrainedParts("", NETWORKS), overwrite=False
    )
    update_changes([Scan("01", "1"), Scan("01", "2")], job)
    new, other = read_change_table(ChangeFiles(tmp_path, "01").lesions)
    assert (new["change"], other["change"]) == ("new", "stable")
    assert [new["x_mm"], new["y_mm"], new["z_mm"]] == pytest.approx([20, 18, 16], abs=2)
    page = write_participant_report(tmp_path, "01").read_text()
    assert "field strength changed from 1.5 T to 3 T" in page
    assert "Field strength 1.5 T" in page
    assert "MagneticFieldStrength" not in page
    assert "From ses-1 to ses-2, 1 new lesion and no enlarging lesions were found." in page
    assert page.count("<figcaption>ses-1</figcaption>") == 1
