"""Absurd files are refused by name, before they cost time or memory."""

import gzip

import nibabel as nib
import numpy as np
import pytest

from bids_msseg.dataset.sidecars import read_json_object
from bids_msseg.dataset.tables import read_table
from bids_msseg.errors import InputError
from bids_msseg.images.loading import load_volume

HEADER = "participant_id\tage\n"


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ('{"a":' * 5000 + "1" + "}" * 5000, "nested over 100"),
        ('{"a":' + "[" * 200 + "]" * 200 + "}", "nested over 100"),
        ('{"EchoTime": ' + "9" * 400 + "}", "too long or too large"),
        ('{"EchoTime": 1e400}', "too long or too large"),
    ],
    ids=range(4),
)
def test_json(tmp_path, text, said):
    (path := tmp_path / "odd.json").write_text(text)
    with pytest.raises(InputError, match=f"odd.json.*{said}"):
        read_json_object(path)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (HEADER + 'sub-01\t"30\n' + "sub-02\t40\n" * 20_000, "line 2 .*quotation mark"),
        (HEADER + "sub-01\t" + "9" * 400, "line 2 has a number of over 100 digits"),
        (HEADER + "sub-" + "9" * 5000 + "\t30", "line 2 has a number of over 100 digits"),
        (HEADER + "1\t1\n" * 2_000_000, "may have 200,000 rows"),
        (HEADER + "1\t1\r" * 2_000_000, "may have 200,000 rows"),
        ("x" * 200_000, "no participant_id column"),
    ],
    ids=range(6),
)
def test_tables(tmp_path, text, said):
    (path := tmp_path / "odd.tsv").write_text(text, newline="")
    with pytest.raises(InputError, match=f"odd.tsv.*{said}"):
        read_table(path, "sub")


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_an_image_that_claims_more_than_its_file_can_hold(tmp_path, pack):
    header = nib.Nifti1Image(np.zeros((2, 2, 2)), np.eye(4)).header
    header.set_data_shape((1240,) * 3)
    (path := tmp_path / "odd.nii").write_bytes(pack(header.binaryblock + bytes(700)))
    with pytest.raises(InputError, match=r"odd\.nii.*claims 15,252,992,000 bytes"):
        load_volume(path)


@pytest.mark.parametrize("word", ["Total", "TOTAL:", "Grand total", "Mean", "Std. dev."])
@pytest.mark.parametrize(("entity", "column"), [("ses", "session_id"), ("sub", "participant_id")])
def test_a_summary_row_is_ignored_with_a_note(tmp_path, word, entity, column):
    (path := tmp_path / "table.tsv").write_text(f"{column}\tedss\n1\t2\n2\t3\n{word}\t5\n")
    table = read_table(path, entity, ["1", "2"])
    assert list(table.rows) == ["1", "2"]
    assert f"line 4: the row {word!r} is taken for a summary" in table.notes[0]


def test_but_not_if_a_folder_or_a_prefix_says_that_it_is_a_label(tmp_path):
    (path := tmp_path / "table.tsv").write_text("session_id\nMax\nses-total\n")
    assert list(read_table(path, "ses", ["max"]).rows) == ["max", "total"]
