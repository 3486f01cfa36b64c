import pytest

from bids_msseg.atlas.parcels import parcel_table
from bids_msseg.dataset.selection import SCANNER_FIELDS
from bids_msseg.words import ACQUISITION, acquisition_value, counted, joined, measure_name, plain_name


def test_only_one_of_something_is_singular():
    assert [counted(count, "scan") for count in (0, 1, 2000)] == ["0 scans", "1 scan", "2,000 scans"]
    assert [counted(count, "scan has", "scans have") for count in (1, 2)] == ["1 scan has", "2 scans have"]


def test_lists_end_with_and():
    assert [joined("abc"[:count]) for count in (1, 2, 3)] == ["a", "a and b", "a, b and c"]


@pytest.mark.parametrize(
    ("name", "plain"),
    [
        ("ctx-lateralorbitofrontal", "lateral orbitofrontal"),
        ("ctx-rh-caudalanteriorcingulate", "right caudal anterior cingulate"),
        ("ctx-lh-bankssts", "left banks of the superior temporal sulcus"),
        ("ctx-temporalpole", "temporal pole"),
        ("Left-VentralDC", "left ventral diencephalon"),
        ("CSF", "CSF"),
    ],
)
def test_structures_have_plain_names(name, plain):
    assert plain_name(name) == plain


def test_no_parcel_keeps_its_words_run_together():
    words = {word for parcel in parcel_table() for word in plain_name(f"ctx-{parcel.name}").split(" ")}
    assert {word for word in words if not 0 < len(word) < 14} == {"parahippocampal"}


def test_measures_and_sidecar_keys_have_plain_names():
    assert measure_name("LikenessT1wFLAIR") == "likeness T1w FLAIR"
    assert measure_name("EdgeAgreementPDw") == "edge agreement PDw"
    assert set(SCANNER_FIELDS) <= set(ACQUISITION)
    assert [acquisition_value("EchoTime", value) for value in (0.09, "90 ms", None)] == ["0.09 s", "90 ms", "None"]
