import nibabel as nib
import numpy as np
import pytest

from bids_msseg.derivatives.frequency import write_frequency_maps
from bids_msseg.derivatives.saved import SavedScan
from bids_msseg.registration.standard import atlas_to_standard
from tests.reports.studies import write_phantom


def test_frequency_keeps_the_place_and_volume_of_lesions_above_the_threshold(tmp_path):
    with_lesions, without = SavedScan(tmp_path, "1", None), SavedScan(tmp_path, "2", None)
    write_phantom(with_lesions)
    write_phantom(without, lesion_threshold=0.9)
    write_frequency_maps(tmp_path, {"RR-MS": [with_lesions, without], "RR/MS": [without]})
    first, second = sorted(tmp_path.glob("*_probseg.nii.gz"), key=lambda path: len(path.name))
    assert first.name == "space-MNI152NLin2009aSym_desc-RRMS_label-L_probseg.nii.gz"
    shares = nib.load(first).get_fdata()
    assert (shares.sum(), shares.max(), nib.load(second).get_fdata().max()) == (
        pytest.approx(576 / 2, rel=0.15),
        0.5,
        0,
    )
    centre = np.median(nib.affines.apply_affine(nib.load(first).affine, np.argwhere(shares)), axis=0)
    assert centre == pytest.approx(atlas_to_standard(np.array([[20.0, 8, 16]]))[0], abs=2)
