import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import sysidkit as sk
from sysidkit.data.spacing import spacing

NAN = np.nan


def uneven(time, u, y):
    return sk.read(pd.DataFrame({"time": time, "u": u, "y": y}), "u", "y", check=False)


def test_bin_means_with_an_empty_bin():
    raw = uneven([0, 0.2, 0.2, 0.9, 1.1, 1.3, 3.0, 3.4], [1, 2, 3, 2, 4, 6, 9, 9], [1, 1, 4, 2, NAN, 7, NAN, NAN])
    with pytest.warns(sk.SysidWarning, match="1 of 4 bins hold no sample"):
        data = sk.resample(raw, 1)
    assert_array_equal(data["u"][:, 0], [2, 5, 7, 9])
    assert_array_equal(data["y"][:, 0], [2, 7, NAN, NAN])
    assert data.attrs == {"dt": 1}


def test_even_data_are_averaged_in_whole_groups_within_each_experiment():
    part = sk.dataset(None, np.arange(30.0), dt=0.1)
    data = sk.resample(sk.concat([part, part]), 0.3)
    assert_allclose(data["y"][:, 0], np.tile(np.arange(1, 30, 3), 2))
    assert_array_equal(data["experiment"], np.repeat([0, 1], 10))


def test_jitter_at_the_same_rate_empties_no_bin():
    time = np.arange(100) + np.random.default_rng(0).uniform(-0.1, 0.1, 100)
    data = sk.resample(uneven(np.append(time, time[-1]), 0, np.append(np.arange(100), 99)), 1)
    assert_array_equal(data["y"][:, 0], np.arange(100))


@pytest.mark.parametrize(
    ("time", "dt", "message"), [([0, 2, 1], 1, "backward after data row 2"), ([0, 1, 5], 1e-9, "the limit")]
)
def test_what_cannot_be_resampled(time, dt, message):
    with pytest.raises(sk.SysidError, match=message):
        sk.resample(uneven(time, 0, 0), dt)


def test_filling_inputs():
    raw = uneven(range(6), [NAN, 1, NAN, NAN, 4, NAN], 0)
    assert_array_equal(sk.fill_inputs(raw)["u"][:, 0], [1, 1, 2, 3, 4, 4])
    assert_array_equal(sk.fill_inputs(raw, "hold")["u"][:, 0], [1, 1, 1, 1, 4, 4])
    assert raw["u"].isnull().sum() == 4
    with pytest.raises(sk.SysidError, match="'u' has a gap of 2 samples at sample 2"):
        sk.fill_inputs(raw, limit=1)


@given(st.integers(0, 999), st.floats(1e-9, 1e4), st.integers(30, 500))
def test_jitter_passes_and_one_lost_or_repeated_sample_does_not(seed, dt, count):
    rng = np.random.default_rng(seed)
    stamps, row = dt * (np.arange(count) + rng.uniform(-0.1, 0.1, count)), rng.integers(1, count - 1)
    assert spacing([stamps]) == (pytest.approx(dt, rel=0.015), [])
    assert "1 gap" in spacing([np.delete(stamps, row)]).faults[0]
    assert "1 repeated stamp" in spacing([np.insert(stamps, row, stamps[row])]).faults[0]


def test_rounded_stamps_and_a_change_of_rate():
    assert spacing([np.round(0.25 * np.arange(400), 1)]) == (0.25, [])
    assert spacing([np.round(np.arange(900) / 30, 2)]) == (pytest.approx(1 / 30, rel=1e-3), [])
    assert spacing([np.cumsum([1.0] * 50 + [1.2] * 50)]).faults
