import csv
import io

import pandas as pd
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from kpcosim.report.csv_files import csv_chunks, read_csv

FORMULAS = ["=1+1", "+A1", "-2+3", "@SUM(A1)", " =1+1", "\t=1+1", "\n=1+1"]
VALUES = ["007", "1e3", "1-2", "12:30", "50%", "TRUE", "nan"]


def written(table):
    return b"".join(csv_chunks(table))


@pytest.mark.parametrize("text", FORMULAS + VALUES)
def test_a_spreadsheet_finds_no_formula_or_value_in_text(text):
    table = pd.DataFrame({text: [text], "number": [-1.5]})
    rows = csv.reader(io.StringIO(written(table).decode()))
    assert list(rows) == [[f"'{text}", "number"], [f"'{text}", "-1.5"]]
    assert written(pd.DataFrame({text: [-1.5]})).lstrip(b'"').startswith(b"'")


def test_other_text_is_written_as_it_is():
    table = pd.DataFrame({"a": ["completed", "100 us", "'quoted'", "[1]"]})
    assert written(table) == b"a\ncompleted\n100 us\n'quoted'\n[1]\n"


@given(st.lists(st.text("'=+-@ .,\"\n1eNAaδ", max_size=4), min_size=1, max_size=30))
@example(FORMULAS)
@example(["1", "2"])
@example(["True", "False"])
@example(["NA", "None", "null", "'=1", "''1", "inf"])
@example([""])
def test_text_loads_back_unchanged(tmp_path_factory, texts):
    path = tmp_path_factory.getbasetemp() / "texts.csv"
    path.write_bytes(written(pd.DataFrame({"=text": texts, "number": float("nan")})))
    table = read_csv(path, ["=text"])
    assert table["=text"].tolist() == texts
    assert table["number"].isna().all()
