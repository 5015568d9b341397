import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import sysidkit as sk

U, Y = np.array([1, 0, 2, -3, 1]), np.array([2, 5, -1, 0, 4])


@pytest.mark.parametrize(
    "convert",
    [
        lambda values: values[:, None],
        lambda values: values.astype(np.float32),
        lambda values: values.astype(np.int8),
        lambda values: values.tolist(),
        lambda values: pd.Series(values, dtype="Int64"),
        lambda values: xr.DataArray(values[None], dims=("channel", "time")),
        lambda values: xr.DataArray(values[:, None], dims=("time", "channel")),
    ],
)
def test_every_kind_of_array_gives_one_dataset(convert):
    assert sk.dataset(convert(U), convert(Y)).identical(sk.dataset(U.astype(float), Y.astype(float)))


def test_dimensions_in_either_order(truth, data):
    assert sk.log_likelihood(truth, data.transpose("output", "input", "time")) == sk.log_likelihood(truth, data)


def test_the_callers_arrays_are_not_shared():
    y = Y.astype(float)
    data = sk.dataset(U, y)
    y[0] = 99
    assert data["y"][0, 0] == 2


def test_missing_values_three_ways(tmp_path):
    masked = np.ma.array(Y, mask=[0, 1, 0, 0, 0])
    with netCDF4.Dataset(tmp_path / "other.nc", "w") as file:
        file.createDimension("n", 5)
        file.createVariable("u1", "f8", "n")[:] = U
        file.createVariable("y1", "i2", "n", fill_value=-999)[:] = masked
    expected = sk.dataset(U, [2, np.nan, -1, 0, 4])
    assert sk.dataset(U, masked).identical(expected)
    assert sk.read(tmp_path / "other.nc", "u1", "y1").identical(expected)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((U[None], Y[None]), r"shape \(1, 5\): is that one sample"),
        ((U[:4], Y), "same number of rows"),
        (([1, np.nan, 1, 1, 1], Y), "input 'u1' is nan at sample 1"),
        ((U, [1, 1, 1, -np.inf, 1]), "output 'y1' is -inf at sample 3"),
        ((U, Y * 1j), "real numbers"),
        ((U, list("abcde")), "holds text"),
        ((None, []), "at least one sample"),
        ((U, Y, 0), "dt must be a positive number"),
        ((U, Y, 1, ["a", "b"]), "2 input names"),
        ((None, np.zeros((2, 1000))), "limit is 256"),
        ((pd.Series(U), pd.Series(Y, index=range(1, 6))), "different indexes"),
    ],
)
def test_bad_arrays(arguments, message):
    with pytest.raises(sk.SysidError, match=message):
        sk.dataset(*arguments)


@pytest.mark.parametrize(
    "change", [lambda data: data.isel(time=slice(None, None, 2)), lambda data: data.drop_isel(time=7)]
)
def test_dropped_rows_are_not_passed_off_as_even(truth, data, change):
    with pytest.raises(sk.SysidError, match="Time moves by 2"):
        sk.log_likelihood(truth, change(data))


def test_concat_labels_experiments_and_matches_channels_by_name():
    first = sk.dataset(U, np.column_stack([Y, -Y]), outputs=["a", "b"])
    joined = sk.concat([sk.concat([first, first]), first.sel(output=["b", "a"])])
    assert_array_equal(joined["experiment"], np.repeat([0, 1, 2], 5))
    assert_array_equal(joined["y"][10:], first["y"])


@pytest.mark.parametrize(
    ("other", "message"), [({"dt": 2}, "dt 2"), ({"outputs": "z"}, "outputs"), ({"output_units": "V"}, "units")]
)
def test_concat_refuses_unlike_records(other, message):
    with pytest.raises(sk.SysidError, match=message):
        sk.concat([sk.dataset(U, Y), sk.dataset(U, Y, **other)])
