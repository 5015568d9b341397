import csv
import os
import subprocess
import sys

import attrs
import netCDF4
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import sysidkit as sk
from systems import ROOT, record

FIXTURES = ROOT / "tests/fixtures"
NAMES = st.text('abcXYZ=+@ ,;"é°Ω()[]_-', min_size=1, max_size=8).map(lambda name: name.strip() + "q")


@st.composite
def datasets(draw):
    rows, inputs, outputs = draw(st.integers(3, 8)), draw(st.integers(0, 2)), draw(st.integers(1, 2))
    numbers = st.floats(allow_nan=False, allow_infinity=False)
    values = np.reshape(draw(st.lists(numbers, min_size=rows * 4, max_size=rows * 4)), (rows, 4))
    values[draw(st.integers(0, rows - 1)), -1] = np.nan
    names = draw(
        st.lists(NAMES, min_size=4, max_size=4, unique_by=lambda name: name.lower().replace(" ", "").replace("_", ""))
    )
    units = draw(st.lists(st.sampled_from(["", "V", "m/s²", "°C"]), min_size=outputs, max_size=outputs))
    dt = draw(st.sampled_from([1, 0.001, 2e-9, 60, 1 / 3]))
    data = sk.dataset(
        values[:, :inputs], values[:, -outputs:], dt, names[:inputs], names[-outputs:], output_units=units
    )
    return sk.concat([data, data]) if draw(st.booleans()) else data


@given(datasets())
def test_netcdf_round_trip(tmp_path, data):
    sk.write(data, tmp_path / "data.nc")
    assert sk.read(tmp_path / "data.nc").identical(data)


@given(datasets())
def test_csv_round_trip(tmp_path, data):
    sk.write(data, tmp_path / "data.csv")
    back = sk.read(tmp_path / "data.csv", data["input"].values, data["output"].values)
    xr.testing.assert_equal(back.drop_vars("time"), data.drop_vars("time"))
    assert back.attrs["dt"] == pytest.approx(data.attrs["dt"], rel=1e-12)


def test_a_name_like_a_formula_stays_text(tmp_path):
    sk.write(sk.dataset([-1, 2], np.ones((2, 3)), inputs="=A1", outputs=["+x", "-y", "@z"]), tmp_path / "data.csv")
    header, first, _ = csv.reader((tmp_path / "data.csv").read_text().splitlines())
    assert header == ["time", "'=A1", "'+x", "'-y", "'@z"]
    assert first[1] == "-1.0"


def test_a_fit_opens_in_plain_xarray_and_loads_equal(data, tmp_path):
    fit = sk.identify(data, fixed={"D": 0})
    fit = attrs.evolve(fit, validation=sk.validate(fit, data))
    fit.save(tmp_path / "fit.nc")
    with xr.open_dataset(tmp_path / "fit.nc") as plain:
        assert_array_equal(plain["A"], fit.model.A)
        assert plain["C"].dims == ("feature", "output", "state")
        assert plain.attrs["sysidkit_format"] == 1
    loaded = sk.load(tmp_path / "fit.nc")
    assert loaded.model == fit.model
    assert (loaded.provenance, loaded.inputs, repr(loaded)) == (fit.provenance, fit.inputs, repr(fit))
    assert_array_equal(loaded.fixed["D"], [[0]])
    for table in ("history", "starts", "validation"):
        assert getattr(loaded, table).identical(getattr(fit, table))
    loaded.save(tmp_path / "fit.nc")
    assert sk.load(tmp_path / "fit.nc").model == fit.model


def test_format_1_files_still_open_whole():
    data, fit = sk.read(FIXTURES / "format1_dataset.nc"), sk.load(FIXTURES / "format1_fit.nc")
    assert dict(data.sizes) == {"time": 160, "input": 1, "output": 1}
    assert (data.attrs["dt"], data["output_unit"].item(), int(data["y"].count())) == (0.5, "°C", 158)
    assert_array_equal(data["experiment"], np.repeat([0, 1], [100, 60]))
    assert sk.log_likelihood(fit.model, data) == pytest.approx(fit.log_likelihood)
    assert_allclose(sk.validate(fit, data)["simulation_fit"], fit.validation["simulation_fit"])
    assert (fit.inputs, fit.converged, fit.starts_agreed) == ({"valve": "%"}, True, 3)
    assert (fit.candidates.sizes["candidate"], fit.fixed["D"].item()) == (4, 0)
    assert fit.history["log_likelihood"][-1] == pytest.approx(fit.log_likelihood)
    assert [step["use"] for step in fit.provenance["pipeline"]["step"]] == ["read", "select", "validate", "save"]
    grey = sk.load(FIXTURES / "format1_grey_box.nc")
    assert (grey.model.alpha, grey.model.dt) == (0.1, 1e-9)
    assert isinstance(grey.model, sk.GreyBox)


