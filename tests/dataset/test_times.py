import pytest

from bids_msseg.dataset.times import StudyTables, read_if_present, read_timeline
from bids_msseg.errors import InputError

PATHS = {"own_scans": "sub-01/ses-b/sub-01_ses-b_scans.tsv", "people": "participants.tsv"}


def timeline(root, labels="abc", **tables):
    (root / "sub-01/ses-b").mkdir(parents=True)
    for name, text in tables.items():
        (root / PATHS.get(name, f"sub-01/sub-01_{name}.tsv")).write_text(
            text.replace(" ", "\t").replace("|", "\n").replace("~", " ")
        )
    return read_timeline(StudyTables(root, read_if_present(root / "participants.tsv", "sub", ["01"])), "01", labels)


def dated(root, *dates):
    rows = "|".join(f"{label} {date}" for label, date in zip("abc", dates, strict=False))
    return timeline(root, "ab", sessions=f"session_id acq_time|{rows}")


def test_days_take_precedence_and_give_the_order(tmp_path):
    found = timeline(tmp_path, sessions="session_id age days_from_baseline|a 41 365.25|b 40 0|c 40 -365.25")
    assert list(found.years.items()) == [("c", 0), ("b", 1), ("a", 2)]
    assert (found.column, found.assumed) == ("days_from_baseline", False)


def test_scans_tables_give_times_and_a_session_without_one_keeps_its_place(tmp_path):
    found = timeline(
        tmp_path,
        scans="filename acq_time|ses-a/anat/a_T1w.nii 2024-01-01T09:00:00Z|ses-c/func/bold.nii 2001-01-01",
        own_scans="filename acq_time|anat/b_T1w.nii 2020-01-01T09:00:00",
    )
    assert (list(found.years.items()), found.assumed) == ([("b", 0), ("a", 4), ("c", None)], True)


def test_a_participants_table_with_a_row_for_each_session_gives_times(tmp_path):
    found = timeline(tmp_path, "ab", people="participant_id session_id age|sub-01 ses-a 42|sub-01 B 40")
    assert list(found.years.items()) == [("b", 0), ("a", 2)]


@pytest.mark.parametrize("ages", ["a 40|b 40|c 40", "a 30-35|b 35-40|c 89+"])
def test_an_age_that_never_changes_or_is_a_range_is_no_time(tmp_path, ages):
    assert timeline(tmp_path, sessions=f"session_id age|{ages}")[:2] == (dict.fromkeys("abc"), None)


def test_without_times_the_usual_words_give_the_order(tmp_path):
    labels = ["screening", "baseline", "pre", "fu2", "fu10", "post"]
    assert list(timeline(tmp_path, sorted(labels)).years) == labels


@pytest.mark.parametrize(
    "dates",
    [
        ("21.03.2020", "21.03.2019"),
        ("3/21/2020~9:05~AM", "3/21/2019~9:05~AM"),
        ("3/21/20", "3/21/19"),
        ("21-Mar-2020", "March~21,~2019"),
        ("2020/03/21", "20190321"),
        ("02.03.2020", "02.03.2019", "25.12.2021"),
        ("1901-01-02", "1900-01-01"),
    ],
)
def test_dates_that_can_be_read_in_one_way_are(tmp_path, dates):
    assert dated(tmp_path, *dates).years == pytest.approx({"b": 0, "a": 366 / 365.25}, abs=1e-5)


@pytest.mark.parametrize(
    "dates", [("02.03.2019", "05.04.2020"), ("21/03/2019", "03/21/2020"), ("21.03.19", "20.03.20")]
)
def test_other_dates_are_ambiguous(tmp_path, dates):
    with pytest.raises(InputError, match=r"line 2: acq_time .* is ambiguous"):
        dated(tmp_path, *dates)


@pytest.mark.parametrize(
    "dates",
    [
        ("1900-01-01T14:05:00", "1900-01-01T09:30:00"),
        ("2000-01-01T14:05", "2000-01-01T09:30"),
        ("2020-05-04", "1970-01-01"),
    ],
)
def test_placeholders_give_no_order_and_no_time(tmp_path, dates):
    found = dated(tmp_path, *dates)
    assert list(found.years.items()) == [("a", None), ("b", None)]
    assert "placeholder" in found.notes[0]


def test_words_are_no_time(tmp_path):
    with pytest.raises(InputError, match="line 2: days_from_baseline is 'first'"):
        timeline(tmp_path, sessions="session_id days_from_baseline|a first|b second")


def test_other_participants_show_how_the_studys_dates_are_written(tmp_path):
    (tmp_path / "sub-02").mkdir()
    (tmp_path / "sub-02/sub-02_sessions.tsv").write_text("session_id\tacq_time\na\t21.03.2019")
    assert dated(tmp_path, "01.03.2019", "01.04.2019").years["b"] == pytest.approx(31 / 365.25, abs=1e-5)


@pytest.mark.parametrize("days", ["-999", "1.138"])
def test_days_that_may_mean_something_else_are_refused(tmp_path, days):
    with pytest.raises(InputError, match="line 3: days_from_baseline"):
        timeline(tmp_path, sessions=f"session_id days_from_baseline|a 0|b {days}")
