import base64
import io
import re

import nibabel as nib
import numpy as np
import pytest
from PIL import Image

from bids_msseg.derivatives.saved import SavedScan
from bids_msseg.errors import InputError
from bids_msseg.lesions.description import describe_lesions, lesion_voxels
from bids_msseg.reports import lesion_marks
from bids_msseg.reports.participant import write_participant_report
from bids_msseg.reports.slices import AXIAL, CORONAL, PLANES, SAGITTAL, Frame, cut
from bids_msseg.reports.viewer import Backdrop, choose_slices, draw_planes
from tests.reports.studies import PHANTOM_AFFINE, crowded_labels, phantom_labels, write_failure, write_phantom


def report(root):
    return write_participant_report(root, "01").read_text(encoding="utf-8")


def test_the_verdict_comes_first_then_the_numbers(tmp_path):
    write_phantom(SavedScan(tmp_path, "01", None), status="warn", reasons=["Slices are <thick>."], skull=False)
    page = report(tmp_path)
    assert page.index("Use with care") < page.index("Slices are &lt;thick&gt;.") < page.index("Lesion load")
    assert "<b>0.58 <small>ml" in page
    assert "Unreliable" in page
    assert not re.search(r'(src|href)="(?!data:|#|group/report.html")', page)


def test_every_session_is_shown_and_failed_ones_have_no_numbers(tmp_path):
    write_failure(SavedScan(tmp_path, "01", "1"), "The file is cut off.")
    write_phantom(SavedScan(tmp_path, "01", "2"), status="fail", reasons=["The atlas fits badly."])
    write_phantom(SavedScan(tmp_path, "01", "3"), lesions=False)
    raised, poor, good = report(tmp_path).split("<article")[1:]
    assert "The file is cut off." in raised
    assert ("<image" in poor, "Brain volume" in poor, "Brain volume" in good) == (True, False, True)
    assert "Lesions were not modelled" in good


def test_numbers_survive_the_loss_of_the_images(tmp_path):
    scan = SavedScan(tmp_path, "01", None)
    write_phantom(scan)
    scan.path("dseg.nii.gz").unlink()
    page = report(tmp_path)
    assert "There are no pictures" in page
    assert "Lesion load" in page


def test_an_unknown_participant_is_refused(tmp_path):
    with pytest.raises(InputError, match="no results for sub-01"):
        report(tmp_path)


def test_pictures_do_not_depend_on_the_stored_axis_order(tmp_path, still_clock):
    for orientation in ("RAS", "PIL"):
        write_phantom(SavedScan(tmp_path / orientation, "01", None), orientation)
    assert report(tmp_path / "RAS") == report(tmp_path / "PIL")


@pytest.mark.parametrize(("plane", "index"), [(AXIAL, 13), (CORONAL, 32), (SAGITTAL, 33)])
def test_right_front_and_top_are_at_the_upper_left(plane, index):
    frame = Frame.around(nib.Nifti1Image(phantom_labels(), PHANTOM_AFFINE))
    picture = cut(frame.labels, plane, index - frame.box[plane.axis].start)
    assert (np.argwhere(picture == 99).mean(axis=0) < np.array(picture.shape) / 2).all()
    assert plane.left in "RA"


def test_thick_slices_keep_their_true_shape(tmp_path):
    write_phantom(SavedScan(tmp_path, "01", None))
    address, width, height = re.search(
        r'id="scan1-coronal-T1w" href="[^,]*,(.*?)" width="(.*?)" height="(.*?)"', report(tmp_path)
    ).groups()
    picture = Image.open(io.BytesIO(base64.b64decode(address)))
    assert (float(width), float(height) % 80) == (96, 0)
    assert picture.width / picture.height == pytest.approx(96 / float(height), rel=0.01)


def test_slices_are_spread_over_the_parts_that_the_lesions_leave():
    assert choose_slices(np.r_[np.zeros(10), np.ones(30), np.zeros(10)], [2, 11, 12, 39], 3) == [2, 11, 12, 25, 39]


@pytest.mark.parametrize("plane", PLANES)
def test_every_lesion_has_a_slice_and_a_ring_on_its_own_voxels(plane):
    labels = crowded_labels()
    frame = Frame.around(nib.Nifti1Image(labels, PHANTOM_AFFINE))
    # In another order than the image's, as after several sessions.
    rows = describe_lesions(labels, np.ones(labels.shape), PHANTOM_AFFINE)[::-1]
    lesions = lesion_marks.voxels_of_rows(frame, rows)
    assert [own.tolist() for own in lesions] == [own.tolist() for own in lesion_voxels(frame.labels == 99)[::-1]]
    indices = lesion_marks.slices_showing_all(lesion_marks.cross_sections(frame, plane, lesions))
    for own in lesions:
        ring, alone = lesion_marks.ring_around(frame, plane, own, indices), np.zeros(frame.labels.shape, bool)
        alone[tuple(own.T)] = True
        picture, (width, height) = cut(alone, plane, indices[ring.position]), frame.size_mm(plane)
        assert picture[int(ring.y / height * picture.shape[0]), int(ring.x / width * picture.shape[1])]
        assert 2 * picture.sum() >= np.bincount(own[:, plane.axis]).max()


def test_a_lesion_in_every_slice_of_a_fine_scan_still_fits_in_the_pictures():
    labels = np.full((240, 24, 240), 2, np.uint16)
    labels[np.arange(240) * 7 % 240, np.arange(240) * 5 % 24, np.arange(240)] = 99
    frame = Frame.around(nib.Nifti1Image(labels, np.diag([1.0, 10, 1, 1])))
    rows = describe_lesions(labels, np.ones(labels.shape), frame.affine)
    axial, *_ = draw_planes(frame, {"T1w": Backdrop(labels, np.ones(1), 99)}, rows)
    assert len({ring.position for ring in axial["rings"]}) == len(rows) == 240


def test_reasons_that_an_earlier_release_saved_are_shown_in_plain_words(tmp_path):
    reasons = ["Thick. (SliceThicknessMm is 8; expected at most 7.5.)", "(GrayT1w is 1.04 and FluidT1w is 0.60 times"]
    write_phantom(SavedScan(tmp_path, "01", None), status="warn", reasons=reasons)
    page = report(tmp_path)
    assert "(Slice thickness in mm is 8; expected" in page
    assert "(Grey T1w is 1.04 and CSF T1w is 0.60 times" in page
