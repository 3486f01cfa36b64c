import pytest

from bids_msseg.derivatives import measures
from bids_msseg.derivatives.saved import SavedScan, find_scans
from bids_msseg.errors import InputError
from tests.reports.studies import write_failure, write_phantom


@pytest.fixture
def scan(tmp_path):
    saved = SavedScan(tmp_path, "01", "a")
    write_phantom(saved)
    return saved


def test_scans_are_found_in_natural_order(tmp_path):
    names = [("2", None), ("10", "9"), ("10", "10")]
    for participant, session in reversed(names):
        write_failure(SavedScan(tmp_path, participant, session), "No reason.")
    (tmp_path / "sub-2.html").touch()
    assert [(scan.participant, scan.session) for scan in find_scans(tmp_path)] == names
    assert [scan.name for scan in find_scans(tmp_path, "2")] == ["sub-2"]


def test_a_newer_format_is_refused(scan):
    scan.path("dseg.json").write_text('{"FormatVersion": 2}')
    with pytest.raises(InputError, match="format version 2"):
        scan.provenance()


@pytest.mark.parametrize(
    ("suffix", "read"),
    [
        ("volumes.tsv", SavedScan.volumes),
        ("fit.npz", SavedScan.fit),
        ("dseg.nii.gz", lambda scan: scan.image("dseg.nii.gz")),
    ],
)
def test_a_cut_off_file_is_named(scan, suffix, read):
    data = scan.path(suffix).read_bytes()
    scan.path(suffix).write_bytes(data[: len(data) // 2])
    with pytest.raises(InputError, match=f"{suffix} is damaged.*participant level"):
        read(scan)


def test_a_result_kept_after_a_failed_rerun_carries_a_warning(scan):
    scan.path("failure.json").write_text('{"Status": "fail", "Reasons": ["The disk is full."]}')
    assert scan.quality()["Status"] == "warn"
    assert "earlier result" in scan.quality()["Reasons"][0]
    assert "The disk is full." in scan.quality()["Reasons"][0]


def test_structures_that_do_not_follow_raters_are_marked_and_left_out_of_the_statistics():
    names = ("CSF", "Optic-Chiasm", "Thalamus", "Left-Inf-Lat-Vent", "choroid-plexus", "Whole-Brain")
    assert [measures.is_reliable(name) for name in names] == [False, False, True, True, None, None]
    assert "Unreliable" in measures.measure_columns()["CSF"]["Description"]
    assert not set(measures.unreliable_structures()) & set(measures.STRUCTURES)
