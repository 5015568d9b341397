"""No value ends up under the wrong name, and no row vanishes unannounced."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

import sysidkit as sk
from logs import channels, noted, saved


def test_names_with_blanks_are_split_at_the_wide_gaps(tmp_path):
    path = saved(tmp_path, "time  Motor speed  Volts\n0     1000         12\n1     1001         13\n")
    assert channels(sk.read(path)) == {"Motor speed": [1000, 1001], "Volts": [12, 13]}
    path = saved(tmp_path, "time Motor speed Volts\n0 1000 12\n1 1001 13\n")
    with pytest.raises(sk.SysidError, match="4 names at its blanks, and the data have 3 columns.*option names"):
        sk.read(path)
    assert channels(sk.read(path, names=["time", "n", "V"]))["V"] == [12, 13]


def test_more_names_than_cells_are_announced(tmp_path):
    _, notes = noted(saved(tmp_path, "time,Force, left,y\n0,1,5\n1,2,6\n"), outputs="left")
    assert "4 names, but no row has more than 3 cells" in notes


@given(st.lists(st.tuples(*[st.none() | st.integers(-999, 9999)] * 2), min_size=3, max_size=12), st.sampled_from("<>"))
def test_gaps_in_fixed_width_columns(tmp_path, pairs, side):
    rows = [[0, 1000, 2000, 7], *([time, *pair, 7] for time, pair in enumerate(pairs, 1))]
    lines = ["".join(f"{'' if cell is None else cell:{side}8}" for cell in row) for row in [["time", *"abc"], *rows]]
    assert channels(sk.read(saved(tmp_path, lines))) == {
        name: [row[i] for row in rows] for i, name in enumerate("abc", 1)
    }


def test_a_short_row_that_does_not_line_up_is_announced(tmp_path):
    _, notes = noted(saved(tmp_path, "time u y\n0 1 50\n1 53\n2 1 54\n"))
    assert "first line 3. Their last cells were taken to be missing" in notes


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("n   time   v(out)\n------------\n0\t0.0\t5\t\n1\t0.5\t6\t\n", {"n": [0, 1], "v(out)": [5, 6]}),
        ("time\tV(in)\tI(R1)\tI(mA)\n0\t1\t2\t3\n1\t4\t5\t6\n", {"V(in)": [1, 4], "I(R1)": [2, 5], "I": [3, 6]}),
        ("09:00:00.5 -> 10;2,5\n09:00:01.5 -> 11;3,5\n", {"col2": [10, 11], "col3": [2.5, 3.5]}),
        ("Date/Time,T [C](Hourly)\n 03/14  23:00:00,5\n 03/14  24:00:00,6\n", {"T": [5, 6]}),
        ("y\tnote\n1,5\tok\n2,25\tok\n", {"y": [1.5, 2.25]}),
        ("a,b,note\nNA,NA,ok\n1,2,ok\n3,4,ok\n", {"a": [None, 1, 3], "b": [None, 2, 4]}),
        ("2024-03-25\n# time,y\n2024-03-25 10:00,1\n2024-03-25 10:01,2\n", {"y": [1, 2]}),
        ("Gain,5\n# time,a,b\n0,1,2\n1,3,4\n", {"a": [1, 3], "b": [2, 4]}),
        ("Points,3,,0.0,5\nSample Interval,0.5,s,0.5,6\n,,,1.0,7\n", {"col5": [5, 6, 7]}),
    ],
)
def test_layouts(tmp_path, text, expected):
    assert channels(noted(saved(tmp_path, text))[0]) == expected


@given(st.integers(1, 8), st.booleans(), st.booleans())
def test_a_repeated_header_loses_no_row(tmp_path, at, has_units, starts_empty):
    rows = [[time, time % 2, "" if starts_empty and time < at else 20 + time] for time in range(20)]
    titles = [["time", "u", "y"], *[["s", "V", "K"]] * has_units]
    data, notes = noted(saved(tmp_path, [*titles, *rows[:at], *titles, *rows[at:]]), "u", "y")
    assert channels(data)["y"] == [row[2] or None for row in rows]
    assert "The header comes again" in notes


def test_rows_above_another_header_are_announced(tmp_path):
    _, notes = noted(saved(tmp_path, "0,1,\n1,2,\ntime,u,y\n2,1,5\n3,1,6\n4,1,7\n5,1,8\n"))
    assert "2 rows of numbers above the header in line 3 were left out" in notes


def test_an_empty_row_is_announced_where_no_time_would_show_it(tmp_path):
    assert "1 empty lines were skipped, first line 3" in noted(saved(tmp_path, "a,b\n5,2\n,\n3,4\n"), dt=1)[1]


def test_a_long_preamble(tmp_path):
    path = saved(tmp_path, [*(f"setting {line}: x" for line in range(900)), "time,y", "0,5", "2,6"])
    assert channels(sk.read(path)) == channels(sk.read(path, header=901)) == {"y": [5, 6]}


def test_stray_nuls_are_skipped_but_never_join_two_numbers(tmp_path):
    data, notes = noted(saved(tmp_path, "time,y\n\0" + "0,5\n\0\0" + "1,6\n"))
    assert (channels(data), "NUL" in notes) == ({"y": [5, 6]}, True)
    with pytest.raises(sk.SysidError, match="in line 3, which is not a number"):
        sk.read(saved(tmp_path, "time,y\n0,5\n1,6\0\0\0" + "7\n2,8\n3,9\n4,1\n5,2\n6,3\n"))


def test_a_rare_event_column_is_left_out(tmp_path):
    rows = [[time, 20, "Logged" if time == 1 else ""] for time in range(1000)]
    data, notes = noted(saved(tmp_path, [["time", "y", "Event"], *rows]))
    assert (list(channels(data)), "Left out, as not numeric or of another length: Event" in notes) == (["y"], True)


def test_octave_variables_are_not_read_as_one_column(tmp_path):
    with pytest.raises(sk.SysidError, match="save -v7"):
        sk.read(saved(tmp_path, "# Created by Octave\n# name: t\n 0\n 1\n\n# name: u\n 5\n 6\n"))