def test_format_2_files_still_open_whole():
    """A selection on simulated data, with most parts of the form switched on."""
    data, fit = sk.read(FIXTURES / "format2_fit_record.nc"), sk.load(FIXTURES / "format2_fit.nc")
    assert_array_equal(data["experiment"], np.repeat([0, 1], [160, 120]))
    assert (fit.model.delays, fit.model.dt, fit.inputs) == ((3,), 0.5, {"valve": "%"})
    assert (fit.candidates.sizes["candidate"], type(fit.best_linear.model).__name__) == (4, "Linear")
    is_outlier = np.asarray(fit.outliers)
    assert_array_equal(np.flatnonzero(is_outlier), [50, 210])
    form = fit.model.state_space()
    assert form.N.any()
    assert form.cross_cov.any()
    kept = data.assign(y=data["y"].where(~is_outlier))
    assert fit.log_likelihood == pytest.approx(261.56, abs=0.01)
    assert sk.log_likelihood(fit.model, kept) == pytest.approx(fit.log_likelihood)


def test_a_newer_format_is_refused_by_name(fit, data, tmp_path):
    for write, read in ((fit.save, sk.load), (lambda path: sk.write(data, path), sk.read)):
        write(tmp_path / "new.nc")
        with netCDF4.Dataset(tmp_path / "new.nc", "a") as file:
            file.sysidkit_format = 3
        with pytest.raises(sk.SysidError, match="new.nc.*sysidkit_format 3.*Upgrade"):
            read(tmp_path / "new.nc")


def test_loading_imports_nothing_that_the_file_names(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    with netCDF4.Dataset(tmp_path / "fit.nc", "a") as file:
        file.model = "this:s"
    with pytest.warns(sk.SysidWarning, match="Unknown model"):
        assert_array_equal(sk.load(tmp_path / "fit.nc").model.A, fit.model.A)
    assert "this" not in sys.modules


def test_the_wrong_kind_of_file(fit, data, tmp_path):
    fit.save(tmp_path / "fit.nc")
    sk.write(data, tmp_path / "data.nc")
    (tmp_path / "cut.nc").write_bytes((tmp_path / "fit.nc").read_bytes()[:5000])
    (tmp_path / "empty.nc").touch()
    xr.load_dataset(tmp_path / "fit.nc").to_netcdf(tmp_path / "copy.nc")
    for name, message in (
        ("data", "not a fit"),
        ("cut", "cut short"),
        ("empty", "empty"),
        ("none", "no such"),
        ("copy", "whole"),
    ):
        with pytest.raises(sk.SysidError, match=message):
            sk.load(tmp_path / f"{name}.nc")
    with pytest.raises(sk.SysidError, match="holds a fit"):
        sk.read(tmp_path / "fit.nc")


def test_a_failed_write_leaves_the_old_file_and_no_litter(data, tmp_path):
    sk.write(data, tmp_path / "data.nc")
    with pytest.raises(sk.SysidError, match="Cannot write"):
        sk.write(data.assign_attrs(note=None), tmp_path / "data.nc")
    assert sk.read(tmp_path / "data.nc").identical(data)
    assert [path.name for path in tmp_path.iterdir()] == ["data.nc"]


def test_a_file_that_is_open_elsewhere_can_be_replaced(truth, data, tmp_path):
    sk.write(data, tmp_path / "data.nc")
    with xr.open_dataset(tmp_path / "data.nc"):
        sk.write(record(truth, 7), tmp_path / "data.nc")
    assert sk.read(tmp_path / "data.nc").sizes["time"] == 7


@pytest.mark.skipif(os.name == "nt", reason="sends a POSIX signal")
def test_a_kill_during_a_save_leaves_the_old_file_whole(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    before = (tmp_path / "fit.nc").read_bytes()
    script = """
import os, signal, xarray as xr, sysidkit as sk
fit, write = sk.load("fit.nc"), xr.Dataset.dump_to_store
def die_half_way(self, store):
    write(self, store)
    store.sync()
    os.kill(os.getpid(), signal.SIGKILL)
xr.Dataset.dump_to_store = die_half_way
fit.save("fit.nc")
"""
    assert subprocess.run([sys.executable, "-c", script], cwd=tmp_path).returncode == -9
    assert (tmp_path / "fit.nc").read_bytes() == before
