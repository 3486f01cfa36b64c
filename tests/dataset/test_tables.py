import pytest

from bids_msseg.dataset.tables import Cell, read_table
from bids_msseg.dataset.variables import as_categories, as_variable
from bids_msseg.errors import InputError

CLEAN = "participant_id\tage\tsex\tgroup\nsub-01\t31.5\tF\tTémoin\nsub-02\t89\tM\tMS\nsub-03\tn/a\tF\tMS\n"
EXPECTED = {"01": (31.5, "F", "Témoin"), "02": (89, "M", "MS"), "03": (None, "F", "MS")}
SAVED_AS = {
    "clean": CLEAN.encode(),
    "byte order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "code page": CLEAN.encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "cr": CLEAN.replace("\n", "\r").encode(),
    "commas": CLEAN.replace("\t", ",").encode(),
    "semicolons and decimal commas": CLEAN.replace("\t", ";").replace(".", ",").encode(),
    "quoted decimal commas": CLEAN.replace("\t", ",").replace("31.5", '"31,5"').encode(),
    "blank rows": CLEAN.replace("\n", "\n\n\t\t\t\n").encode(),
    "title": ("Our cohort, 2024\t\t\t\n" + CLEAN).encode(),
    "spaces": CLEAN.replace("\t", " \t\u00a0").encode(),
    "letter case": CLEAN.replace("participant_id\tage", "Participant ID\tAGE").replace("sub", "SUB").encode(),
    "missing values": CLEAN.replace("n/a", "#N/A").encode(),
    "capped age": CLEAN.replace("89", "89+").encode(),
    "ages from DICOM": CLEAN.replace("89", "089Y").replace("31.5", "378M").encode(),
    "ages in words and ranges": CLEAN.replace("89", "89 years").replace("31.5", "30-33").encode(),
    "sex in words": CLEAN.replace("\tF\t", "\tfemale\t").replace("\tM\t", "\tMale\t").encode(),
    "bare ids": CLEAN.replace("sub-", "").encode(),
    "ids without zeros": CLEAN.replace("sub-0", "").encode(),
    "empty columns": CLEAN.replace("\n", "\t\t\n").encode(),
}


def read(tmp_path, data, known=("01", "02", "03")):
    path = tmp_path / "participants.tsv"
    path.write_bytes(data)
    table = read_table(path, "sub", known)
    columns = [as_variable(name, [row.get(name) for row in table.rows.values()]) for name in table.columns]
    return dict(zip(table.rows, zip(*columns, strict=True), strict=True)), table.notes


def cells(*texts):
    return [Cell(text, f"line {line}") for line, text in enumerate(texts, start=2)]


@pytest.mark.parametrize("way", SAVED_AS)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, way):
    values, notes = read(tmp_path, SAVED_AS[way])
    assert values == EXPECTED
    assert bool(notes) == (way == "code page")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN + "02\t40\tM\tMS\n", "line 5 repeats sub-02 of .*line 3"),
        (CLEAN.replace("participant_id", "who"), "no participant_id column"),
        (CLEAN.replace("sex", "Age"), "two columns named age"),
        (CLEAN.replace("\t", ",").replace("31.5", "31,5"), "line 2 has more cells"),
        (CLEAN.replace("89", "old"), "line 3: age is 'old'"),
        (CLEAN.replace("89", "-999"), "line 3: age is '-999'"),
        (CLEAN.replace("Témoin", '"Témoin'), "line 2 opens a quotation mark"),
        (CLEAN.replace("sub-02", ""), "line 3: the id is ''"),
        (CLEAN + "sub-04\t20\tFemal\tMS\n", "line 5: sex is 'Femal'"),
        ("PK\x03\x04", "workbook"),
        ("", "no participant_id column"),
    ],
)
def test_what_cannot_be_read_safely_is_named(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text.encode())


def test_an_id_that_could_be_two_people_is_refused(tmp_path):
    with pytest.raises(InputError, match="could be 001 or 01"):
        read(tmp_path, b"participant_id\tage\n1\t30\n", known=("01", "001"))


def test_numbers_and_codes_are_told_apart():
    assert as_variable("duration", cells("1", "2,5", "1,250")) == [1, 2.5, 1.25]
    assert as_variable("site", cells("1", "2")) == as_variable("coil", cells("1", "2"), coded=True) == ["1", "2"]
    assert as_variable("sex", cells("1", "2")) == ["1", "2"]
    with pytest.raises(InputError, match="decimals or thousands"):
        as_variable("dose", cells("900", "1,250"))
    with pytest.raises(InputError, match="line 3: duration is 'long'"):
        as_variable("duration", cells("1", "long"))


def test_categories_take_their_most_common_spelling():
    assert as_categories([*cells("ms", "MS", "MS", "None"), None]) == ["MS", "MS", "MS", "None", None]


def test_a_score_of_one_session_is_not_lent_to_another(tmp_path):
    (tmp_path / "table.tsv").write_text("participant_id\tvisit\tarm\tedss\n01\t1\tMS\tn/a\n01\t2\t\t5")
    table = read_table(tmp_path / "table.tsv", "sub")
    assert ("arm" in table.rows["01"], "edss" in table.rows["01"], table.session_row("01", "02")["edss"].text) == (
        True,
        False,
        "5",
    )
