import pytest

from bids_msseg.dataset.scan import Choice, Scan
from bids_msseg.dataset.times import read_timeline
from bids_msseg.errors import InputError


def timeline(root, **tables):
    (root / "sub-01/ses-b").mkdir(parents=True)
    for name, text in tables.items():
        path = "ses-b/sub-01_ses-b_scans.tsv" if name == "own_scans" else f"sub-01_{name}.tsv"
        (root / "sub-01" / path).write_text(text.replace(" ", "\t").replace("|", "\n"))
    return read_timeline(root, [Scan("01", s, {"T1w": Choice(root / f"{s}_T1w.nii", (), "")}) for s in "abc"])


def test_days_take_precedence_and_give_the_order(tmp_path):
    years, column = timeline(tmp_path, sessions="session_id age days_from_baseline|a 41 365.25|b 40 0|c 40 -365.25")
    assert (list(years.items()), column) == ([("c", 0), ("b", 1), ("a", 2)], "days_from_baseline")


def test_scans_tables_give_times_and_a_session_without_one_keeps_its_place(tmp_path):
    years, _ = timeline(
        tmp_path,
        scans="filename acq_time|ses-a/anat/a_T1w.nii 2024-01-01T09:00:00Z|ses-c/func/bold.nii 2001-01-01",
        own_scans="filename acq_time|anat/b_T1w.nii 2020-01-01T09:00:00",
    )
    assert list(years.items()) == [("b", 0), ("a", 4), ("c", None)]


def test_an_age_that_never_changes_is_no_time(tmp_path):
    assert timeline(tmp_path, sessions="session_id age|a 40|b 40|c 40") == (dict.fromkeys("abc"), None)


def test_words_are_no_time(tmp_path):
    with pytest.raises(InputError, match="line 2: days_from_baseline is 'first'"):
        timeline(tmp_path, sessions="session_id days_from_baseline|a first|b second")
