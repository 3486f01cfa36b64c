"""Reading and extending the table of decisions."""

import pytest

from bids_msseg import InputError
from bids_msseg.corrections.decisions import COLUMNS, Decision, DecisionTable, standing
from bids_msseg.derivatives.saved import SavedScan

HEADER = "\t".join(COLUMNS)
ROW = "sub-01\tn/a\treject\t1.5\t-2\t3\tZoë\t2031-02-03\ta vessel"
DECISION = Decision("01", None, "reject", (1.5, -2, 3), "Zoë", "2031-02-03", "a vessel")


def table_of(root, content):
    (root / "corrections").mkdir()
    (root / "corrections/decisions.tsv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return DecisionTable(root)


@pytest.mark.parametrize(
    "content",
    [
        f"{HEADER}\n{ROW}",
        f"\ufeff{HEADER}\r\n{ROW}\r\n\r\n",
        f"{HEADER}\n{ROW}\n".encode("utf-16"),
        f"{HEADER}\n{ROW}\n".replace("1.5", "1,5").replace("reject", "Reject"),
        f"notes\t{HEADER}\nmine\t{ROW}\n",
    ],
)
def test_a_table_that_a_spreadsheet_saved_is_read_and_extended(tmp_path, content):
    table, second = table_of(tmp_path, content), Decision("02", "a", "approve", reviewer="=1+1", reason='"so", <b>')
    assert table.all() == [DECISION]
    table.append(second)
    assert table.all() == DecisionTable(tmp_path).all() == [DECISION, second]
    assert "\t=1+1" not in table.path.read_text()


@pytest.mark.parametrize(
    ("row", "said"),
    [
        (ROW.replace("reject", "remove"), "line 3: the action is 'remove'. Write one of"),
        (ROW.replace("1.5", "n/a"), "line 3: x_mm is empty, but reject needs a position"),
        (ROW.replace("-2", "left"), "line 3: y_mm is 'left'"),
        (ROW.replace("\t3\t", "\tinf\t"), "line 3: z_mm is 'inf'"),
        ("sub-01\tn/a\texclude\tAB\t2031-02-03\tmotion", "line 3: x_mm is 'AB'"),
        (ROW.replace("sub-01", "../01"), "line 3 names no scan"),
    ],
)
def test_a_malformed_row_is_named_and_nothing_is_written_after_it(tmp_path, row, said):
    table = table_of(tmp_path, content := f"{HEADER}\n{ROW}\n{row}\n")
    with pytest.raises(InputError, match=f"decisions.tsv {said}"):
        table.append(DECISION)
    assert table.path.read_text() == content


@pytest.mark.parametrize("level", ["participant", "group"])
def test_a_malformed_row_stops_a_run_before_it_changes_anything(single, capsys, level):
    before = single.files()
    assert single.decide("remove").run(level=level) != 0
    assert "decisions.tsv line 2" in capsys.readouterr().err
    assert single.files() == before


def test_a_misnamed_column_is_refused(tmp_path):
    with pytest.raises(InputError, match="lacks session_id"):
        table_of(tmp_path, f"{HEADER.replace('session_id', 'visit')}\n{ROW}\n").all()


def test_a_label_that_lost_its_zeros_counts_unless_it_is_anothers(tmp_path):
    table, scan = table_of(tmp_path, f"{HEADER}\n{ROW.replace('sub-01', '1')}\n"), SavedScan(tmp_path, "01", None)
    assert len(table.of(scan)) == 1
    (tmp_path / "sub-1").mkdir()
    assert not table.of(scan)


def test_an_undo_takes_back_the_reviewers_own_decision():
    rows = [Decision("01", None, action, (0, 0, 0), who) for action, who in (("reject", "A"), ("accept", "B"))]
    assert list(standing([*rows, Decision("01", None, "undo", (0, 0, 0), "A")]).values()) == rows[1:]
