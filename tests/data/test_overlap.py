import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from sysidkit.data.overlap import has_marks, marks_of, shared_rows

Y = np.random.default_rng(0).standard_normal((2000, 2))
Y[::7, 0] = np.nan


@given(st.integers(0, 1900), st.integers(50, 100))
def test_a_stretch_is_found_wherever_it_was_cut(start, length):
    other = np.vstack([np.ones((5, 2)), Y[start : start + length, ::-1], np.zeros((3, 2))])
    assert has_marks(other, marks_of(Y))
    assert np.flatnonzero(shared_rows(other, Y)).tolist() == list(range(5, 5 + length))


def test_records_that_merely_look_alike_share_nothing():
    rng = np.random.default_rng(1)
    first, second = (np.vstack([np.zeros((500, 1)), rng.standard_normal((20_000, 1)).round()]) for _ in range(2))
    assert not has_marks(first, marks_of(second))
    assert not shared_rows(first, second).any()


def test_a_short_record_has_no_marks():
    assert marks_of(Y[:5]) == ""
    assert not has_marks(Y[:5], "")
    assert not shared_rows(Y[:5], Y).any()
