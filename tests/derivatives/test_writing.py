import json
import os
from pathlib import Path

import numpy as np
import pytest

from bids_msseg.derivatives.writing import write_json, write_table
from bids_msseg.files import atomic_write


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    atomic_write(tmp_path / "file", "old")
    monkeypatch.setattr(os, "fsync", lambda _: os.close(-1))
    with pytest.raises(OSError):
        atomic_write(tmp_path / "file", "new")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_json_is_strict(tmp_path):
    write_json(tmp_path / "a.json", {"values": np.array([1, np.nan]), "path": Path("é"), "flag": np.True_})
    assert json.loads((tmp_path / "a.json").read_bytes()) == {"values": [1, None], "path": "é", "flag": True}


def test_tables_mark_gaps_and_defuse_formulas(tmp_path):
    columns = {"text": {"Description": "Text"}, "number": {"Units": "mm"}}
    rows = [{"text": "=1+1", "number": -1.5}, {"text": "a\tb\nc", "number": np.nan}, {"number": np.int64(3)}]
    write_table(tmp_path / "a.tsv", rows, columns)
    assert (tmp_path / "a.tsv").read_text() == "text\tnumber\n'=1+1\t-1.5\na b c\tn/a\nn/a\t3\n"
    assert json.loads((tmp_path / "a.json").read_text()) == columns
