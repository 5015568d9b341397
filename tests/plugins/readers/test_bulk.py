"""The bulk parser must give just what reading row by row gives, and must get the plain rows."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sysidkit as sk
from logs import saved
from sysidkit_plugins.readers.grid.body import Body
from sysidkit_plugins.readers.text import DelimitedText
from sysidkit_plugins.readers.text.bulk import BulkParser

ODD_CELLS = ["", "NA", "n/a", "#N/A", "-", "ERR", "1d2", "TRUE", "inf", "1e400", " 7 ", '"8"', "1_0", "0x1F", "9" * 25]
ODD_CELLS += ["1,5", "1.5", "1.234", "1 234", "\u22123", "é", "x" * 40, '"a\nb"', '5"', "+.5", "1e", "1.", "-999"]
ODD_LINES = [
    "",
    "  ",
    "# 1|2|3|4",
    "% note",
    "|||",
    "7",
    "7|8",
    "1|2|3|4|5",
    "time|a|b|c",
    "Total|1|2|3",
    "NA|NA|NA|NA",
]


@pytest.fixture(autouse=True)
def short_runs(monkeypatch):
    monkeypatch.setattr("sysidkit.files.decoding._BLOCK", 1200)
    monkeypatch.setattr("sysidkit_plugins.readers.grid.layout.HEAD_ROWS", 40)


def outcome(path, **options):
    try:
        table = DelimitedText(**options).read(path)
    except sk.SysidError as error:
        return str(error)
    values = [None if column.problem else repr(column.values.tolist()) for column in table.columns]
    return [(column.label, bool(column.problem)) for column in table.columns], values, list(table.notes)


@settings(max_examples=100)
@given(
    st.sampled_from([(",", "."), (", ", "."), (";", ","), (";", "."), ("\t", ","), ("\t", "."), ("  ", ".")]),
    st.sampled_from(["numbers", "dates"]),
    st.sampled_from(["numbers", "words", "empty"]),
    st.lists(st.tuples(st.integers(60, 199), st.integers(0, 3), st.sampled_from(ODD_CELLS)), max_size=3),
    st.lists(st.tuples(st.integers(60, 199), st.sampled_from(ODD_LINES)), max_size=2),
)
def test_bulk_and_row_by_row_agree(tmp_path, marks, first, last, cells, lines):
    delimiter, mark = marks
    values = [
        [repr(value).replace(".", mark) for value in row]
        for row in np.random.default_rng(0).normal(size=(200, 3)).tolist()
    ]
    rows = [
        [f"2024-03-01T10:{row // 60:02}:{row % 60:02}" if first == "dates" else str(row), a, b, c]
        for row, (a, b, c) in enumerate(values)
    ]
    for row in rows:
        row[3] = {"numbers": row[3], "words": "grün", "empty": ""}[last]
    for row, column, cell in cells[:1] if last == "empty" else cells:  # Two would decide whether it counts as a column.
        rows[row][column] = cell
    text = [delimiter.join(row) for row in [["time", "a", "b", "c"], *rows]]
    for row, line in lines:
        text.insert(row, line.replace("|", delimiter))
    path = saved(tmp_path, text)
    in_bulk = outcome(path, missing=[-999])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(BulkParser, "like", lambda *_: None)
        assert in_bulk == outcome(path, missing=[-999])


@pytest.mark.parametrize("token", ["", "NA", "#N/A", "nUll"])
@pytest.mark.parametrize(("delimiter", "mark"), [(",", "."), (";", ",")])
def test_a_missing_value_keeps_its_rows_in_bulk(tmp_path, monkeypatch, token, delimiter, mark):
    taken = []
    add_columns = Body.add_columns
    monkeypatch.setattr(Body, "add_columns", lambda *given: taken.extend(given[2]) or add_columns(*given))
    rows = [f"{time}{delimiter}{token if time % 100 == 99 else f'0{mark}5'}" for time in range(500)]
    data = sk.read(saved(tmp_path, [f"time{delimiter}y", *rows]))
    assert np.flatnonzero(np.isnan(data["y"])).tolist() == [99, 199, 299, 399, 499]
    assert set(range(100, 460)) <= set(taken)


def test_a_fault_deep_in_a_file_is_named_by_its_line(tmp_path):
    rows = [[time, "ERR" if time == 700 else 0.5] for time in range(1000)]
    with pytest.raises(sk.SysidError, match="'ERR' in line 703"):
        sk.read(saved(tmp_path, [["time", "y"], "# remark", *rows]))


def test_every_digit_survives(tmp_path):
    values = np.random.default_rng(0).normal(size=600) * np.logspace(-30, 30, 600)
    data = sk.read(saved(tmp_path, [["time", "y"], *enumerate(values.tolist())]))
    assert data["y"].values.ravel().tolist() == values.tolist()


def test_a_quoted_cell_may_span_two_runs(tmp_path):
    """Every row has one, so some run ends inside it."""
    rows = [f'{index},{index * 1.5},"valve {index}\nopened"' for index in range(600)]
    (path := tmp_path / "log.csv").write_text("\n".join(["time,flow,note", *rows]))
    assert sk.read(path, outputs="flow")["y"].values.ravel().tolist() == [index * 1.5 for index in range(600)]
